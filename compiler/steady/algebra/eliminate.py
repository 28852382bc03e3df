"""Elimination: factor, branch, and remove one unknown that occurs linearly, until only roots are left."""

from __future__ import annotations

from collections import Counter
from graphlib import TopologicalSorter
from typing import Any

import sympy

from schisto.dsl import hidden_name

from ...symbols import Expr
from .elimination_state import Contradiction, EliminationState
from .points import non_identities
from .prepare import Atom, Polynomials, cases
from .rewriting import substitute
from .ring import Poly, PolyFactor, Ratio, Ring, leaves
from .shortening import PolyWriter
from .system import AlgebraicSystem, Branch, EliminationResult, Limits, Premise, SolutionStep, TooLarge


class _Stuck(Exception):
    """Several equations are left that mix unknowns with functions of them."""


def eliminate(system: AlgebraicSystem, limits: Limits, naming: bool = False) -> EliminationResult:
    """Split a system into branches that hold every solution. They may hold other points, which only numbers can tell.

    `naming` gives symbols to long coefficients as they arise. That keeps the work small, but may hide a factor.
    """
    premises: list[Premise] = []
    some, all_cases = cases(system, premises)
    branches: list[Branch] = []
    stuck, outgrew, work = not all_cases, False, 0
    for case in some:
        if work > limits.work:
            break
        search = _Eliminator(Polynomials(case), limits, work, naming)
        branches += search.run()
        premises += search.premises
        stuck, outgrew, work = stuck or search.stuck, outgrew or search.outgrew, search.ring.work
    return EliminationResult(tuple(branches), stuck, outgrew or work > limits.work, tuple(premises))


class _Eliminator:
    """Eliminates the unknowns of one polynomial system, following each alternative in `pending` in turn."""

    def __init__(self, problem: Polynomials, limits: Limits, work: int, naming: bool) -> None:
        self.problem = problem
        most_names = 4 * len(problem.equations) + 40 if naming else 0
        self.spare = [sympy.Symbol(hidden_name(n + 1, of="a")) for n in range(most_names)]
        new = [*problem.meanings, *self.spare, *(atom.known for atom in problem.atoms)]
        self.ring = Ring(list(dict.fromkeys([*problem.system.unknowns, *new, *leaves(problem.equations)])), limits)
        self.ring.work = work
        self.write = PolyWriter(self.ring)
        self.forces = {self.ring.index[x] for x in (*problem.forces, *problem.radicals)}
        self.radicals = {self.ring.index[x] for x in problem.radicals}
        self.late = {self.ring.index[x] for x in problem.system.late}
        self.coefficients: dict[tuple[PolyFactor, int], tuple[Poly, list[PolyFactor]]] = {}
        self.short: set[PolyFactor] = set()  # whose coefficients need no names
        self.pending: list[EliminationState | None] = [None]
        self.premises: list[Premise] = []
        self.stuck = self.outgrew = False

    def run(self) -> list[Branch]:
        """Follow every alternative to its end, while the work allows, and give the branches that result."""
        branches = []
        while self.pending and self.ring.work <= self.ring.limits.work:
            try:
                state = self.pending.pop() or self._start()
                while self._advance(state):
                    self.ring.spend(1000 + len(self.ring.gens) * len(state.equations))
                branches.append(self._branch(state))
            except (Contradiction, ZeroDivisionError):
                pass
            except _Stuck:
                self.stuck = True
            except TooLarge:
                self.outgrew = True
        return branches

    def _start(self) -> EliminationState:
        """Make the first state: each equation's numerator is 0, and its denominator is not."""
        state = EliminationState(self.ring, self.problem, self.premises)
        for top, bottom in map(self.ring.ratio, self.problem.equations):
            state.exclude(self.ring.factors(bottom))
            state.require(top)
        return state

    def _advance(self, state: EliminationState) -> bool:
        """Take one step of the elimination, and leave any alternatives pending. Give False if none is left."""
        state.simplify()
        if any(self._settle(state, atom) for atom in state.atoms):
            return True
        if not state.equations:
            return False
        products = [equation for equation in state.equations if len(equation) > 1]
        if products:
            self._split(state, min(products, key=lambda equation: sum(len(factor.poly) for factor in equation)))
            return True
        factors = sorted((factor for (factor,) in state.equations), key=lambda factor: len(factor.poly))
        outside = {self.ring.index[atom.symbol] for atom in state.atoms}
        if any(self._split_sum(state, factor) or self._name_coefficients(state, factor) for factor in factors):
            return True
        for factor in factors:
            (at, *others) = state.unknowns.intersection(factor.degrees)
            if not others and at not in outside:
                if factor.degrees[at] > 1 or not self._pivot(state, [(factor, at)]):
                    self._take_root(state, factor, at)
                return True
        linear = [(f, at) for f in factors for at, degree in f.degrees.items() if degree == 1 and at in state.unknowns]
        inverted = [
            (f, at) for f, at in linear if state.unknowns & set(f.degrees) <= outside and self._undoes(state, at)
        ]
        alone = [(f, at) for f, at in inverted if len(state.unknowns.intersection(f.degrees)) == 1]
        inside = {f: state.sources(outside.intersection(f.degrees)) for f in factors}
        return (
            self._pivot(state, alone)
            or self._pivot(state, [(f, at) for f, at in linear if at not in inside[f]])
            or any(self._take_equation(state, factor, outside) for factor in factors if inside[factor])
            or self._pivot(state, inverted)
            or self._take_resultants(state, factors, set().union(*inside.values()))
        )

    def _split(self, state: EliminationState, product: tuple[PolyFactor, ...]) -> None:
        """Set the simplest factor of a product to 0, and leave pending the case that it is not."""
        first = min(product, key=lambda factor: len(factor.poly))
        other = state.fork()
        other.exclude([first])
        self.pending.append(other)
        state.equations.append((first,))

    def _split_sum(self, state: EliminationState, factor: PolyFactor) -> bool:
        """Set each term of a sum to 0, if none of them can be negative. Say whether that was done."""
        if not (factor.one_sign and len(factor.poly) > 1 and state.nonnegative.issuperset(factor.degrees)):
            return False
        terms = [self.ring.term(powers) for powers in factor.poly.monoms()]
        if any(map(state.vanishes, terms)):
            return False
        state.equations.remove((factor,))
        for term in terms:
            state.require(term)
        return True

    def _name_coefficients(self, state: EliminationState, factor: PolyFactor) -> bool:
        """Give each long coefficient of an equation a symbol: soon if it is linear, as no factor is lost."""
        ring = self.ring
        if not self.spare or len(factor.poly) < 8 or factor in self.short or state.unvalued & factor.degrees.keys():
            return False
        terms = ring.collected(factor.poly, state.unknowns.intersection(factor.degrees))
        linear = all(monomial.total_degree() <= 1 for monomial, _ in terms)
        spare = self.spare[state.named :]
        if len(factor.poly) < len(terms) + (4 if linear else 80):
            self.short.add(factor)
            return False
        # Ratios, so that their values stay within the range of floats.
        scale = min((c for _, c in terms if not state.vanishes(c)), key=len)
        ratios = [(monomial, ring.reduced(coefficient, scale)) for monomial, coefficient in terms]
        long = [len(top) > 1 or not bottom.is_one() for _, (top, bottom) in ratios]
        if sum(long) > len(spare):
            return False
        poly = 0 * ring.one
        for (monomial, ratio), is_long in zip(ratios, long, strict=True):
            if is_long:
                symbol, state.named = spare.pop(0), state.named + 1
                state.learn(symbol, self.write(ratio))
            poly += monomial * (ring.ratio(symbol) if is_long else ratio)[0]
        state.equations.remove((factor,))
        state.require(poly)
        return True

    def _pivot(self, state: EliminationState, candidates: list[tuple[PolyFactor, int]]) -> bool:
        """Eliminate the cheapest of these unknowns by its equation, which is linear in it. Say whether one was."""
        ring = self.ring
        options: list[tuple[Any, ...]] = []
        for factor, at in sorted(candidates, key=lambda candidate: candidate[1] in self.forces):
            if at in self.forces and options and options[0][1] not in self.forces:
                break
            if (factor, at) not in self.coefficients:
                self.coefficients[factor, at] = (coefficient := factor.poly.derivative(at)), ring.factors(coefficient)
            coefficient, divisors = self.coefficients[factor, at]
            if not any(map(state.is_zero, divisors)):
                doubtful = [x for x in divisors if state.may_vanish(x) and not state.unknowns.isdisjoint(x.degrees)]
                options.append((factor, at, coefficient, divisors, doubtful))
        if not options:
            return False

        uses: Counter[int] = Counter()
        for (other,) in state.equations:
            uses.update(other.degrees)

        def cost(option: tuple[Any, ...]) -> tuple[int, ...]:
            factor, at, coefficient, divisors, doubtful = option
            varying = any(not state.unknowns.isdisjoint(x.degrees) for x in divisors)
            growth = (uses[at] - 1) * (len(factor.poly) - 2 + len(coefficient) - 1)
            is_needed_later = at in self.radicals or at in state.tracked
            return at in self.forces, is_needed_later, bool(doubtful), at in self.late, varying, growth, at

        factor, at, coefficient, _, doubtful = min(options, key=cost)
        rest = factor.poly.subs({at: 0})
        state.equations.remove((factor,))
        for divisor in doubtful:
            aside = state.fork()
            aside.equations.append((divisor,))
            aside.require(rest)
            self.pending.insert(0, aside)  # such branches are mostly empty, so they come last
            state.exclude([divisor])
        state.eliminate(at, (-rest, coefficient))
        return True

    def _take_root(self, state: EliminationState, factor: PolyFactor, at: int) -> None:
        """Leave an unknown as a root of a polynomial that has no other."""
        state.roots.append((at, factor))
        state.unknowns.remove(at)
        state.unvalued.add(at)
        state.equations = [(other,) for (other,) in state.equations if other is not factor]

    def _take_resultants(self, state: EliminationState, factors: list[PolyFactor], barred: set[int]) -> bool:
        """Leave one unknown as a root of one equation, and remove it from the others by resultants."""
        options = [(f, at) for f in factors for at in f.degrees if at in state.unknowns and at not in barred]
        options = [(f, at) for f, at in options if not any(at in state.support(core) for core in state.tracked)]
        if not options:
            raise _Stuck
        factor, at = min(options, key=lambda pair: (pair[0].degrees[pair[1]], len(pair[0].poly)))
        others = [other for other in factors if at in other.degrees and other is not factor]
        state.equations = [(other,) for other in factors if at not in other.degrees]
        state.nonzero = {other: None for other in state.nonzero if at not in other.degrees}
        state.roots.append((at, factor))
        state.unknowns.remove(at)
        for other in others:
            state.require(self.ring.resultant(factor, other, at))
        return True

    def _take_equation(self, state: EliminationState, factor: PolyFactor, outside: set[int]) -> bool:
        """Leave an unknown as a root of an equation in it and functions of it. The root 0 is a branch apart."""
        sources = state.sources(factor.degrees)
        if len(sources - outside) != 1:
            return False
        (at,) = sources - outside
        zero = state.fork()
        zero.require(self.ring.gens[at])
        self.pending.append(zero)
        expr = self.write((factor.poly, self.ring.one))
        for _ in state.atoms:
            expr = expr.xreplace({atom.symbol: self._applied(state, atom) for atom in state.atoms})
        state.equations.remove((factor,))
        state.steps.append(SolutionStep(self.ring.symbols[at], expr, "equation"))
        state.unknowns.remove(at)
        state.unvalued.add(at)
        return True

    def _applied(self, state: EliminationState, atom: Atom) -> Expr:
        """Write an atom's function at the present values of its cores."""
        return substitute(atom.expr, {core: self.write(state.tracked[self.ring.index[core]]) for core in atom.cores})

    def _undoes(self, state: EliminationState, at: int) -> bool:
        """Tell whether a generator is an atom whose function can be inverted."""
        return any(
            atom.symbol == self.ring.symbols[at] and atom.inverse(atom.known) is not None for atom in state.atoms
        )

    def _settle(self, state: EliminationState, atom: Atom) -> bool:
        """Resolve an atom whose arguments are known, or whose value is known and can be inverted. Say if it was."""
        ring = self.ring
        if not any(state.support(ring.index[core]) for core in atom.cores):
            side, value = atom.symbol, self._applied(state, atom)
        elif not state.support(ring.index[atom.symbol]):
            side, value = atom.cores[0], atom.inverse(self.write(state.tracked[ring.index[atom.symbol]]))
        else:
            return False
        state.atoms.remove(atom)
        if value.is_Rational:
            known: Ratio = ring.ratio(value)
        else:
            state.learn(atom.known, value)
            known = ring.ratio(atom.known)
        top, bottom = state.tracked[ring.index[side]]
        state.require(top * known[1] - known[0] * bottom)
        return True

    def _branch(self, state: EliminationState) -> Branch:
        """Write a finished state as a branch, with its steps in the order of evaluation."""
        ring = self.ring
        if any(ring.index[atom.symbol] not in state.unknowns for atom in state.atoms):
            raise _Stuck
        ring.spend(1000 * len(state.ratios))
        steps = [*state.steps, *(SolutionStep(atom.symbol, self._applied(state, atom)) for atom in state.atoms)]
        steps += [SolutionStep(ring.symbols[at], self.write(value)) for at, value in state.ratios]
        for at, factor in state.roots:
            coefficients = [self.write((c, ring.one)) for c in ring.coefficients(factor.poly, at)]
            x = ring.symbols[at]
            steps.append(SolutionStep(x, sympy.Add(*(c * x**n for n, c in enumerate(coefficients))), "polynomial"))
        by_symbol = {step.symbol: step for step in steps}
        reads = {x: sorted(step.expr.free_symbols & by_symbol.keys() - {x}, key=str) for x, step in by_symbol.items()}
        ordered = tuple(by_symbol[x] for x in TopologicalSorter(reads).static_order())
        free = tuple(ring.symbols[at] for at in sorted(state.unknowns) if ring.symbols[at] not in by_symbol)
        conditions = tuple(dict.fromkeys(self.write((poly, ring.one)) for poly in state.conditions))
        if state.named:
            conditions = non_identities(conditions, state.steps, self.problem.system)
        return Branch(ordered, free, conditions, self.problem.meanings)
