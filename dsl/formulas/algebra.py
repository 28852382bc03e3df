"""Making terms. Arithmetic on numbers alone is done at once, and exactly."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from ..core import rounding, terms
from ..core.terms import Dims, Floats, Term
from ..diagnostics import Span
from ..limits import MAX_DIGITS
from .context import Context

_MAX_BITS = int(MAX_DIGITS * math.log2(10))
_LARGEST = int(sys.float_info.max)
_EXACT: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if b else None if a else 0,
    "min": min,
    "max": max,
    "neg": operator.neg,
    "abs": abs,
}
_ROUNDED = ("floor", "ceil", "mod")


def number(value: Fraction | int, span: Span) -> terms.Number:
    return terms.Number(Fraction(value), span=span)


def constant(values: Floats, dims: Dims, span: Span) -> Term:
    """A `Number` as it would be written, or `Cells`."""
    if not dims and math.isfinite(values):
        return number(Fraction(repr(float(values))), span)
    return terms.Cells(values, dims=dims, span=span)


def folded(context: Context, term: Term) -> Term:
    """A bare `Number` or `Cells`, if the term depends on dimensions alone."""
    if context.needs[term] or isinstance(term, terms.Number | terms.Cells):
        return term
    return constant(context.numbers(term), term.dims, term.span)


def call(context: Context, op: str, args: Sequence[Term], span: Span) -> Term:
    if len(args) == 1 and op in ("+", "*", "min", "max"):
        return args[0]
    values = [arg.value for arg in args if isinstance(arg, terms.Number)]
    if len(values) == len(args) and (op in _EXACT or op in _ROUNDED or op == "^"):
        try:
            result = _rounded(op, values, context.time.rounding) if op in _ROUNDED else _compute(op, values)
        except OverflowError:
            context.fail("E0703", "this number is too large", span, "a number must be below 1e308")
        if result is not None:
            return number(result, span)
    return terms.Call(op, tuple(args), dims=context.join(span, *[arg.dims for arg in args]), span=span)


def scaled(context: Context, term: Term, factor: Fraction) -> Term:
    return term if factor == 1 else call(context, "*", [term, number(factor, term.span)], term.span)


def shifted(context: Context, term: Term, shift: Term) -> Term:
    idle = isinstance(shift, terms.Number) and shift.value == 0
    return term if idle else call(context, "+", [term, shift], term.span)


def total(context: Context, term: Term, over: Dims, span: Span) -> Term:
    context.join(span, term.dims, over)
    kept = tuple(dim for dim in term.dims if dim not in over)
    return terms.Sum(term, context.join(span, over), dims=kept, span=span) if over else term


def take(context: Context, term: Term, picks: Sequence[terms.Pick], span: Span) -> Term:
    kept = set(term.dims) - {pick.dim for pick in picks}
    dims = context.join(span, kept, *[pick.position.dims for pick in picks])
    return terms.Take(term, tuple(picks), dims=dims, span=span)


def rank(context: Context, term: Term, bounds: Floats) -> Term:
    return folded(context, terms.Rank(term, bounds, dims=term.dims, span=term.span))


def look_up(context: Context, values: Floats, position: Term) -> Term:
    """`values[position]`, for a position that is always in range."""
    span, position = position.span, folded(context, position)
    if not context.needs[position]:
        return constant(values[context.numbers(position).astype(int)], position.dims, span)
    rows = context.made_up(len(values))
    return take(context, terms.Cells(values, dims=(rows,), span=span), [terms.Pick(rows, position, "row")], span)


def power_of(base: Fraction, exponent: Fraction) -> Fraction:
    """Of a positive base; exact if the exponent is whole and the result of a workable size."""
    size = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
    if exponent.denominator == 1 and size * abs(exponent) <= _MAX_BITS:
        return base**exponent.numerator
    logarithm = math.log1p(base - 1) if abs(base - 1) < 0.5 else math.log(base.numerator) - math.log(base.denominator)
    return Fraction(math.exp(logarithm * exponent))


def _compute(op: str, values: list[Fraction]) -> Fraction | None:
    """None if the result is not a rational number, which leaves the formula as it is."""
    if op == "^":
        base, exponent = values
        if base == 0:
            return None if exponent < 0 else Fraction(exponent == 0)
        size = _bounded(power_of(abs(base), exponent))
        return None if exponent.denominator != 1 else -size if base < 0 and exponent % 2 else size
    if len(values) == 1:
        return Fraction(_EXACT[op](values[0]))
    result = values[0]
    for value in values[1:]:
        if (step := _EXACT[op](result, value)) is None:
            return None
        result = _bounded(Fraction(step))
    return result


def _rounded(op: str, values: list[Fraction], within: float) -> Fraction | None:
    """`floor`, `ceil` or `mod`. They allow for rounding even here, so that naming a number changes nothing."""

    def lift(x: Fraction) -> Fraction:
        return min(Fraction(within) * abs(x), Fraction(rounding.MOST_LIFT))

    def floor(x: Fraction) -> Fraction:
        return Fraction(math.floor(x + lift(x)))

    if op != "mod":
        return floor(values[0]) if op == "floor" else -floor(-values[0])
    a, b = values
    if not b:
        return None
    rest = a - b * floor(a / b)
    return Fraction(0) if abs(rest / b) <= 2 * lift(a / b) else rest


def _bounded(value: Fraction) -> Fraction:
    if abs(value) > _LARGEST:
        raise OverflowError
    return Fraction(float(value)) if value.denominator.bit_length() > _MAX_BITS else value
