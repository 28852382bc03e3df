"""Writing a rational function briefly in given names: factored, with names put for its factors and within its sums."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache

import sympy

from schisto.dsl import hidden_name

from ...symbols import ONE, Expr
from ..algebra import parts
from ..algebra.ring import Poly, PolyFactor, Ratio, Ring, is_rational
from ..algebra.shortening import PolyWriter
from ..algebra.system import Limits, TooLarge

LIMITS = Limits(terms=600, degree=24, bits=20_000, work=3_000_000)
_WRITTEN_OUT = 8  # terms of a factor whose length is measured, and not guessed
_DIFFERENCE = 2  # what a minus sign costs, in names


@lru_cache(maxsize=1 << 14)
def length(expr: Expr) -> int:
    """Measure how hard an expression is to read: its names and numbers, and more for each difference but `1 - p`."""
    own = _DIFFERENCE * (expr.is_Add and _is_difference(expr) and not {ONE, -ONE} & set(expr.args))
    return int(own + (sum(length(inner) for inner in parts(expr)[1] if inner != -1) or 1))


def _is_difference(total: Expr) -> bool:
    return len({term.as_coeff_Mul()[0] < 0 for term in total.args}) > 1


class Forms(Ring):
    """Factorises expressions, after writing out each name for which `meaning` gives an expression.

    Every other symbol, and whatever is not rational, takes one of the ring's `room` generators when it is first met.
    """

    def __init__(self, room: int, meaning: Callable[[Expr], Expr | None], named: Callable[[Expr], Expr]) -> None:
        """`named` puts names in place of the parts of an expression that they equal."""
        super().__init__([sympy.Symbol(hidden_name(n, of="spare")) for n in range(room)], LIMITS)
        self.index, self.ratios = {}, {}
        self._meaning, self._named = meaning, named
        self._sums: dict[PolyFactor, Expr] = {}
        self._powers: dict[Expr, tuple[Expr, Counter[PolyFactor]]] = {}

    def _convert(self, expr: Expr) -> Ratio:
        if (meaning := self._meaning(expr)) is not None:
            return self.ratio(meaning)
        return (self._generator(expr), self.one) if expr.is_Symbol or not is_rational(expr) else super()._convert(expr)

    def _generator(self, leaf: Expr) -> Poly:
        if leaf not in self.index:
            if len(self.index) == len(self.symbols):
                raise TooLarge
            self.symbols[len(self.index)] = leaf
            self.index[leaf] = len(self.index)
        return self.gens[self.index[leaf]]

    def powers(self, expr: Expr) -> tuple[Expr, Counter[PolyFactor]]:
        """Factorise an expression into a number, and the exponent of each irreducible polynomial."""
        if expr not in self._powers:
            (a, above), (b, below) = map(self.factor, self.ratio(expr))
            exponents = Counter(dict(above) | {factor: -count for factor, count in below})
            self._powers[expr] = sympy.Rational(int((a / b).p), int((a / b).q)), exponents
        return self._powers[expr]

    def product(self, expr: Expr, phrases: Mapping[Expr, float], longest: int) -> Expr:
        """Write `expr` as a product, dividing out those of the `phrases` that make it shorter by more than their price.

        It raises `TooLarge` once it is plain that the result would be far longer than `longest`.
        """
        number, powers = self.powers(expr)
        known = {}
        for phrase in filter(lambda phrase: self._meaning(phrase) is not None, phrases):
            with suppress(TooLarge, ZeroDivisionError):
                known[phrase] = self.powers(phrase)
        names = [phrase for phrase in known if phrase.is_Symbol]

        def weight(exponents: Mapping[PolyFactor, int]) -> float:
            return sum(self._weight(factor, names) + (abs(n) > 1) / 2 for factor, n in exponents.items() if n)

        def without(phrase: Expr, sign: int) -> Counter[PolyFactor]:
            rest = powers.copy()
            rest.subtract({factor: sign * n for factor, n in known[phrase][1].items()})
            return rest

        taken = ONE
        while options := [
            (p, s) for p in known for s in (1, -1) if any(s * n * powers[f] > 0 for f, n in known[p][1].items())
        ]:
            phrase, sign = min(options, key=lambda option: weight(without(*option)) + phrases[option[0]])
            if weight(without(phrase, sign)) + phrases[phrase] >= weight(powers):
                break
            powers, number, taken = without(phrase, sign), number / known[phrase][0] ** sign, taken * phrase**sign
        if sum(len(factor.poly) for factor, n in powers.items() if n) > 12 * longest:
            raise TooLarge
        return sympy.Mul(number, taken, *(self._sum(factor, names) ** n for factor, n in powers.items() if n))

    def _weight(self, factor: PolyFactor, names: Iterable[Expr]) -> int:
        terms = len(factor.poly)
        return 1 if terms == 1 else length(self._sum(factor, names)) if terms <= _WRITTEN_OUT else 2 * terms

    def _sum(self, factor: PolyFactor, names: Iterable[Expr]) -> Expr:
        """Write an irreducible polynomial, with or without names for sums, whichever is shorter."""
        if factor not in self._sums:
            polys = [factor.poly, self._with_names(factor.poly, names)] if len(factor.poly) > 2 else [factor.poly]
            write = PolyWriter(self, effort=100)
            forms = (write((poly, self.one)) for at, poly in enumerate(polys) if not at or poly != polys[0])
            self._sums[factor] = min(map(self._named, forms), key=length)
        return self._named(self._sums[factor])

    def _with_names(self, poly: Poly, names: Iterable[Expr]) -> Poly:
        """Change variables while that saves terms: with `k = sigma + mu`, `sigma` may be written as `k - mu`."""
        sums = [(name, top) for name in names for top, bottom in [self.ratio(name)] if bottom.is_one() and len(top) > 1]

        def terms(one: Poly) -> int:
            return int(len(one) + min(sum(c < 0 for c in one.coeffs()), sum(c > 0 for c in one.coeffs())))

        while True:
            options, present = [poly], self.degrees(poly).keys()
            for name, total in sums:
                for at in self.degrees(total) if self.degrees(total).keys() <= present else ():
                    if (slope := total.derivative(at)).is_constant():
                        rest = self.gens[at] + (self._generator(name) - total) / slope.leading_coefficient()
                        options.append(self.replace(poly, at, (rest, self.one))[0])
            if (best := min(options, key=terms)) is poly:
                return poly
            poly = best
