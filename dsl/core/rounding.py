"""Comparisons and roundings in numpy that allow for rounding error, as a run's do.

Numbers are exact in the language, so `0.3 / 0.1` is 3 although the nearest floats give a little less.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# Relative. The integrator locates a jump to within this, which is why it is tighter under `ode`.
IN_STEPS, UNDER_ODE = 1e-11, 1e-13
MOST_LIFT = 1e-3  # however large a number is, `floor` adds no more to it
OF_INDEX = 1e-6  # how far a computed index may be from a whole number


def _at_most(a: Any, b: Any, within: float) -> Any:
    return (b - a + within * np.minimum(np.abs(a), np.abs(b)) >= 0) | (a == b)


def _below(a: Any, b: Any, within: float) -> Any:
    return b - a - within * np.minimum(np.abs(a), np.abs(b)) > 0


def _same(a: Any, b: Any, within: float) -> Any:
    return _at_most(a, b, within) & _at_most(b, a, within)


def _floor(x: Any, within: float) -> Any:
    return np.floor(x + np.minimum(within * np.abs(x), MOST_LIFT))


def _mod(a: Any, b: Any, within: float) -> Any:
    rest = a - b * _floor(divide(a, b), within)
    return np.where(np.abs(rest) <= 2 * np.minimum(within * np.abs(a), MOST_LIFT * np.abs(b)), 0.0, rest)


def divide(a: Any, b: Any) -> Any:
    """0 / 0 is 0."""
    return np.divide(a, np.where((a == 0) & (b == 0), 1.0, b))


# Each takes its operands, and then the relative error to allow for.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "<": _below,
    "<=": _at_most,
    "==": _same,
    "!=": lambda a, b, within: ~_same(a, b, within),
    "floor": _floor,
    "ceil": lambda x, within: -_floor(-x, within),
    "mod": _mod,
}
