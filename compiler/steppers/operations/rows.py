"""Like operations, done as one. The time to compile grows with a graph, but not with an array's length.

A model with thousands of flows has thousands of nodes that differ only in their operands. Those of one level are
evaluated as the rows of one array, and a row is cut out only if something needs it alone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...program.ir import MANY, Program
from ..inputs import Array
from .arithmetic import CELLWISE, real
from .indexing import spread

_SMALL = 500  # nodes; up to here each compiles quickly on its own, and runs faster so


class Row(NamedTuple):
    """A node's value as one row of an array that was computed for several nodes at once."""

    whole: Array
    at: int


def join(values: Sequence[Array | Row]) -> Array:
    """Stack values with the same dimensions along a new first axis."""
    wholes: dict[int, tuple[Array, int]] = {}
    positions, size = [], 0
    for value in values:
        key = id(value.whole if isinstance(value, Row) else value)
        if key not in wholes:
            wholes[key] = value.whole if isinstance(value, Row) else value[None], size
            size += len(wholes[key][0])
        positions.append(wholes[key][1] + (value.at if isinstance(value, Row) else 0))
    lanes = max(whole.shape[-1] for whole, _ in wholes.values())
    table = jnp.concatenate([spread(real(whole), whole.shape[:-1], lanes) for whole, _ in wholes.values()])
    if len(set(positions)) == 1:
        return jnp.broadcast_to(table[positions[0]], (len(positions), *table.shape[1:]))
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    if len(runs) <= MANY:
        return jnp.concatenate([table[run[0] : run[-1] + 1] for run in runs])
    return table.at[np.array(positions, np.int32)].get(mode="promise_in_bounds")


def in_groups(program: Program, roots: Iterable[int], known: Container[int]) -> list[list[int]]:
    """Group the nodes that the roots still need and that can be evaluated as one.

    These are draws of one family, and many like operations. Each group comes after all that it reads.
    """
    needed, pending = set(), list(roots)
    while pending:
        if (number := pending.pop()) not in needed and number not in known:
            needed.add(number)
            pending += program.nodes[number].args
    draws: dict[int, int] = {}  # how many lie in the longest chain that ends here
    levels: dict[int, int] = {}
    groups: dict[tuple[int, int, Hashable], list[int]] = defaultdict(list)
    for number in sorted(needed):
        node = program.nodes[number]
        draws[number] = max((draws.get(arg, 0) for arg in node.args), default=0) + (node.op == "draw")
        levels[number] = max((levels.get(arg, 0) for arg in node.args), default=0) + 1
        if node.unknowns:
            continue
        if node.op == "draw":
            groups[draws[number], 0, node.data[0]].append(number)
        elif node.op in CELLWISE or node.op in ("input", "spread"):
            operands = tuple(program.nodes[arg].dims for arg in node.args)
            data = program.inputs[node.data].dims if node.op == "input" else node.data
            kind = node.op, node.dims, operands, data, number in program.finite_gradient
            groups[draws[number], levels[number], kind].append(number)
    fewest = MANY if len(program.nodes) > _SMALL else len(program.nodes)
    chosen = [(key[:2], members) for key, members in groups.items() if key[1] == 0 or len(members) >= fewest]
    return [members for _, members in sorted(chosen)]
