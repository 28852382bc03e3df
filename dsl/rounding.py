"""Comparisons and roundings that allow for rounding error, written over a `builtins.Namespace` called `xp`.

Numbers are exact in the language, so `0.3 / 0.1` is 3 although the nearest floats give a little less.
`within` is the relative error to allow for.
"""

from __future__ import annotations

from typing import Any

# Values of `within`. The integrator locates a jump to within this, which is why it is tighter under `ode`.
IN_STEPS, UNDER_ODE = 1e-11, 1e-13
MOST_LIFT = 1e-3  # however large a number is, `floor` adds no more to it
OF_INDEX = 1e-6  # how far a computed index may be from a whole number


def at_most(xp: Any, a: Any, b: Any, within: Any) -> Any:
    """Tell whether `a` is below `b` or differs from it only by rounding."""
    return (b - a + within * xp.minimum(abs(a), abs(b)) >= 0) | (a == b)


def below(xp: Any, a: Any, b: Any, within: Any) -> Any:
    """Tell whether `a` is below `b` by more than rounding."""
    return b - a - within * xp.minimum(abs(a), abs(b)) > 0


def same(xp: Any, a: Any, b: Any, within: Any) -> Any:
    """Tell whether `a` and `b` differ only by rounding."""
    return at_most(xp, a, b, within) & at_most(xp, b, a, within)


def floor(xp: Any, x: Any, within: Any) -> Any:
    """Round down, except from just below a whole number."""
    return xp.floor(x + xp.minimum(within * abs(x), MOST_LIFT))


def mod(xp: Any, a: Any, b: Any, within: Any) -> Any:
    """Give the remainder of `a / b` with the sign of `b`, or 0 if it is only rounding."""
    rest = a - b * floor(xp, xp.divide(a, b), within)
    return xp.where(abs(rest) <= 2 * xp.minimum(within * abs(a), MOST_LIFT * abs(b)), 0.0, rest)
