"""Draws of graph nodes. Each call of a sampler takes XLA about a second to compile, so like draws share one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims

from .. import random
from ..program import Node, Program, cone
from .indexing import align, spread
from .inputs import Array


class Request(NamedTuple):
    """A draw whose operands are known: the time, the count of repeats, then the family's arguments."""

    node: Node
    operands: Sequence[tuple[Array, Dims]]


def in_rounds(program: Program, roots: Iterable[int]) -> list[list[int]]:
    """The draws that the roots read, in groups of one family that read only earlier groups."""
    depths: dict[int, int] = {}
    rounds = defaultdict(list)
    for number in sorted(cone(program.nodes, roots)):
        node = program.nodes[number]
        depths[number] = max((depths[arg] for arg in node.args), default=0)
        if node.op == "draw" and node.dynamic and not node.unknowns:
            depths[number] += 1
            rounds[depths[number], node.data[0]].append(number)
    return [rounds[key] for key in sorted(rounds)]


def draw(program: Program, key: Array, requests: Sequence[Request]) -> list[Array]:
    """All are of one family. A cell's number depends on its own key alone, so drawing them together changes none."""
    family, *split = requests[0].node.data[0].split()
    lanes = max(key.shape[-1], *(value.shape[-1] for request in requests for value, _ in request.operands))
    tables = [_table(program, spread(key, (), lanes), request, split) for request in requests]
    if family == "multinomial":
        return [_split(request.node, table, split) for request, table in zip(requests, tables, strict=True)]
    if len(tables) == 1:
        return [random.sample(family, *tables[0])]
    rows = ([spread(part, table[0].shape[:-1], lanes).reshape(-1, lanes) for part in table] for table in tables)
    drawn = random.sample(family, *(jnp.concatenate(column) for column in zip(*rows, strict=True)))
    pieces = jnp.split(drawn, np.cumsum([prod(table[0].shape[:-1]) for table in tables])[:-1])
    return [piece.reshape(table[0].shape) for piece, table in zip(pieces, tables, strict=True)]


def _axes(node: Node, split: Sequence[str]) -> Dims:
    return (*split, *(dim for dim in node.dims if dim not in split))


def _table(program: Program, key: Array, request: Request, split: Sequence[str]) -> list[Array]:
    """A key for each cell, and the arguments."""
    node, dims = request.node, _axes(request.node, split)
    time, repeat = (jax.lax.stop_gradient(value) for value, _ in request.operands[:2])
    counter = jax.lax.bitcast_convert_type(time + 0.0, jnp.int64) + repeat.astype(jnp.int64)
    keys = random.cell_keys(key, random.stream_id(node.data[1]), counter, program.shape(dims))
    return [keys, *(align(value, own, dims) for value, own in request.operands[2:])]


def _split(node: Node, table: list[Array], split: Sequence[str]) -> Array:
    keys, count, shares = table
    flat = -1, *keys.shape[len(split) :]
    count = jnp.broadcast_to(count[(0,) * len(split)], flat[1:])
    drawn = random.split(keys.reshape(flat), count, jnp.broadcast_to(shares, keys.shape).reshape(flat))
    return align(drawn.reshape(keys.shape), _axes(node, split), node.dims)
