"""From branches to numbers: every real point on them, checked against the original equations."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, pairwise, product
from typing import TYPE_CHECKING

from .numbers import Numbers, Real, bisect, fraction, mp, real
from .plain import Plain
from .system import AlgebraicSystem, Branch, SolutionStep

if TYPE_CHECKING:
    from ...symbols import Expr

_TOLERANCE = mp.mpf(10) ** -25
_PER_DECADE = 6
_MOST_TRIES, _MOST_SEARCHED = 230, 5  # members of a family; where each needs a search
_precision = threading.Lock()  # flint has one for all threads


def real_points(system: AlgebraicSystem, branch: Branch, samples: Mapping[Expr, Expr]) -> list[dict[Expr, Real]]:
    """Find the feasible points of a branch. A family gives one member: that at `samples` if it is feasible."""
    given = {symbol: real(value) for symbol, value in system.values.items()}
    for free in islice(_members(branch.free, samples), _MOST_SEARCHED if branch.kind == "equation" else _MOST_TRIES):
        found = [
            {symbol: values[symbol] for symbol in system.unknowns}
            for values in _follow(branch.steps, given | free, system)
            if _solves(system, values)
        ]
        if found:
            return found
    return []


def _members(free: tuple[Expr, ...], samples: Mapping[Expr, Expr]) -> Iterator[dict[Expr, Real]]:
    """Yield values to try for a family's free unknowns: the samples, and then those scaled up and down."""
    first = [real(samples.get(symbol, 1)) for symbol in free]
    yield dict(zip(free, first, strict=True))
    if free:
        scales = [mp.mpf(7) ** (power * sign) / 3 for power in range(14) for sign in (-1, 1)]
        together = ([scale] * len(free) for scale in scales)
        apart = product(scales[::3], repeat=len(free))
        for factors in chain(together, apart):
            yield {symbol: (x or 1) * factor for symbol, x, factor in zip(free, first, factors, strict=True)}


def _follow(
    steps: tuple[SolutionStep, ...], values: dict[Expr, Real], system: AlgebraicSystem
) -> Iterator[dict[Expr, Real]]:
    """Evaluate the steps in turn, and yield the values once for each choice of roots."""
    numbers = Numbers(values)
    for at, step in enumerate(steps):
        if step.kind != "formula":
            roots = _real_roots(step, numbers) if step.kind == "polynomial" else _bracketed(step, numbers, system)
            for root in roots:
                yield from _follow(steps[at + 1 :], {**numbers.given, step.symbol: root}, system)
            return
        value = numbers.assign(step.symbol, numbers(step.expr))
        if not mp.isfinite(value) or (value < 0 and step.symbol in system.nonnegative):
            return
    yield numbers.given


def _solves(system: AlgebraicSystem, values: Mapping[Expr, Real]) -> bool:
    """Tell whether these values satisfy the equations, and are not negative where they must not be."""
    numbers = Numbers(values, _TOLERANCE)
    return all(values[x] >= 0 for x in system.nonnegative) and all(numbers(e) == 0 for e in system.equations)


def _real_roots(step: SolutionStep, numbers: Numbers) -> list[Real]:
    """Find the distinct real roots of a step's polynomial, in order."""
    import flint

    if isinstance(step.expr, Plain):
        terms: Sequence[Expr] = step.expr.operands
    else:
        from .radicals import coefficients

        terms = coefficients(step)
    exact = [(c.p, c.q) if c.is_Rational else fraction(numbers(c)).as_integer_ratio() for c in terms]
    poly = flint.fmpq_poly([flint.fmpq(*c) for c in exact])
    if poly.degree() < 1:
        return []
    with _precision, flint.ctx.workprec(mp.prec):
        roots = [root for root, _ in poly.complex_roots()]
    parts = [[mp.ldexp(*map(int, part.mid().man_exp())) for part in (root.real, root.imag)] for root in roots]
    # A double root of inexact coefficients may have moved just off the real line.
    return sorted({x for x, y in parts if abs(y) <= _TOLERANCE * abs(x)})


def _bracketed(step: SolutionStep, numbers: Numbers, system: AlgebraicSystem) -> list[Real]:
    """Find the roots other than 0 that show as a change of sign on a logarithmic grid, or as a dip between points."""
    given = {symbol: numbers(symbol) for symbol in step.expr.free_symbols - {step.symbol} if symbol in numbers.given}

    def function(x: Real) -> Real:
        return Numbers({**given, step.symbol: x})(step.expr)

    roots: list[Real] = []
    least, most = (decade * _PER_DECADE for decade in system.decades)
    for sign in (1,) if step.symbol in system.nonnegative else (1, -1):
        grid = (sign * mp.mpf(10) ** (mp.mpf(n) / _PER_DECADE) for n in range(least, most + 1))
        curve = [(x, y) for x in grid if mp.isfinite(y := function(x))]
        for (low, a), (_, b), (high, c) in zip(curve, curve[1:], curve[2:], strict=False):
            if a * b > 0 and b * c > 0 and abs(b) < min(abs(a), abs(c)) * (1 - _TOLERANCE):
                for _ in range(40):
                    left, right = (2 * low + high) / 3, (low + 2 * high) / 3
                    low, high = (low, right) if function(left) / b < function(right) / b else (left, high)
                roots += [low] if function(low) * b < 0 else []
        curve = sorted(curve + [(x, function(x)) for x in roots if x * sign > 0])
        roots = [x for x in roots if x * sign < 0]
        roots += [x for x, y in curve if y == 0][:8]
        roots += [bisect(function, low, high) for (low, a), (high, b) in pairwise(curve) if a * b < 0]
    return sorted(roots)


def close(a: Real, b: Real) -> bool:
    """Tell whether two numbers agree to about 20 digits."""
    return bool(abs(a - b) <= 10**5 * _TOLERANCE * max(abs(a), abs(b)))


def lies_on(branch: Branch, system: AlgebraicSystem, point: Mapping[Expr, Expr]) -> bool:
    """Tell whether a solution of the system is on this branch."""
    numbers = Numbers({**system.values, **point}, 10**5 * _TOLERANCE)
    for symbol, meaning in branch.meanings.items():
        numbers.assign(symbol, numbers(meaning))
    for step in branch.steps:
        value = numbers(step.expr)
        if step.symbol not in numbers.given:
            numbers.assign(step.symbol, value)
        elif not close(value, numbers(step.symbol) if step.kind == "formula" else mp.zero) or (
            step.kind == "equation" and numbers(step.symbol) == 0
        ):
            return False
    return all(numbers(condition) == 0 for condition in branch.conditions)


def non_identities(
    conditions: tuple[Expr, ...], steps: Sequence[SolutionStep], system: AlgebraicSystem
) -> tuple[Expr, ...]:
    """Keep the conditions that fail somewhere near the system's values. The others are identities among the steps."""
    symbols = sorted({x for expr in (*conditions, *(step.expr for step in steps)) for x in expr.free_symbols}, key=str)
    assigned = {step.symbol for step in steps if step.kind == "formula"}
    given = (x for x in symbols if x not in assigned)
    numbers = Numbers({x: real(system.values.get(x) or 1) * (1 + mp.sin(n + 1) / 99) for n, x in enumerate(given)})
    for step in steps:
        if step.symbol in assigned:
            numbers.assign(step.symbol, numbers(step.expr))
    return tuple(condition for condition in conditions if numbers(condition) != 0)
