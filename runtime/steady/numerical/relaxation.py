"""Where a flow comes to rest, by implicit Euler steps that grow ever longer (pseudo-transient continuation).

Such steps keep every total that the flow conserves without being told of any, and a family of equilibria does no
harm. Newton's method needs the totals, and finding them takes a dense factorisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from schisto.dsl import Floats

from .newton import Mask
from .sparse import Sparse, Unsolved

_MOST_STEPS = 120
_GROWTH = 13.7  # of the step; not round, so that it meets no rate of growth exactly
_LONGEST = 1e10  # step, in units of the fastest time scale. Rounding moves a total by up to 1e-16 of that.
_MET, _EMPTY = 1e-14, 1e-13


class Trajectory(NamedTuple):
    """The implicit steps that led to a steady state, and their `end`."""

    end: Floats
    steps: list[tuple[float, Floats]]  # each one's length, and where it led


@np.errstate(all="ignore")
def relax(
    change: Callable[[Floats], Floats],
    jacobian: Callable[[Floats], Sparse],
    x: Floats,
    signed: Mask,
    typical: Floats,
    floor: Floats | float = 0.0,
) -> Trajectory:
    """Follows `dx/dt = change(x)` to its steady state, or raises `Unsolved`. A cell that dies away ends at exactly 0.

    `floor` is a size that each change is the rounding of.
    """
    residual, matrix, solve = change(x), jacobian(x), None
    length = 1 / (_fastest(matrix, typical) or 1.0)
    longest, stride, path = _LONGEST * length, 0.0, Trajectory(x, [])
    for _ in range(_MOST_STEPS):
        scale = abs(matrix) @ np.maximum(np.abs(x), typical) + floor + 1e-300
        miss = np.max(np.abs(residual) / scale, initial=0)
        if not np.isfinite(miss) or not np.isfinite(matrix.data).all():
            break
        # What even the longest step cannot move is at rest, whatever rounding leaves of its residual.
        if not residual.any() or (stride < 1e-11 and (miss <= _MET or length >= longest)):
            return path._replace(end=np.where(np.abs(x) <= _EMPTY * typical, 0.0, x))
        solve = solve or _solver(matrix, length)
        new = x + (step := solve(residual))
        after = change(new := np.where(signed, new, np.maximum(new, 0)))
        # A step that is long beside a rate of growth leads backwards.
        if not np.isfinite(after).all() or np.any(~signed & (x + step < -_EMPTY * typical)):
            length, solve = length / 3, None
            continue
        path.steps.append((length, new))
        left = np.max(np.abs(after) / scale)
        moved = np.max(np.abs(step) / np.abs(new), where=np.abs(new) > _EMPTY * typical / 10, initial=0)
        # Short moves that no longer shrink are those of rounding.
        x, residual, stride = new, after, 0.0 if left <= _MET and stride / 2 < moved < 1e-7 else moved
        if np.max(np.abs(after - step / length) / scale) > max(left / 2, _MET):
            matrix, solve = jacobian(x), None
        if left > max(miss / 10, _MET) and length < longest:
            length, solve = length * _GROWTH, None
    raise Unsolved("it does not come to rest without infection, or only over 1e10 times its fastest time scale")


def relax_linearly(matrix: Sparse, x: Floats) -> tuple[Floats, Floats]:
    """Finds where `dx/dt = matrix @ x` ends, and the integral of its distance from there."""
    size = np.full(len(x), np.abs(x).max(initial=0) or 1.0)
    end, steps = relax(matrix.__matmul__, lambda _: matrix, x, size > 0, size)
    return end, sum((length * (point - end) for length, point in steps), np.zeros(len(x)))


def _fastest(matrix: Sparse, typical: Floats) -> float:
    """Estimates the fastest rate in a Jacobian, to choose the first step by."""
    return float(np.abs(matrix.diagonal()).max(initial=0) or (abs(matrix) @ typical / typical).max(initial=0))


def _solver(matrix: Sparse, length: float) -> Callable[[Floats], Floats]:
    """Makes the function from a change to its implicit Euler step of this length. It gives NaN if singular."""
    shifted = scipy.sparse.csc_array(scipy.sparse.identity(matrix.shape[0]) / length - matrix)
    try:
        return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3).solve  # type: ignore[no-any-return]
    except RuntimeError:  # it is singular, so the step is refused
        return lambda side: side * np.nan
