"""Elimination along the one branch on which a known solution lies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import flint

from ...symbols import Expr
from ..algebra import Numbers, fraction, leaves
from ..algebra.ring import Poly, PolyFactor, Ratio, Ring
from ..algebra.shortening import PolyWriter
from ..expansion import NumbersOnly
from .forms import LIMITS, in_named_sums


class Elimination(NamedTuple):
    """Some unknowns as `roots` of polynomials, by coefficients from the constant up, and the others in terms of those.

    Each polynomial may read the roots before it. An unknown that is in neither is free.
    """

    roots: Mapping[Expr, Sequence[Expr]]
    others: Mapping[Expr, Expr]


def eliminate_at(
    equations: Sequence[Expr],
    unknowns: Sequence[Expr],
    numbers: Numbers,
    sums: Mapping[Expr, Expr],
    last: tuple[Expr, int] | None = None,
) -> Elimination:
    """Eliminate unknowns that occur linearly, keeping of each equation the factor that is 0 at `numbers`.

    The names of `sums` of parameters are used where they keep the polynomials small. `last` is an
    unknown to be left as a root, with the position of the equation to be left for it. It raises
    `NumbersOnly` where the equations are not rational or none is linear, and `TooLarge`.
    """
    if any(leaf.free_symbols & set(unknowns) for leaf in leaves(equations) if not leaf.is_Symbol):
        raise NumbersOnly
    ring = _RingAt(list(dict.fromkeys([*unknowns, *sums, *leaves([*equations, *sums.values()])])), numbers)
    left, kept = set(range(len(unknowns))), unknowns.index(last[0]) if last else None
    named = [(ring.ratio(x)[0], ring.ratio(total)[0]) for x, total in sums.items()]
    polys = in_named_sums(ring, [ring.ratio(e)[0] for e in equations], named)
    pending = [(bool(last and at == last[1]), poly) for at, poly in enumerate(polys)]
    roots: dict[int, Poly] = {}
    others: dict[int, Ratio] = {}

    def options(is_last: bool, factor: PolyFactor) -> list[tuple[bool, int, int, int, bool]]:
        own = left & factor.degrees.keys()
        linear = (
            at for at in own - {kept} if factor.degrees[at] == 1 and not ring.vanishes(factor.poly.derivative(at))
        )
        found = [(is_last, len(own - {kept}), len(factor.poly), at, True) for at in linear]
        return found or [(own == {kept}, 1, len(factor.poly), at, False) for at in own if len(own) == 1]

    while factors := [
        (is_last, f) for is_last, poly in pending if (f := ring.root_factor(poly)) and left & f.degrees.keys()
    ]:
        ranked = [(option, n) for n, pair in enumerate(factors) for option in options(*pair)]
        if not ranked:
            raise NumbersOnly
        # The last unknown is taken only once no other can be eliminated.
        (*_, at, is_linear), n = min(ranked, key=lambda pair: (pair[0][3] == kept, pair))
        poly, pending = factors.pop(n)[1].poly, [(is_last, factor.poly) for is_last, factor in factors]
        left.remove(at)
        if not is_linear:
            roots[at] = poly
            continue
        value = -poly.subs({at: 0}), poly.derivative(at)
        pending = [(is_last, ring.replace(one, at, value)[0]) for is_last, one in pending]
        others = {x: ring.substituted(ratio, at, value) for x, ratio in others.items()} | {at: value}
    write, symbols = PolyWriter(ring), ring.symbols
    return Elimination(
        {symbols[at]: [write((c, ring.one)) for c in ring.coefficients(poly, at)] for at, poly in roots.items()},
        {symbols[at]: write(ratio) for at, ratio in others.items()},
    )


class _RingAt(Ring):
    """A ring whose generators have values of 60 digits, so that it can tell which polynomials are 0 there."""

    def __init__(self, symbols: Sequence[Expr], numbers: Numbers) -> None:
        super().__init__(symbols, LIMITS)
        self._point = [flint.fmpq(*fraction(numbers(symbol)).as_integer_ratio()) for symbol in symbols]
        self._beside = [x * (1 + flint.fmpq((at + 1) ** 3, 10**20)) for at, x in enumerate(self._point)]
        self._vanishing: dict[PolyFactor, bool] = {}

    def vanishes(self, poly: Poly) -> bool:
        """Tell whether a polynomial is 0 at the point, to rounding."""
        return bool(10**6 * abs(poly(*self._point)) <= abs(poly(*self._beside)) or not poly(*self._point))

    def root_factor(self, poly: Poly) -> PolyFactor | None:
        """Find the factor of an equation that is 0 at the point, or None if it is 0 everywhere."""
        for factor in self.factors(poly):
            if factor not in self._vanishing:
                self._vanishing[factor] = self.vanishes(factor.poly)
            if self._vanishing[factor]:
                return factor
        if poly:
            raise NumbersOnly
        return None

    def substituted(self, ratio: Ratio, at: int, value: Ratio) -> Ratio:
        """Put a ratio in place of one generator of another."""
        if not any(poly.degrees()[at] > 0 for poly in ratio):
            return ratio
        (a, b), (c, d) = (self.replace(poly, at, value) for poly in ratio)
        b, d = self.reduced(b, d)
        return self.reduced(self.times(a, d), self.times(b, c))
