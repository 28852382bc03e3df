"""Recovers a sparse matrix from few of its products with vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from schisto import compiler
from schisto.dsl import Floats

Sparse: TypeAlias = Any  # an array of `scipy.sparse`

_PARTS = 4  # that a group of columns is split into
_MOST_ENTRIES = 8_000_000


class Unsolved(Exception):
    """A sparse method has no answer that can be trusted. The message says why, in the model's terms."""


class Operator(NamedTuple):
    """A square matrix that is known by its products."""

    size: int
    times: Callable[[Floats], Floats]
    transposed: Callable[[Floats], Floats]

    def equals(self, matrix: Sparse) -> bool:
        """Says whether this is the given matrix, judged by one product with a random vector."""
        vector = np.random.default_rng(1).uniform(0.5, 1.5, self.size)
        return bool(np.all(np.abs(self.times(vector) - matrix @ vector) <= 1e-13 * (abs(matrix) @ vector)))


def recover_sparse(operator: Operator) -> Sparse:
    """Gives an operator as a sparse matrix, found by splitting groups of columns until each is one column.

    Groups that reach no row in common share a product. So the products number a few times the length of a row, times
    the logarithm of the size. A few long rows, as of births from a whole population, would spoil that, and are each
    read by one product with the transpose.
    """
    size, width = operator.size, 1
    while width < size:
        width *= _PARTS
    weights = np.random.default_rng(0).uniform(0.5, 1.5, size)  # so that no sum over a group cancels
    groups = scipy.sparse.csr_array(np.ones((size, 1)))
    long: dict[int, Sparse] = {}
    while True:
        lengths = np.diff(groups.indptr)
        longest = np.argsort(-lengths, kind="stable")
        apart = longest[: np.argmin(np.arange(size) + _PARTS * lengths[longest])]
        for row in apart:
            long[row] = scipy.sparse.coo_array(operator.transposed((np.arange(size) == row).astype(float))[None])
        groups = scipy.sparse.diags_array(np.isin(np.arange(size), apart, invert=True) * 1.0) @ groups
        groups.eliminate_zeros()
        width = max(1, width // _PARTS)
        groups = _split(operator, groups, np.arange(size) // width, weights if width > 1 else np.ones(size))
        if groups.nnz + sum(row.nnz for row in long.values()) > _MOST_ENTRIES:
            raise Unsolved("too many of its cells act on one another directly")
        if width == 1:
            break
    found = groups.tocoo()
    parts = [(found.data, found.row, found.col), *((r.data, np.full(r.nnz, at), r.col) for at, r in long.items())]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (size, size))


def _split(operator: Operator, groups: Sparse, parts: Any, weights: Floats) -> Sparse:
    """Gives a sparse matrix with a column for each of the `parts`: the weighted sum of the operator's columns in it.

    Each part lies within a coarser group of columns, and `groups` shows which rows that group reaches.
    """
    colours, reached = compiler.colours_of(groups), groups.tocoo()
    probes = _PARTS * colours[parts // _PARTS] + parts % _PARTS
    order = np.argsort(colours[reached.col], kind="stable")
    by_colour = np.split(order, np.cumsum(np.bincount(colours[reached.col]))[:-1])
    found = [(np.zeros(0), reached.row[:0], reached.col[:0])]
    for probe in np.unique(probes) if reached.nnz else ():
        own = by_colour[probe // _PARTS]
        values = operator.times(weights * (probes == probe))[reached.row[own]]
        own = own[values != 0]
        found.append((values[values != 0], reached.row[own], _PARTS * reached.col[own] + int(probe % _PARTS)))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (operator.size, parts[-1] + 1))
