"""Products, factorisations and solves of dense matrices, as loops over rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def dot_general(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    """Compute JAX's general matrix product as a broadcast product and a sum."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_own = [axis for axis in range(a.ndim) if axis not in (*a_batch, *a_summed)]
    b_own = [axis for axis in range(b.ndim) if axis not in (*b_batch, *b_summed)]
    first, middle, last = len(a_batch), len(a_batch) + len(a_own), len(a_batch) + len(a_own) + len(b_own)
    left = lax.expand_dims(a.transpose(*a_batch, *a_own, *a_summed), range(middle, last))
    right = lax.expand_dims(b.transpose(*b_batch, *b_own, *b_summed), range(first, middle))
    return lax.reduce_sum(left * right, tuple(range(last, left.ndim)))


def _each_matrix(function: Callable[..., Any], *arrays: Array) -> Any:
    batch = arrays[0].shape[:-2]
    results = lax.map(lambda each: function(*each), [array.reshape(-1, *array.shape[-2:]) for array in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _row(matrix: Array, number: Array) -> Any:
    return lax.dynamic_index_in_dim(matrix, number, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, number: Array, row: Array) -> Any:
    return lax.dynamic_update_index_in_dim(matrix, row, number, 0, allow_negative_indices=False)


def _swapped(matrix: Array, i: Array, j: Array) -> Any:
    first, second = _row(matrix, i), _row(matrix, j)
    return _with_row(_with_row(matrix, i, second), j, first)


def lu(matrices: Array) -> Any:
    """Factorise matrices with partial pivoting, giving the factors, the pivots and the permutation, as JAX's `lu` does.

    Rows that need no change are skipped, which is most of them in a model's Jacobian.
    """
    rows, columns = matrices.shape[-2:]

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivots, order = carry
        sizes = jnp.where(np.arange(rows) >= k, jnp.abs(_row(table.T, k)), -1.0)
        table = _swapped(table, k, best := jnp.argmax(sizes))
        top, later = _row(table, k), np.arange(columns) > k

        def cleared(i: Array, table: Array) -> Any:
            row = _row(table, i)
            factor = _row(row, k) / _row(top, k)
            new = jnp.where(later, row - factor * top, jnp.where(np.arange(columns) == k, factor, row))
            return _with_row(table, i, new)

        def visit(i: Array, table: Array) -> Any:
            return lax.cond(_row(_row(table, i), k) != 0, cleared, lambda _, table: table, i, table)

        pivots = _with_row(pivots, k, best.astype(np.int32))
        return lax.fori_loop(k + 1, rows, visit, table), pivots, _swapped(order, k, best)

    start = np.zeros(min(rows, columns), np.int32), np.arange(rows, dtype=np.int32)
    return _each_matrix(lambda matrix: lax.fori_loop(0, min(rows, columns), eliminate, (matrix, *start)), matrices)


def lu_pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Any:
    """Turn the row swaps of an LU factorisation into the permutation that they make."""

    def permutation(swaps: Array) -> Any:
        order = np.arange(permutation_size, dtype=np.int32)
        return lax.fori_loop(0, swaps.size, lambda k, order: _swapped(order, k, _row(swaps[0], k).astype(int)), order)

    return _each_matrix(permutation, pivots[..., None, :])


def triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Any:
    """Solve `a x = b`, or `x a = b` unless `left_side`, for triangular matrices `a`, by substitution."""
    size, transposed = a.shape[-1], transpose_a == left_side
    forwards = lower != transposed

    def solve(matrix: Array, sides: Array) -> Any:
        def substitute(step: Array, x: Array) -> Any:
            k = step if forwards else size - 1 - step
            row, known = _row(matrix, k), np.arange(size) < k if forwards else np.arange(size) > k
            rest = _row(x, k) - jnp.where(known[:, None], row[:, None] * x, 0.0).sum(0)
            return _with_row(x, k, rest if unit_diagonal else rest / _row(row, k))

        return lax.fori_loop(0, size, substitute, sides)

    found = _each_matrix(solve, a.mT if transposed else a, b if left_side else b.mT)
    return found if left_side else found.mT


def cholesky(matrices: Array) -> Any:
    """Compute the lower Cholesky factor of each matrix, which is all NaN for one that is not positive definite."""
    numbers = np.arange(matrices.shape[-1])

    def eliminate(k: Array, table: Array) -> Array:
        column = _row(table.T, k) / jnp.sqrt(_row(_row(table, k), k))
        return jnp.where(numbers > k, table - column[:, None] * column, jnp.where(numbers == k, column[:, None], table))

    def factor(matrix: Array) -> Array:
        found = jnp.where(numbers[:, None] >= numbers, lax.fori_loop(0, len(numbers), eliminate, matrix), 0.0)
        return jnp.where(jnp.isnan(found).any(), jnp.nan, found)

    return _each_matrix(factor, matrices)
