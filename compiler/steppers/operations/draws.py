"""The random draws that a graph's `draw` nodes make.

Like draws are the rows of one array, so that the code does not grow with their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims, hidden_name

from ... import random
from ...program.ir import IF_WANTED, Program
from ..inputs import Array
from .indexing import align, spread

_STACKED = hidden_name("")  # the axis along which like operations are stacked


class Request(NamedTuple):
    """Several draws of one shape, to be made together.

    The arguments, and the result, have a first axis with a row for each stream.
    """

    streams: Sequence[str | tuple[str, ...]]  # in a table of events, one for each of its rows
    dims: Dims
    clock: Sequence[Array]  # the time, and the count of an event's repeats at that time
    args: Sequence[tuple[Array, Dims]]
    row: Array  # of that table, in each lane


def draw(program: Program, key: Array, kind: str, request: Request) -> Array:
    """Make the draws of a request from the family in `kind`.

    A cell's number depends on its own key alone, so drawing several streams together changes none.
    """
    family, *split = kind.split()
    table = _table(program, key, request, split)
    if family.startswith(IF_WANTED):
        return random.sample_if(family.removeprefix(IF_WANTED), table[-1] != 0, *table[:-1])
    return _split(request.dims, table, split) if family == "multinomial" else random.sample(family, *table)


def _axes(dims: Dims, split: Sequence[str]) -> Dims:
    return (*split, *(dim for dim in dims if dim not in split))


def _table(program: Program, key: Array, request: Request, split: Sequence[str]) -> list[Array]:
    """Give a key for each cell of a request, and then its arguments with their axes aligned."""
    dims, (time, repeat) = _axes(request.dims, split), jax.lax.stop_gradient(request.clock)
    counter = jax.lax.bitcast_convert_type(time + 0.0, jnp.int64) + repeat.astype(jnp.int64)
    args = [align(value, (_STACKED, *own), (_STACKED, *dims)) for value, own in request.args]
    key = spread(key, (), max(array.shape[-1] for array in (key, counter, *args)))
    streams: Array = np.vectorize(random.stream_id, [np.uint64])(np.array(request.streams, object))
    if streams.ndim > 1:
        streams = jnp.asarray(streams).at[:, request.row].get(mode="promise_in_bounds")
    return [
        random.cell_keys(key[None] ^ streams.reshape(len(streams), -1), 0, counter[None], program.shape(dims)),
        *args,
    ]


def _split(dims: Dims, table: list[Array], split: Sequence[str]) -> Array:
    keys, count, shares = (jnp.moveaxis(part, 0, len(split)) for part in table)
    flat = -1, *keys.shape[len(split) :]
    count = jnp.broadcast_to(count[(0,) * len(split)], flat[1:])
    drawn = random.split(keys.reshape(flat), count, jnp.broadcast_to(shares, keys.shape).reshape(flat))
    return align(drawn.reshape(keys.shape), (*split, _STACKED, *_axes(dims, split)[len(split) :]), (_STACKED, *dims))
