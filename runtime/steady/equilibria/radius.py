"""The spectral radius of a large next-generation matrix F V^-1, which is never formed, with its eigenvectors.

Neither F nor the inverse of V has a negative entry, so the radius is an eigenvalue whose vectors have none (Perron).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from schisto.dsl import Floats

from ..numerical.sparse import Operator, Sparse, Unsolved, recover_sparse

LEAST = 1e-7  # a radius below this is the rounding of an infection of second order
_BASIS, _MOST_RESTARTS = 60, 20
_TRUSTED = 1e-10  # the largest estimate of the relative error
_NEGATIVE = "an infected cell lowers the infection in another"


class Radius(NamedTuple):
    """The spectral radius of F V^-1, and its eigenvectors if they can be trusted."""

    value: float
    vectors: tuple[Floats, Floats] | None  # the left and right null vectors of F / value - V, where they are known


def factors_if_stable(transitions: Sparse) -> Any:
    """Gives the sparse LU factors of a matrix of transitions, or None if infection would not die out under it.

    The sign of a pivot shows which.
    """
    with suppress(RuntimeError):  # a pivot is 0
        options = {"SymmetricMode": True, "Equil": False}
        factors = scipy.sparse.linalg.splu(transitions.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        pivots = factors.U.diagonal()
        if np.array_equal(factors.perm_r, factors.perm_c) and not np.any(pivots <= 0):
            if not np.isfinite(pivots).all():
                raise Unsolved("its rates span too many orders of magnitude")
            return factors
    return None


def check_signs(transitions: Sparse) -> None:
    """Raises `Unsolved` if `transitions` is positive off its diagonal, as its inverse may then be negative."""
    entries, diagonal = transitions.tocoo(), np.abs(transitions.diagonal())
    if np.any((entries.row != entries.col) & (entries.data > 1e-14 * diagonal[entries.col])):
        raise Unsolved(_NEGATIVE)


@np.errstate(all="ignore")
def radius_of(jacobian: Operator, transitions: Sparse, factors: Any) -> Radius:
    """Computes R0, the spectral radius of F V^-1, with its eigenvectors, or raises `Unsolved`.

    F is the new infections and V the `transitions`, whose LU `factors` are given. `jacobian` is F - V.
    """

    def forwards(born: Floats) -> Floats:
        return np.asarray(jacobian.times(factors.solve(born)) + born)

    def backwards(worth: Floats) -> Floats:
        return np.asarray(factors.solve(jacobian.transposed(worth), "T") + worth)

    def checked(worth: Floats, born: Floats) -> Radius | None:
        """The value, if its error is small. Where the vectors hardly overlap, that far exceeds the residuals."""
        value = worth @ (children := forwards(born)) / (worth @ born)
        missed = worth @ np.abs(children - value * born) + np.abs(backwards(worth) - value * worth) @ born
        trusted = missed / (worth @ born) <= _TRUSTED * value < np.inf
        return Radius(float(value), (worth, factors.solve(born))) if trusted else None

    generations = Operator(jacobian.size, forwards, backwards)
    most = (first := forwards(ones := np.ones(jacobian.size))).max()
    if not np.isfinite(first).all() or first.min() < -1e-9 * max(most, 1):
        raise Unsolved(_NEGATIVE)
    if most <= LEAST:
        return Radius(0.0, None)
    if (born := _arnoldi(generations.times, ones)) is not None:
        worth = _arnoldi(generations.transposed, born + 1e-3 * born.max())
        if worth is not None and (found := checked(worth, born)):
            return found if found.value > LEAST else Radius(0.0, None)

    # Slower but sure, however close the eigenvalues lie: the radius is the least divisor of F under which infection
    # dies out.
    new = recover_sparse(jacobian) + transitions
    new.data[np.abs(new.data) <= 1e-14 * np.abs(transitions.diagonal())[new.indices]] = 0
    new.eliminate_zeros()
    if new.data.min(initial=0) < 0:
        raise Unsolved(_NEGATIVE)
    low, high = LEAST, 1.001 * float(most)
    if factors_if_stable(transitions - new / low):
        return Radius(0.0, None)
    while high > low * (1 + 1e-12):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if factors_if_stable(transitions - new / middle) else (middle, high)
    shifted, worth, born = factors_if_stable(transitions - new / high), ones, ones
    for _ in range(3):
        worth, born = shifted.solve(new.T @ worth, "T"), new @ shifted.solve(born)
        worth, born = worth / worth.max(), born / born.max()
    found = checked(worth, born)
    return Radius(high, found.vectors if found else None)


def _arnoldi(times: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """Finds the eigenvector of the rightmost eigenvalue of the product `times` by ARPACK, or gives None.

    It is not the largest in size that is sought: through two hosts another is as large, but negative.
    """
    if (size := len(start)) < 3:
        return None
    operator = scipy.sparse.linalg.LinearOperator((size, size), times, dtype=float)
    try:
        options = {"which": "LR", "v0": start, "ncv": min(size, _BASIS), "maxiter": _MOST_RESTARTS, "tol": 1e-13}
        return np.asarray(np.abs(scipy.sparse.linalg.eigs(operator, 1, **options)[1][:, 0]))
    except scipy.sparse.linalg.ArpackError:
        return None
