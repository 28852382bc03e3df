"""Draws of graph nodes. Each call of a sampler takes XLA about a second to compile, so like draws share one."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims

from ... import random
from ...program import Program
from ..inputs import Array
from .indexing import align, spread


class Request(NamedTuple):
    """Draws of one shape. The arguments, and the result, have a first axis with a row for each stream."""

    streams: Sequence[str | tuple[str, ...]]  # in a table of events, one for each of its rows
    dims: Dims
    clock: Sequence[Array]  # the time, and the count of an event's repeats at that time
    args: Sequence[tuple[Array, Dims]]
    row: Array  # of that table, in each lane


def draw(program: Program, key: Array, kind: str, requests: Sequence[Request]) -> list[Array]:
    """A cell's number depends on its own key alone, so drawing them together changes none."""
    family, *split = kind.split()
    tables = [_table(program, key, request, split) for request in requests]
    if family == "multinomial":
        return [_split(request.dims, table, split) for request, table in zip(requests, tables, strict=True)]
    lanes = max(table[0].shape[-1] for table in tables)
    rows = ([spread(part, table[0].shape[:-1], lanes).reshape(-1, lanes) for part in table] for table in tables)
    drawn = random.sample(family, *(jnp.concatenate(column) for column in zip(*rows, strict=True)))
    pieces = jnp.split(drawn, np.cumsum([prod(table[0].shape[:-1]) for table in tables])[:-1])
    return [piece.reshape(*table[0].shape[:-1], lanes) for piece, table in zip(pieces, tables, strict=True)]


def _axes(dims: Dims, split: Sequence[str]) -> Dims:
    return (*split, *(dim for dim in dims if dim not in split))


def _table(program: Program, key: Array, request: Request, split: Sequence[str]) -> list[Array]:
    """A key for each cell, and the arguments."""
    dims, (time, repeat) = _axes(request.dims, split), jax.lax.stop_gradient(request.clock)
    counter = jax.lax.bitcast_convert_type(time + 0.0, jnp.int64) + repeat.astype(jnp.int64)
    args = [align(value, ("#", *own), ("#", *dims)) for value, own in request.args]
    key = spread(key, (), max(array.shape[-1] for array in (key, counter, *args)))
    streams: Array = np.vectorize(random.stream_id, [np.uint64])(np.array(request.streams, object))
    if streams.ndim > 1:
        streams = jnp.asarray(streams).at[:, request.row].get(mode="promise_in_bounds")
    return [jax.vmap(lambda stream: random.cell_keys(key ^ stream, 0, counter, program.shape(dims)))(streams), *args]


def _split(dims: Dims, table: list[Array], split: Sequence[str]) -> Array:
    keys, count, shares = (jnp.moveaxis(part, 0, len(split)) for part in table)
    flat = -1, *keys.shape[len(split) :]
    count = jnp.broadcast_to(count[(0,) * len(split)], flat[1:])
    drawn = random.split(keys.reshape(flat), count, jnp.broadcast_to(shares, keys.shape).reshape(flat))
    return align(drawn.reshape(keys.shape), (*split, "#", *_axes(dims, split)[len(split) :]), ("#", *dims))
