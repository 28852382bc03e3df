"""Newton's method for unknowns, equilibria and branches, whose systems are badly scaled, redundant and positive."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from schisto.compiler import Array
from schisto.dsl import Floats

Mask: TypeAlias = NDArray[np.bool_]

_RANK = 1e-10  # singular values below this share of the largest count as 0
_MET = 1e-9
_MOST_IDLE = 16  # iterations in a row that come no nearer


class LinearSystem(NamedTuple):
    """The residuals of some conditions at one point, and their Jacobian.

    A condition's `floor` is a size beside which its residual counts as no smaller, because of rounding.
    """

    residual: Floats
    matrix: Floats
    floor: Floats
    deflation_term: Floats | float = 0.0  # is added to the matrix for a step, but is no part of the system


class ScaledMatrix:
    """A matrix whose rows and columns are brought to one size, so that its rank can be read."""

    def __init__(self, matrix: Floats, sizes: Floats, floor: Floats | float = 0.0) -> None:
        self.rows = _or_one(np.abs(matrix) @ sizes + floor)
        relative = matrix * sizes / self.rows[:, None]
        largest = np.max(np.abs(relative), 0, initial=0)
        # A column of mere rounding must not be blown up into an effect.
        lengths = np.where(largest > 1e-13, largest, 1.0)
        self.columns, self.matrix = sizes / lengths, relative / lengths

    def solve(self, side: Floats) -> Floats:
        """Solves for `side`, which may have several columns, giving the shortest least-squares solution."""
        if not self.matrix.size or not side.size:
            return np.zeros((len(self.columns), *side.shape[1:]))
        found = scipy.linalg.lstsq(self.matrix, (side.T / self.rows).T, _RANK / 100, lapack_driver="gelsy")[0]
        return np.asarray((found.T * self.columns).T)

    def null_space(self) -> Floats:
        """Gives the directions that change no condition, as columns of length 1 in the scaled unknowns."""
        return (
            np.asarray(scipy.linalg.null_space(self.matrix, _RANK)) if self.matrix.size else np.eye(len(self.columns))
        )


def _or_one(values: Floats) -> Floats:
    return np.where(values > 0, values, 1.0)


def sizes_at(x: Floats, typical: Floats) -> Floats:
    """Gives each cell's magnitude, or its typical size where it is 0."""
    return np.where(x != 0, np.abs(x), typical)


def deflation(residual: Floats, rows: Mask, total: float, derivatives: Floats) -> Floats | float:
    """Gives the term to add to the Jacobian so that Newton's method avoids solutions where `total` is 0.

    It comes of dividing the conditions `rows` by that total, such as the number infected.
    """
    return -np.outer(residual * rows, derivatives / total) if total > 0 else 0.0


@np.errstate(all="ignore")
def newton(
    system: Callable[[Floats], LinearSystem], x: Floats, signed: Mask, typical: Floats, most: int = 60
) -> tuple[Floats, bool]:
    """Solves a system by Newton's method from `x`, giving the last point and whether it is a solution.

    Only `signed` cells may turn negative. `typical` are the sizes of cells that are 0.
    """
    before, least, idle = None, np.inf, 0
    for _ in range(most):
        here = system(x)
        if not (np.isfinite(here.residual).all() and np.isfinite(here.matrix).all()):
            if before is None or (idle := idle + 4) > _MOST_IDLE:
                return x, False
            x = before + (x - before) / 4
            continue
        sizes = sizes_at(x, typical)
        sizes = np.where(signed, np.maximum(sizes, 1e-6 * typical), sizes)
        weights = _weights(here, x, sizes)
        met = bool(np.all(np.abs(here.residual) <= _MET * weights))
        miss = np.sum(np.abs(here.residual) / _or_one(weights))
        least, idle = (miss, 0) if miss < 0.9 * least else (least, idle + 1)
        if idle > _MOST_IDLE:
            break
        scaled = ScaledMatrix(
            here.matrix + (0.0 if met else here.deflation_term), sizes, here.floor + np.abs(here.residual)
        )
        if not np.isfinite(scaled.matrix).all():
            return x, False
        step = scaled.solve(-here.residual)
        stride = np.max(np.abs(step) / sizes, initial=0)
        before, x = x, _moved(x, step, signed, sizes, typical)
        if met and (stride < 1e-6 or np.all(np.abs(here.residual) <= 1e-15 * weights)):
            return (x if stride < 1e-6 else before), True
        if stride < 1e-12 or np.any(np.abs(x) > 1e30 * typical):
            break
    return x, False


def _weights(here: LinearSystem, x: Floats, sizes: Floats) -> Floats:
    """Gives the size that each residual is judged against. A huge derivative for an empty cell excuses none."""
    own, empty = (np.abs(here.matrix) @ (sizes * cells) for cells in (x != 0, x == 0))
    most = np.where(here.floor > 0, 1e4 * (own + here.floor.max(initial=0)), np.inf)
    return np.asarray(own + here.floor + np.minimum(empty, most))


def stepped(x: Array, step: Array, signed: Array, xp: Any = np) -> Array:
    """Gives `x + step`, except that a cell which is not `signed` stops short of 0. `xp` may be `jax.numpy`."""
    return xp.where(signed | (x + step >= 0), x + step, xp.minimum(-x - step, 0.1 * x))


def _moved(x: Floats, step: Floats, signed: Mask, sizes: Floats, typical: Floats) -> Floats:
    """Gives `x` after a step that is limited in each cell alone. A cell that only rounding keeps from 0 becomes 0."""
    reach = 100 * np.where(signed, np.maximum(sizes, typical), sizes)
    new = stepped(x, np.clip(step, -reach, reach), signed)
    return np.where(np.abs(new) <= np.where(x == 0, 1e-12, 1e-10) * sizes, 0.0, new)


def is_same_point(a: Floats, b: Floats, typical: Floats, tolerance: float = 1e-5) -> bool:
    """Says whether two points agree in every cell, to a relative tolerance."""
    return bool(np.all(np.abs(a - b) <= tolerance * (np.abs(a) + np.abs(b)) + 1e-10 * typical))
