"""The state of an elimination along one branch: what is left to solve, and what is known not to vanish."""

from __future__ import annotations

import copy
import random
from collections.abc import Iterable

import flint

from ...symbols import Expr
from .numbers import Numbers, mp, parts
from .plain import Applied, Plain, Rational, plain
from .prepare import Atom, Polynomials
from .rewriting import rational
from .ring import Poly, PolyFactor, Ratio, Ring
from .system import Premise, SolutionStep

_PERTURBATION = flint.fmpq(1, 10**40)
_SHARED = ("ring", "premises")


class Contradiction(Exception):
    """The branch that is being followed has no solution."""


class EliminationState:
    """The equations that are left on one branch, with what is known of each generator's value and sign.

    Generators are numbered as in the ring. Each equation is a product of factors that may vanish.
    """

    def __init__(self, ring: Ring, problem: Polynomials, premises: list[Premise]) -> None:
        system, index = problem.system, ring.index
        self.ring, self.premises = ring, premises  # shared by all forks
        self._plain: dict[Expr, Plain] = {}  # with what has been learnt spelt out
        self.equations: list[tuple[PolyFactor, ...]] = []
        self.nonzero: dict[PolyFactor, None] = {}  # an ordered set
        self.conditions: list[Poly] = []
        self.ratios: list[tuple[int, Ratio]] = []  # the unknowns eliminated so far
        self.roots: list[tuple[int, PolyFactor]] = []
        self.steps: list[SolutionStep] = []
        self.named = 0  # how many coefficients have been given symbols
        self.atoms: list[Atom] = list(problem.atoms)
        outside = [atom.symbol for atom in self.atoms]
        self.unknowns = {index[x] for x in (*system.unknowns, *problem.forces, *problem.radicals, *outside)}
        self.unvalued: set[int] = set()  # solved for, but as a root, so with no one value
        self.tracked = {index[x]: ring.ratio(x) for atom in self.atoms for x in (atom.symbol, *atom.cores)}
        self.positive = {index[atom.symbol] for atom in self.atoms if parts(atom.expr)[0] in ("exp", "escape")}
        self.nonnegative = self.positive | {index[x] for x in (*system.nonnegative, *problem.radicals)}

        draw = random.Random(0)
        self._point = [flint.fmpq(draw.randrange(2**20, 2**21)) for _ in ring.gens]
        self._perturbed = list(self._point)
        self._zero: dict[PolyFactor, bool] = {}
        self.values = dict(system.values)
        for symbol, value in system.values.items():
            if symbol in index:
                self._record(index[symbol], value, inexact=False)
        for symbol, expr in problem.constants.items():
            self.learn(symbol, expr)
        for symbol, expr in problem.forces.items():
            if all(self._has_sign(poly) and poly.leading_coefficient() > 0 for poly in ring.ratio(expr) if poly):
                self.nonnegative.add(index[symbol])

    def fork(self) -> EliminationState:
        """Copy the state, so that an alternative can be followed apart from it."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items() if name not in _SHARED})
        return other

    def learn(self, symbol: Expr, expr: Expr) -> None:
        """Record that a generator equals `expr`, and its value if that has one."""
        at = self.ring.index[symbol]
        self.steps.append(SolutionStep(symbol, expr))
        self.unknowns.discard(at)
        if any(self.ring.index.get(x) in self.unvalued | self.unknowns for x in expr.free_symbols):
            self.unvalued.add(at)
            return
        value = Numbers(self.values)(expr)
        self._plain[symbol] = plain(expr, self._plain)
        if not mp.isfinite(value):
            self.premises.append(Premise(self._plain[symbol], None))
            raise Contradiction
        self.values[symbol] = rational(value)
        self._record(at, self.values[symbol], inexact=True)

    def _record(self, at: int, value: Expr, inexact: bool) -> None:
        """Keep a generator's value and sign. An `inexact` one is perturbed too, to show what rounding hides."""
        self._point[at] = flint.fmpq(value.p, value.q)
        self._perturbed[at] = self._point[at] * (1 + _PERTURBATION * (at + 1) ** 3 * inexact)
        sign = (value.p > 0) - (value.p < 0)
        self.premises.append(Premise(plain(self.ring.symbols[at], self._plain), sign, signed=True))
        if value >= 0:
            self.nonnegative.add(at)
        if value > 0:
            self.positive.add(at)

    def vanishes(self, poly: Poly) -> bool:
        """Tell whether a polynomial is 0 at the given values, to rounding, whatever the unknowns are."""
        value = poly(*self._point)
        zero = value == 0 or (
            self._perturbed != self._point and abs(value) * 10**6 < abs(poly(*self._perturbed) - value)
        )
        if len(poly) > 1:  # the signs settle a single term
            others = {at for at in self.ring.degrees(poly) if self.ring.symbols[at] not in self.values}
            # One that has unknowns and is not 0 is followed further, to its coefficients, which are then asked about.
            coefficients = [poly] if not others else [c for _, c in self.ring.collected(poly, others)] if zero else []
            self.premises += [Premise(self._spelt(one), int(not zero)) for one in coefficients]
        return bool(zero)

    def _spelt(self, poly: Poly) -> Plain:
        """Copy a polynomial as a plain expression in the system's own symbols."""
        symbols, terms = self.ring.symbols, []
        for powers, coefficient in poly.terms():
            factors = (plain(symbols[at], self._plain) for at, power in enumerate(powers) for _ in range(power))
            terms.append(Applied("Mul", (Rational(int(coefficient.p), int(coefficient.q)), *factors)))
        return Applied("Add", tuple(terms))

    def _has_sign(self, poly: Poly) -> bool:
        """Tell whether all of a polynomial's terms have one sign."""
        return self.nonnegative.issuperset(self.ring.degrees(poly)) and len({c > 0 for c in poly.coeffs()}) == 1

    def is_zero(self, factor: PolyFactor) -> bool:
        """Tell whether a factor is 0 already: at the given values, or because an unknown is its root."""
        if factor not in self._zero:
            self._zero[factor] = self.vanishes(factor.poly)
        return self._zero[factor] or any(factor is root for at, root in self.roots if at in self.unvalued)

    def may_vanish(self, factor: PolyFactor) -> bool:
        """Tell whether a factor that is not 0 already could be so at some values of the unknowns."""
        if factor in self.nonzero or not any(at in self.unknowns or at in self.unvalued for at in factor.degrees):
            return False
        if factor.one_sign and self.nonnegative.issuperset(factor.degrees):
            doubtful = {at: 0 for at in factor.degrees if at not in self.positive}
            return bool(doubtful) and not factor.poly.subs(doubtful)
        return True

    def exclude(self, factors: Iterable[PolyFactor]) -> None:
        """Record that these factors are not 0."""
        for factor in factors:
            if self.may_vanish(factor):
                self.nonzero[factor] = None
                if len(factor.poly) == 1 and self.nonnegative.issuperset(factor.degrees):
                    self.positive.update(factor.degrees)

    def require(self, poly: Poly) -> None:
        """Add the equation `poly = 0`."""
        if poly:
            factors = self.ring.factors(poly)
            zero = next((factor for factor in factors if self.is_zero(factor)), None)
            if zero is None:
                self.equations.append(tuple(factors))
            elif self.vanishes(zero.poly):
                self.conditions.append(zero.poly)

    def simplify(self) -> None:
        """Drop the factors that cannot vanish, and the equations that others imply."""
        equations: list[tuple[PolyFactor, ...]] = []
        for equation in sorted(self.equations, key=len):
            factors = tuple(filter(self.may_vanish, equation))
            if not factors:
                raise Contradiction
            # What depends on roots alone is left to the check against the original equations.
            checked_later = any(self.unknowns.isdisjoint(factor.degrees) for factor in factors)
            if not checked_later and not any(set(other) <= set(factors) for other in equations):
                equations.append(factors)
        self.equations = equations

    def eliminate(self, at: int, value: Ratio) -> None:
        """Substitute a ratio for one unknown, in the equations and in all that is known."""
        ring = self.ring
        self.unknowns.remove(at)
        self.ratios.append((at, value))

        def without(factor: PolyFactor) -> Poly:
            return ring.replace(factor.poly, at, value)[0]

        changed = [factor for factor in self.nonzero if at in factor.degrees]
        for factor in changed:
            del self.nonzero[factor]
        for poly in map(without, changed):
            if not poly:
                raise Contradiction
            self.exclude(ring.factors(poly))
        if at in self.positive:
            if not value[0]:
                raise Contradiction
            self.exclude(ring.factors(value[0]))
        if at in self.nonnegative and self._is_negative(value):
            # It can only be 0.
            self.require(value[0])
        old, self.equations = self.equations, []
        for equation in old:
            if all(at not in factor.degrees for factor in equation):
                self.equations.append(equation)
            else:
                (factor,) = equation
                self.require(without(factor))
        for symbol, (top, bottom) in self.tracked.items():
            (a, b), (c, d) = ring.replace(top, at, value), ring.replace(bottom, at, value)
            self.tracked[symbol] = ring.reduced(ring.times(a, d), ring.times(b, c))

    def _is_negative(self, ratio: Ratio) -> bool:
        top, bottom = ratio
        signed = bool(top) and self._has_sign(top) and self._has_sign(bottom)
        return signed and top.leading_coefficient() * bottom.leading_coefficient() < 0

    def sources(self, generators: Iterable[int]) -> set[int]:
        """Find the unknowns among `generators`, with those on which the atoms among them depend."""
        index = self.ring.index
        cores = {index[atom.symbol]: atom.cores for atom in self.atoms}
        found: set[int] = set()
        pending = list(generators)
        while pending:
            at = pending.pop()
            if at in self.unknowns and at not in found:
                found.add(at)
                pending += [inner for core in cores.get(at, ()) for inner in self.support(index[core])]
        return found

    def support(self, tracked: int) -> set[int]:
        """Find the unknowns in the present value of an atom or a core."""
        return {at for poly in self.tracked[tracked] for at in self.ring.degrees(poly) if at in self.unknowns}
