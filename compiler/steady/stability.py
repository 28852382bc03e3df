"""The linear stability of a state, from the Jacobian of its change. Nothing here needs sympy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from schisto.dsl import Floats

if TYPE_CHECKING:
    from ..symbols import Expr
    from .algebra import Numbers

_MARGIN = 1e-11  # of an eigenvalue, against the largest


@dataclass(frozen=True)
class Stability:
    """The linear stability of a state. One on the margin is neither `stable` nor `unstable`.

    `leading` is the eigenvalue z that decides, per unit of time: for a map, its multiplier is 1 + z dt.
    """

    leading: complex
    stable: bool
    unstable: bool


@dataclass(frozen=True)
class Motion:
    """The equations of motion that decide stability, as in `Dynamics`. `rhs` is empty unless it acts within steps."""

    changes: Mapping[Expr, Expr]
    step: float  # or 0 for a flow
    rhs: tuple[Expr, ...]
    opening: Mapping[Expr, Expr]
    closing: tuple[Expr, ...]

    def matrix(self, numbers: Numbers) -> Floats:
        """Evaluate the Jacobian of the change in a step, or of the right-hand side of a model without steps."""
        cells = list(self.changes)
        if not self.rhs:
            return jacobian(numbers, list(self.changes.values()), cells)
        from scipy.linalg import expm

        for symbol, value in self.opening.items():
            numbers.assign(symbol, numbers(value))
        flow = jacobian(numbers, self.rhs, cells)
        opening = jacobian(numbers, list(self.opening.values()), cells)
        closing = jacobian(numbers, self.closing, [*cells, *self.opening])
        matrix = closing @ np.vstack([expm(np.nan_to_num(flow) * self.step), opening]) - np.eye(len(cells))
        return np.asarray(matrix + 0 * flow)


def jacobian(numbers: Numbers, exprs: Sequence[Expr], symbols: Sequence[Expr]) -> Floats:
    """Evaluate the derivative of each expression by each symbol, as a matrix of floats."""
    rows = numbers.slopes(exprs, symbols)
    return np.array([[float(row.get(x, 0)) for x in symbols] for row in rows]).reshape(len(rows), len(symbols))


def classify_stability(eigenvalues: Any, step: float, free: int = 0, margin: float = _MARGIN) -> Stability:
    """Classify a state by its eigenvalues z per unit of time: of a map with this step or, if that is 0, of a flow.

    The `free` eigenvalues nearest to 0 lie along a family of equilibria, and are left out.
    """
    z = np.asarray(eigenvalues, dtype=complex)
    margin *= float(np.max(np.abs(z), initial=0))
    z = z[np.argsort(np.abs(z))[free:]]
    if not z.size:
        return Stability(0j, stable=False, unstable=False)
    growth = z.real + step / 2 * np.abs(z) ** 2  # has the sign and the order of |1 + z dt| - 1
    leading = z[np.argmax(growth)]
    real, imaginary = (float(part) if abs(part) > margin else 0.0 for part in (leading.real, abs(leading.imag)))
    return Stability(complex(real, imaginary), bool(growth.max() < -margin), bool(growth.max() > margin))
