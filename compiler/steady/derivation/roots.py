"""Writing a root of a polynomial: by the formula for a line or a quadratic, or with named coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from ...symbols import ONE, Expr
from ..algebra import Real, close
from ..expansion import NumbersOnly
from .forms import length
from .notation import Notation, Role

_OF_R0 = "result", "strain", "route", "entry"  # the roles of the names that make up R0


def root_formula(notation: Notation, coefficients: Sequence[Expr], value: Real) -> Expr:
    """Write the root with this value of a line or a quadratic, whose coefficients run from the constant up."""
    if len(coefficients) == 2:
        return notation.shortest(-coefficients[0] / coefficients[1])
    forms = []
    for divisor in (sympy.sign(float(notation.numbers(coefficients[2]))) or ONE, coefficients[2]):
        c, b, a = (notation.shortest(k * one / divisor) for k, one in zip((-1, -1, 1), coefficients, strict=True))
        radical = sympy.sqrt(min(b**2 + 4 * a * c, notation.shortest(b**2 + 4 * a * c), key=length))
        # Left whole, since sympy would halve each term.
        roots = (sympy.Mul(1 / (2 * a), b + way * radical, evaluate=a != 1) for way in (1, -1))
        forms.append(min(roots, key=lambda root: abs(notation.numbers(root) - value)))
    return min(forms, key=length)


def define_root(
    notation: Notation, symbol: Expr, coefficients: Sequence[Expr], value: Real, role: Role, factor: Expr = ONE
) -> Expr:
    """Define `symbol` as a root of a polynomial, with a step for each coefficient. The constant shows its `factor`."""
    letter, terms = notation.letter("c", "b", "a", "z"), []
    for power, c in reversed(list(enumerate(coefficients))):
        if c != 0:
            shown = ONE if power else factor
            own = notation.shortest(c / shown, avoiding=() if shown == 1 else _OF_R0) * shown
            terms.append(notation.define(notation.fresh(f"{letter}_{power}"), own, "part") * symbol**power)
    notation.define(symbol, sympy.Add(*terms), role, "polynomial", value)
    if not close(notation.numbers(terms[-1]), -notation.numbers(sympy.Add(*terms[:-1]))):
        raise NumbersOnly
    return symbol
