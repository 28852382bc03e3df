"""Writing a rational function briefly in given names: factored, with names put for its factors and within its sums."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import sympy

from schisto.dsl import hidden_name

from ...symbols import ONE, Expr
from ..algebra import parts, rebuild
from ..algebra.ring import Poly, PolyFactor, Ratio, Ring, is_rational
from ..algebra.shortening import PolyWriter
from ..algebra.system import Limits, TooLarge

LIMITS = Limits(terms=600, degree=24, bits=20_000, work=3_000_000)
_WRITTEN_OUT = 8  # terms of a factor whose length is measured, and not guessed
_DIFFERENCE = 2  # what a minus sign costs, in names


@lru_cache(maxsize=1 << 14)
def length(expr: Expr) -> int:
    """Measure how hard an expression is to read: its names and numbers, and more for each difference but `1 - p`."""
    if expr.is_Rational and abs(expr.p * expr.q) > 10:
        return 3  # it has come out of a parameter's definition, whose name would say more
    return _DIFFERENCE * _subtracts(expr) + (sum(length(inner) for inner in parts(expr)[1] if inner != -1) or 1)


@lru_cache(maxsize=1 << 14)
def has_difference(expr: Expr) -> bool:
    """Tell whether an expression subtracts anywhere, other than in `1 - p` or `R0 - 1`."""
    return _subtracts(expr) or any(map(has_difference, parts(expr)[1]))


def _subtracts(expr: Expr) -> bool:
    return bool(expr.is_Add and any(map(is_negative, expr.args)) and not {ONE, -ONE} & set(expr.args))


def is_negative(term: Expr) -> bool:
    """Tell whether a product is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0].is_negative)


def is_difference(total: Expr) -> bool:
    """Tell whether a sum has terms of both signs."""
    return len(set(map(is_negative, total.args))) > 1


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
        ratios = ((name, *self.ratio(name)) for name in names)
        present = self.degrees(poly).keys()
        sums = [(x, top) for x, top, bottom in ratios if bottom.is_one() and self.degrees(top).keys() <= present]
        return in_named_sums(self, [poly], [(self._generator(x), top) for x, top in sums if len(top) > 1])[0]

    def tidied(self, expr: Expr) -> Expr:
        """Write out each small difference that a change of variables has left, such as `k - mu` for `sigma`."""
        if expr.is_Atom:
            return expr
        expr = rebuild(expr, [self.tidied(operand) for operand in parts(expr)[1]])
        names = sympy.Add(*(term for term in expr.args if expr.is_Add and length(term) == 1))
        if names.is_Add and is_difference(names):
            return expr - names + min(names, PolyWriter(self)(self.ratio(names)), key=length)
        return expr


def in_named_sums(ring: Ring, polys: Sequence[Poly], sums: Sequence[tuple[Poly, Poly]]) -> Sequence[Poly]:
    """Change variables while that saves terms: with the name `k` for `sigma + mu`, `sigma` may become `k - mu`.

    `sums` pairs generators with what they stand for. Such a change loses no identity and no factor.
    """

    def terms(each: Sequence[Poly]) -> int:
        return sum(len(one) + min(sum(c < 0 for c in one.coeffs()), sum(c > 0 for c in one.coeffs())) for one in each)

    def changed(each: Iterable[Poly], at: int, value: Poly) -> list[Poly]:
        return [ring.replace(one, at, (value, ring.one))[0] for one in each]

    left = [name - total for name, total in sums]
    names = {at for name, _ in sums for at in ring.degrees(name)}
    while options := [
        (changed(polys, at, value), n, at, value)
        for n, zero in enumerate(left)
        for at in ring.degrees(zero).keys() - names
        if (slope := zero.derivative(at)).is_constant()
        for value in [ring.gens[at] - zero / slope.leading_coefficient()]
    ]:
        best, n, at, value = min(options, key=lambda option: terms(option[0]))
        if terms(best) >= terms(polys):
            break
        polys, left = best, changed(left[:n] + left[n + 1 :], at, value)
    return polys
