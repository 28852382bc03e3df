"""Values and slopes of expressions to many digits, with the language's rule that 0 / 0 is 0.

The expressions are sympy's or plain copies of them, and sympy is not imported.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from schisto.dsl import builtins, distributions

from .precision import DECADES, DIGITS, MPMATH, bounded
from .precision import Real as Real
from .precision import is_moderate as is_moderate
from .precision import mp as mp

if TYPE_CHECKING:
    from ...symbols import Expr

_ROUNDING = mp.mpf(10) ** -50
_EPSILON = mp.mpf(10) ** -30

CHOICES = ("if", "min", "max")
_OF_ANY_SIZE = (*builtins.CONDITIONS, "min", "max", "abs", "floor", "ceil", "log", "^", "escape")
_RECORDS: dict[str, builtins.Builtin] = {**builtins.BUILTINS, "escape": builtins.Builtin()}  # type: ignore[dict-item]
# These jump or are infinite at an end of the support, where the search for solutions would be misled.
_LEFT_TO_NUMBERS = {"uniform": ("pdf",), "gamma": ("pdf",), "beta": ("pdf",), "binomial": ("pdf", "cdf")}


def has_value(name: str, notes: Sequence[str]) -> bool:
    """Tell whether `Numbers` can evaluate the operation of that name and notes."""
    if name in ("pdf", "cdf"):
        return distributions.FAMILIES[notes[0]].cdf is not None and name not in _LEFT_TO_NUMBERS.get(notes[0], ())
    return name in _RECORDS or name in ("missing", "root")


def parts(expr: Expr) -> tuple[str, tuple[Expr, ...]]:
    """Give the name of the function at the top of `expr`, and its operands."""
    if hasattr(expr, "operands"):
        return expr.name, expr.operands
    return "^" if expr.is_Pow else type(expr).__name__, expr.args


def real(x: Any) -> Real:
    """Convert a float, a fraction or a sympy rational to a number of high precision."""
    if isinstance(x, Fraction):
        return mp.mpf(x.numerator) / x.denominator
    if getattr(x, "is_Rational", False):
        return mp.mpf(x.p) / x.q
    return mp.mpf(x)


def fraction(x: Real) -> Fraction:
    """Convert `x` to a fraction that agrees to all its digits, and is short if `x` is. A huge one saturates."""
    if not mp.isfinite(x):
        raise ZeroDivisionError  # its usual cause, on which every search for a formula gives up
    if not is_moderate(x):
        return int(mp.sign(x)) * Fraction(10) ** (DECADES if abs(x) > 1 else -DECADES)
    exact = Fraction(mp.nstr(x, DIGITS + 10, min_fixed=-mp.inf, max_fixed=mp.inf)) if x else Fraction(0)
    short = exact.limit_denominator(10**20)
    return short if abs(short - exact) * 10**DIGITS <= abs(exact) else exact


def intended(x: float) -> Fraction:
    """Find the number that a float stands for: a simple fraction within its rounding, or its shortest decimal."""
    decimal = Fraction(repr(float(x)))
    for candidate in (Fraction(f"{x:.12g}"), decimal.limit_denominator(100_000)):
        if abs(candidate - decimal) * 2**51 <= abs(decimal):
            return candidate
    return decimal


def bisect(function: Callable[[Real], Real], low: Real, high: Real) -> Real:
    """Find where `function` changes sign, by the Illinois rule with a halving at every third step."""
    at_low, at_high = function(low), function(high)
    if not at_low * at_high < 0:
        return low if at_low == 0 else high if at_high == 0 else mp.nan
    for count in range(600):
        middle = (low + high) / 2 if count % 3 == 2 else high - at_high * (high - low) / (at_high - at_low)
        at_middle = function(middle)
        if at_middle == 0 or not mp.isfinite(at_middle) or abs(high - low) <= _ROUNDING * abs(middle):
            break
        low, at_low = (high, at_high) if at_middle * at_high < 0 else (low, at_low / 2)
        high, at_high = middle, at_middle
    return middle


class Numbers:
    """Evaluates expressions at one point. A sum that cancels to within `rounding` of its largest term is 0."""

    def __init__(self, values: Mapping[Expr, Any], rounding: Real = _ROUNDING) -> None:
        self.given = {symbol: real(value) for symbol, value in values.items()}
        self._values = dict(self.given)
        self._rounding = rounding

    def __call__(self, expr: Expr) -> Real:
        value = self._values.get(expr)
        if value is None:
            value = self._values[expr] = self._evaluate(expr)
        return value

    def assign(self, symbol: Expr, value: Real) -> Real:
        """Gives a value to a symbol that had none."""
        self.given[symbol] = self._values[symbol] = value
        return value

    def _evaluate(self, expr: Expr) -> Real:
        if expr.is_Add:
            terms = [self(term) for term in expr.args]
            total = mp.fsum(terms)
            return mp.zero if mp.isfinite(total) and abs(total) <= self._rounding * max(map(abs, terms)) else total
        if expr.is_Mul:
            factors = [self(factor) for factor in expr.args]
            return mp.fprod(factors) if all(factors) or any(map(mp.isnan, factors)) else mp.zero
        if expr.is_Rational:
            return real(expr)
        if expr.is_Symbol:
            raise KeyError(expr)
        if expr.is_Atom:
            return mp.mpf(expr.evalf(mp.dps)) if expr.is_extended_real else mp.inf if expr.is_infinite else mp.nan
        name, operands = parts(expr)
        if name == "if":
            return self(operands[1] if self(operands[0]) else operands[2])
        if name == "root":
            unknown, low, high, residual = operands
            return bisect(lambda x: Numbers({**self.given, unknown: x})(residual), self(low), self(high))
        return _apply(expr, [self(operand) for operand in operands])

    def beside(self, symbols: Collection[Expr]) -> Numbers:
        """Copy the evaluator, with a tiny positive value for those of the symbols that are 0."""
        traces = {symbol: _EPSILON for symbol in symbols if self.given.get(symbol) == 0}
        return Numbers(self.given | traces, self._rounding) if traces else self

    def acting(self, expr: Expr) -> int:
        """Give the position of the operand that an `if`, a `min` or a `max` takes its value from."""
        name, operands = parts(expr)
        if name == "if":
            return 1 if self(operands[0]) else 2
        return next((at for at, operand in enumerate(operands) if self(operand) == self(expr)), 0)

    def slopes(self, exprs: Collection[Expr], symbols: Collection[Expr]) -> list[dict[Expr, Real]]:
        """Differentiate each expression for the symbols, leaving out zeros. At a kink at 0, it is from above."""
        beside = self.beside(symbols)
        known: dict[Expr, dict[Expr, Real]] = {symbol: {symbol: mp.one} for symbol in symbols}

        def slope(expr: Expr) -> dict[Expr, Real]:
            if expr not in known:
                terms: dict[Expr, list[Real]] = {}
                for weight, operand in self._partials(expr, slope, beside):
                    for symbol, inner in slope(operand).items():
                        terms.setdefault(symbol, []).append(weight * inner)
                sums = ((symbol, mp.fsum(some), max(map(abs, some))) for symbol, some in terms.items())
                known[expr] = {x: total for x, total, size in sums if mp.isinf(size) or abs(total) > _ROUNDING * size}
            return known[expr]

        return [slope(expr) for expr in exprs]

    def _partials(self, expr: Expr, varies: Callable[[Expr], Any], beside: Numbers) -> list[tuple[Real, Expr]]:
        name, operands = parts(expr)
        if name in CHOICES:
            return [(mp.one, operands[beside.acting(expr)])]
        if name == "abs":
            return [(-mp.one if beside(operands[0]) < 0 else mp.one, operands[0])]
        if name == "root":
            unknown, residual = operands[0], operands[3]
            symbols = [x for x in residual.free_symbols if x == unknown or varies(x)]
            (inner,) = Numbers({**self.given, unknown: self(expr)}).slopes([residual], symbols)
            return [(-inner[x] / inner[unknown], x) for x in inner if x != unknown and unknown in inner]
        moving = [index for index, operand in enumerate(operands) if varies(operand)]
        if expr.is_Add or not moving:
            return [(mp.one, operands[index]) for index in moving]
        values = [self(operand) for operand in operands]
        if name == "mod":
            weights = mp.one, (self(expr) - values[0]) / values[1] if values[1] else mp.zero
            return [(weights[index], operands[index]) for index in moving if weights[index]]
        if expr.is_Mul and not all(map(mp.isfinite, values)):
            return []
        partials = ((_partial(expr, values, index), operands[index]) for index in moving)
        return [(weight, operand) for weight, operand in partials if weight]


def _apply(expr: Expr, values: list[Real]) -> Real:
    """The function at the top of `expr`, of these values. Where it has no note of a run's rounding, ours is used."""
    name, notes = parts(expr)[0], list(getattr(expr, "notes", ()))
    values = values if name in _OF_ANY_SIZE else list(map(bounded, values))
    try:
        if name in ("pdf", "cdf"):
            result = distributions.FAMILIES[notes[0]].probability(MPMATH, name, *values)
        elif name == "missing":
            result = mp.nan
        else:
            result = _RECORDS[name].apply(MPMATH, name, values, mp.mpf(notes[0]) if notes else _ROUNDING)
    except (ArithmeticError, ValueError, mp.NoConvergence):
        return mp.nan
    return mp.nan if isinstance(result, mp.mpc) else mp.mpf(result)


def _partial(expr: Expr, values: list[Real], index: int) -> Real:
    name = parts(expr)[0]
    if name == "Mul":
        return mp.fprod(values[:index] + values[index + 1 :])
    if name == "^" and index == 0:
        return values[1] * _apply(expr, [values[0], values[1] - 1]) if values[1] else mp.zero
    if name == "exp":
        return _apply(expr, values)
    if name in (*builtins.CONDITIONS, "floor", "ceil"):
        return mp.zero
    epsilon = _EPSILON * (abs(values[index]) or 1)
    perturbed = [value + epsilon if at == index else value for at, value in enumerate(values)]
    return (_apply(expr, perturbed) - _apply(expr, values)) / epsilon
