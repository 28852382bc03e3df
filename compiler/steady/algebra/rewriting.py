"""Making expressions: with other operands, with replacements, and from numbers."""

from __future__ import annotations

from collections.abc import Collection

import sympy

from schisto.dsl import builtins

from ...symbols import ONE, ZERO, Expr, Op, choose, op
from .numbers import Numbers, Real, fraction, intended, parts


def rebuild(expr: Expr, operands: Collection[Expr]) -> Expr:
    """Apply the operation at the top of `expr` to other operands. A product with a 0 is 0."""
    if isinstance(expr, Op):
        return Op(*expr.args[:2], *operands)
    if expr.is_Mul and any(operand is ZERO for operand in operands):
        return ZERO
    return expr.func(*operands)


def substitute(expr: Expr, known: dict[Expr, Expr]) -> Expr:
    """Make the replacements in `known`, which also remembers every part that it meets. A product with a 0 is 0."""
    if expr not in known:
        name, old = parts(expr)
        new = tuple(substitute(operand, known) for operand in old)
        if name == "escape" and new[0] is ZERO:
            known[expr] = ONE
        elif name in builtins.COMPARISONS and new[0].is_Rational and new[1].is_Rational:
            known[expr] = ONE if Numbers({})(rebuild(expr, new)) else ZERO
        elif name == "if":
            known[expr] = choose(*new)
        elif name == "^" and new[1].is_Rational and max(abs(new[1].p), new[1].q) > 64 and new != old:
            known[expr] = power(*new)
        else:
            known[expr] = expr if new == old else rebuild(expr, new)
    return known[expr]


def power(base: Expr, exponent: Expr) -> Expr:
    """Raise `base` to `exponent`, but keep the power whole where sympy would work out a huge number."""
    if exponent.is_Rational and max(abs(exponent.p), exponent.q) > 64 and base not in (ZERO, ONE):
        return op("^", base, exponent)
    return base**exponent


def rational(x: Real) -> Expr:
    """Convert a number of high precision to a sympy rational that agrees with it to all its digits."""
    return sympy.Rational(fraction(x))


def exact(x: float) -> Expr:
    """Convert a float to the simple sympy rational that it stands for, such as 1/10 for 0.1."""
    return sympy.Rational(intended(x))
