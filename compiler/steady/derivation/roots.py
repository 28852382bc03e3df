"""Writing a root of a polynomial: by the formula for a line or a quadratic, or with named coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from ...symbols import ONE, Expr
from ..algebra import Real, close
from ..expansion import NumbersOnly
from .forms import length
from .notation import Notation, Role
from .routes import Strain

_OF_R0: tuple[Role, ...] = "result", "strain", "route", "entry"  # of the names that make up R0


def root_formula(notation: Notation, coefficients: Sequence[Expr], value: Real) -> Expr:
    """Write the root with this value of a line or a quadratic, whose coefficients run from the constant up."""
    if len(coefficients) == 2:
        return notation.shortest(-coefficients[0] / coefficients[1])
    forms = []
    for divisor in (sympy.sign(float(notation.numbers(coefficients[2]))) or ONE, coefficients[2]):
        c, b, a = (notation.shortest(k * one / divisor) for k, one in zip((-1, -1, 1), coefficients, strict=True))
        radical = sympy.sqrt(min(b**2 + 4 * a * c, notation.shortest(b**2 + 4 * a * c), key=length))
        roots = ((b + way * radical) / (2 * a) for way in (1, -1))
        forms.append(min(roots, key=lambda root: abs(notation.numbers(root) - value)))
    return min(forms, key=length)


def define_root(
    notation: Notation,
    symbol: Expr,
    coefficients: Sequence[Expr],
    value: Real,
    role: Role,
    strain: Strain | None = None,
) -> Expr:
    """Define `symbol` as a root of a polynomial, with a step for each coefficient.

    The constant is written as a multiple of 1 - R0, if that is the number of a `strain`.
    """
    letter, terms = notation.letter("c", "b", "a", "z"), []
    for power, c in reversed(list(enumerate(coefficients))):
        if c != 0:
            own = (
                notation.shortest(c)
                if power or not strain
                else notation.shortest(c / strain.zero, avoiding=_OF_R0) * strain.shown
            )
            terms.append(notation.define(notation.fresh(f"{letter}_{power}"), own, "part") * symbol**power)
    notation.define(symbol, sympy.Add(*terms), role, "polynomial", value)
    if not close(notation.numbers(terms[-1]), -notation.numbers(sympy.Add(*terms[:-1]))):
        raise NumbersOnly
    return symbol
