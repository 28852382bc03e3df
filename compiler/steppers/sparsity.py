"""The pattern of the Jacobian, found from the graph alone, and the colours that give its entries in few probes.

One sum over all strata makes a Jacobian dense. Such wide sums are cut out here: what remains holds the flows within a
stratum and between neighbours, which is where stiffness mostly lies.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from itertools import pairwise
from math import isqrt, prod
from operator import add, or_
from typing import NamedTuple

import numpy as np
import scipy.sparse

from schisto.dsl import Dims

from ..program.ir import SWITCHES, Program, ProgramNode, cone
from .inputs import Array, Sparse, split

_NEVER_CUT = 64  # cells; up to here the whole Jacobian is cheaper to factorise than to iterate with
_WIDEST, _NARROWEST = 24, 4  # the most cells that a sum which is kept may read; fewer in the largest models
_MOST_WORK = 8_000_000  # cells times the square of that width, which is about the work of a factorisation
_MOST_LINKS = 20_000_000  # of one node
_GATHERING = ("sum", "largest", "smallest", "+", "take", "place")


class Sparsity(NamedTuple):
    """Which entries of the Jacobian can be other than 0, once some wide sums are held constant."""

    pattern: Sparse  # of the Jacobian while the nodes `cut` are held
    cut: tuple[int, ...]
    complete: bool  # whether it is the pattern of the whole Jacobian


def find_sparsity(program: Program, moving: Mapping[str, tuple[int, ...]]) -> Sparsity:
    """Find the Jacobian's pattern, with rows and columns ordered as `moving`. Rows not in `program.rhs` are empty."""
    size = sum(map(prod, moving.values()))
    widest = size if size <= _NEVER_CUT else max(_NARROWEST, min(_WIDEST, isqrt(_MOST_WORK // size)))
    cells, identity = split(np.arange(size), moving), scipy.sparse.identity(size, bool, "csr")
    patterns: dict[int, Sparse] = {}
    cut, outermost = [], _outermost_sums(program)
    for number in sorted(cone(program.nodes, program.rhs.values())):
        node = program.nodes[number]
        reads = {at: patterns[arg] for at, arg in enumerate(node.args) if arg in patterns}
        if node.op == "read" and node.data in moving:
            patterns[number] = identity[cells[node.data].ravel()]
        elif reads and node.op not in SWITCHES:
            may_cut = not node.unknowns and number not in outermost
            if may_cut and prod(program.shape(node.dims)) * max(map(_width, reads.values())) > _MOST_LINKS:
                cut.append(number)
                continue
            pattern = reduce(add, (_through(program, node, at, read) for at, read in reads.items()))
            if may_cut and node.op in _GATHERING and _width(pattern) > max(widest, *map(_width, reads.values())):
                cut.append(number)
            else:
                patterns[number] = pattern
    rows = [
        patterns.get(program.rhs.get(name, -1), scipy.sparse.csr_array((prod(shape), size), dtype=bool))
        for name, shape in moving.items()
    ]
    return Sparsity(scipy.sparse.vstack(rows, "csr"), tuple(cut), not cut and moving.keys() <= program.rhs.keys())


def colours_of(pattern: Sparse) -> Array:
    """Colour the columns of a sparse pattern with numbers, so that two of one colour have no row in common."""
    columns = scipy.sparse.csc_array(pattern)
    rows, taken = columns.indices.tolist(), [0] * pattern.shape[0]  # a bit for each colour that a row has met
    colours = []
    for first, last in pairwise(columns.indptr.tolist()):
        met = reduce(or_, map(taken.__getitem__, rows[first:last]), 0)
        least = ~met & (met + 1)
        colours.append(least.bit_length() - 1)
        for row in rows[first:last]:
            taken[row] |= least
    return np.array(colours, int)


def _width(pattern: Sparse) -> int:
    return int(np.diff(pattern.indptr).max(initial=0))


def _outermost_sums(program: Program) -> set[int]:
    """Find the sums that add up a variable's own flows. Cutting one would leave nothing of its row."""
    found, pending = set(), list(program.rhs.values())
    while pending:
        node = program.nodes[number := pending.pop()]
        if number not in found and node.op in ("+", "-", "neg", "stack", "spread"):
            found.add(number)
            pending += node.args
    return found


def _through(program: Program, node: ProgramNode, at: int, pattern: Sparse) -> Sparse:
    """Find what each cell of a node reads through one of its operands, whose own cells read `pattern`."""
    dims = program.nodes[node.args[at]].dims
    if dims == node.dims and node.op not in ("take", "place", "stack"):
        return pattern
    if node.op == "take" and at == 0:
        targets, sources = _picks(program, node, dims, node.dims)
    elif node.op == "place" and at == 0:
        sources, targets = _picks(program, node, node.dims, dims)
    else:
        fixed = {node.data: at} if node.op == "stack" else {dims[0]: node.data} if node.op == "row" else {}
        grid = _grid({dim: program.sizes[dim] for dim in (*node.dims, *dims) if dim not in fixed}) | fixed
        targets, sources = np.broadcast_arrays(_flat(program, grid, node.dims), _flat(program, grid, dims))
    shape = prod(program.shape(node.dims)), pattern.shape[0]
    return scipy.sparse.csr_array((np.ones(targets.size, bool), (targets.ravel(), sources.ravel())), shape) @ pattern


def _picks(program: Program, node: ProgramNode, whole: Dims, picked: Dims) -> tuple[Array, Array]:
    """Pair each cell along `picked` with the cell of `whole` that it indexes. A computed index may be anything."""
    computed = {f"{index.dim}'": program.sizes[index.dim] for index in node.data if index.positions is None}
    grid = _grid({dim: program.sizes[dim] for dim in picked} | computed)
    positions, inside = dict(grid), np.array(True)
    for index in node.data:
        if index.positions is None:
            positions[index.dim] = grid[f"{index.dim}'"]
        else:
            positions[index.dim] = np.frombuffer(index.positions, np.int32)[_flat(program, grid, index.dims)]
            inside = inside & (positions[index.dim] >= 0) & (positions[index.dim] < program.sizes[index.dim])
    inside, near, far = np.broadcast_arrays(inside, _flat(program, grid, picked), _flat(program, positions, whole))
    return near[inside], far[inside]


def _grid(sizes: Mapping[str, int]) -> dict[str, Array]:
    return dict(zip(sizes, np.ix_(*map(np.arange, sizes.values())), strict=True))


def _flat(program: Program, positions: Mapping[str, Array], dims: Dims) -> Array:
    return reduce(lambda cell, dim: cell * program.sizes[dim] + positions[dim], dims, np.zeros((), np.int64))
