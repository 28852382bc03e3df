"""Deriving an equilibrium as an author would: one polynomial in the force of infection, and each size from that."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, permutations
from typing import NamedTuple

import sympy

from schisto.dsl import hidden_name

from ...symbols import ONE, ZERO, Expr, Op
from ..algebra import CHOICES, Numbers, close, substitute
from ..algebra.system import TooLarge
from ..expansion import NumbersOnly
from .elimination import Elimination, eliminate_at
from .forms import is_difference, is_negative, length
from .named import NamedModel, terms_of
from .notation import Notation, Role, with_suffix
from .roots import define_root, root_formula
from .routes import Strain

_MOST_TRIED = 4  # unknowns as the one that is left for the polynomial
_MOST_WRITTEN = 5  # ways to define the next unknown
_DETOUR, _MAY_VANISH = 3, 8  # penalties, in names and numbers; the second is for a difference in a denominator


class Polynomial(NamedTuple):
    """The coefficients of the polynomial in a measure of infection, from the constant up.

    The constant is a positive multiple of 1 less the number of the `strain`, unless that is None.
    """

    coefficients: Sequence[Expr]
    strain: Strain | None


class Balance:
    """The equations of one equilibrium, with the empty cells left out and with symbols for groups and for `forces`.

    `totals` gives the value of each conserved sum of cells. The other `groups` are unknowns, as the forces are.
    """

    def __init__(
        self, named: NamedModel, notation: Notation, state: Mapping[Expr, Expr], totals: Mapping[Expr, Expr]
    ) -> None:
        self.notation, self.infected = notation, [x for x in named.dynamics.infected if state[x] != 0]
        self.cells = [x for x in named.changes if state[x] != 0]
        self.numbers = Numbers({**notation.numbers.given, **{x: state[x] for x in self.cells}})
        self._empty = {x: ZERO for x in named.changes if state[x] == 0}
        sums = {self._present(members): x for x, members in reversed(named.groups.items())}
        self._sums = {
            members: x
            for members, x in (sums | {self._present(s): x for s, x in totals.items()}).items()
            if members.is_Add
        }
        self._moving = {*self.cells, *named.groups}
        changes = {x: self._terms(named.changes[x]) for x in self.cells}
        self.forces: dict[Expr, Expr] = {}
        for cell in sorted(self.cells, key=self.infected.__contains__):
            changes = self._with_forces(cell, changes, named.lets)
        used = sympy.Tuple(*(t for terms in changes.values() for t in terms), *self.forces.values()).free_symbols
        groups = {x: members for members, x in self._sums.items() if x in used and x in named.groups}

        # Where a rate of leaving saturates, the polynomial is simplest in the size that saturates it.
        below = sympy.Tuple(*(sympy.denom(term) for terms in changes.values() for term in terms)).free_symbols
        self.saturating = [x for x in self.infected if x in below]
        self.equations: dict[Expr, list[Expr]] = dict(changes)
        for x, meaning in (self.forces | groups).items():
            top, bottom = sympy.fraction(meaning)
            self.equations[x] = [*terms_of(x * bottom, self._moving), *terms_of(-top, self._moving)]
        self.unknowns = list(self.equations)
        for x, members in groups.items():
            # A group's own balance often has just one or two other unknowns.
            first, *others = members.args
            total = sympy.Add(*(term for cell in members.args for term in changes[cell]))
            total = sympy.expand_mul(total.xreplace({first: x - sympy.Add(*others)}))
            self.equations[sympy.Symbol(hidden_name("balance", of=x))] = list(sympy.Add.make_args(total))
        for members, total in totals.items():
            self.equations[sympy.Symbol(hidden_name(members))] = [*sympy.Add.make_args(self._present(members)), -total]
        for x, meaning in (groups | self.forces).items():
            self.numbers.assign(x, self.numbers(meaning))

    def _present(self, expr: Expr) -> Expr:
        """Leave out the empty cells, and of each `if`, `min` or `max` of the state keep the side that acts."""
        expr = substitute(expr, dict(self._empty))
        kinks = (x for x in expr.atoms(Op) if x.name in CHOICES and x.free_symbols & set(self.cells))
        kink = min(kinks, key=str, default=None)
        return expr if kink is None else self._present(expr.xreplace({kink: kink.operands[self.numbers.acting(kink)]}))

    def _needs_infection(self, rate: Expr) -> bool:
        return bool(substitute(rate, dict.fromkeys(self.infected, ZERO)) == 0)

    def _terms(self, change: Expr) -> list[Expr]:
        return terms_of(self._present(change).xreplace(self._sums), self._moving, self._needs_infection)

    def _with_forces(
        self, cell: Expr, changes: Mapping[Expr, list[Expr]], lets: Mapping[Expr, Expr]
    ) -> dict[Expr, list[Expr]]:
        """Name each rate at which infection drains a cell, and put that name into every term that has the rate."""
        scales: dict[Expr, Expr] = {}
        for term in changes[cell]:
            scale, rate = (-term / cell).as_independent(*self._moving, as_Add=False)
            if cell in sympy.Mul.make_args(term) and is_negative(term) and self._needs_infection(rate):
                scales[rate] = scales.get(rate, ZERO) + scale
        changes = dict(changes)
        for rate, scale in scales.items():
            own = (
                (x, self._present(e).xreplace(self._sums).as_independent(*self._moving, as_Add=False))
                for x, e in lets.items()
            )
            force, scale = next(((x, s) for x, (s, r) in own if r == rate), (None, self.notation.shortest(scale)))
            force = force or self.notation.fresh(f"lambda_{cell}")
            self.forces[force] = scale * rate

            def renamed(term: Expr, rate: Expr = rate, value: Expr = force / scale) -> Expr:
                carrier = (term / rate).as_independent(*self._moving, as_Add=False)[1]
                return term / rate * value if carrier in self.cells else term

            changes = {x: list(map(renamed, terms)) for x, terms in changes.items()}
        return changes

    def eliminations(self) -> Iterator[tuple[Elimination, Expr | None]]:
        """Yield eliminations that leave one measure of infection each, with that measure. The likeliest come first."""
        notation = self.notation
        sums = [x for x, one in notation.definitions.items() if one.role in ("exit", "let") and one.expr.is_Add]

        spelt = notation.in_parameters
        equations = [spelt(sympy.Add(*terms)) for terms in self.equations.values()]
        names = {x: spelt(x) for x in sums if spelt(x).is_polynomial()}
        measures = dict.fromkeys([*self.saturating, *self.forces, *reversed(self.infected)])
        for measure in list(measures)[:_MOST_TRIED] or [None]:
            last = None if measure is None else (measure, self.unknowns.index(measure))
            with suppress(NumbersOnly, TooLarge, ZeroDivisionError):
                yield eliminate_at(equations, self.unknowns, self.numbers, names, last), measure


class Sizes:
    """Defines the unknowns of an elimination in a notation: first its roots, and then each of the others in turn.

    `names` has what stands for each unknown that is not free. By default that is its own symbol.
    """

    def __init__(self, balance: Balance, notation: Notation, strains: Sequence[Strain] = ()) -> None:
        """A polynomial's constant may show the reproduction number of one of the `strains`."""
        self.balance, self.notation, self._strains = balance, notation, strains
        self.names: dict[Expr, Expr] = {}
        self.polynomial: Polynomial | None = None
        self._measure: Expr | None = None

    def define(self, elimination: Elimination, measure: Expr | None = None) -> None:
        """Define every unknown that the elimination fixes. It raises `NumbersOnly` if one misses its number."""
        self._measure = measure
        for x, coefficients in elimination.roots.items():
            self._define_root(x, [c.xreplace(self.names) for c in coefficients], is_measure=x == measure)
        unknowns = set(self.balance.unknowns)
        left = {x: elimination.others[x] for x in self.balance.unknowns if x in elimination.others}
        left = {x: expr for x, expr in left.items() if expr.free_symbols & unknowns <= self.names.keys()}
        while left:
            x, formula = self._next(left)
            self._define(x, formula)
            del left[x]

    def _next(self, left: Mapping[Expr, Expr]) -> tuple[Expr, Expr]:
        """Choose the unknown to define next, and its formula: by its own equation, any one or two, or from `left`."""
        unknowns = [x for x in self.balance.unknowns if x not in self.names]
        linear = {x: row for x, terms in self.balance.equations.items() if (row := _linear(terms, unknowns))}

        def solved(*names: Expr) -> Iterator[tuple[int, Expr, Expr, Expr]]:
            """Solve one equation in one unknown, or two in two: give a penalty, the unknown, and a ratio."""
            own = [x for x in unknowns if any(x in linear[name] for name in names)]
            first, second = linear[names[0]], linear[names[1]] if names[1:] else {None: ONE}
            for x, y in permutations(own) if len(own) == len(names) == 2 else [(*own, None)] * (len(own) == len(names)):
                (a, e, c), (b, f, d) = ([row.get(key, ZERO) for key in (x, y, ONE)] for row in (first, second))
                if x in left and self.balance.numbers(a * f - b * e) != 0:
                    # The equation that gave the polynomial gives the sizes only by a detour.
                    yield _DETOUR * (self._measure in names), x, d * e - c * f, a * f - b * e

        def written(penalty: int, x: Expr, top: Expr, bottom: Expr) -> tuple[int, Expr, Expr]:
            top, bottom = (self.notation.shortest(side.xreplace(self.names)) for side in (top, bottom))
            formula = self.notation.shortest(top / bottom)
            differences = sum(x.is_Add and is_difference(x) for x in sympy.Mul.make_args(sympy.denom(formula)))
            return penalty + length(formula) + _MAY_VANISH * differences, x, formula

        options = [one for name in linear for one in solved(name)]
        if (ready := next((x for x in left if x in linear.get(x, ()) and any(solved(x))), None)) is not None:
            options = [one for one in options if one[1] == ready]
        else:
            options += [one for names in combinations(linear, 2) for one in solved(*names)]
            options += [(0, x, expr, ONE) for x, expr in left.items()]
        options.sort(key=lambda one: one[0] + length(one[2]) + length(one[3]))
        return min((written(*one) for one in options[:_MOST_WRITTEN]), key=lambda one: one[0])[1:]

    def _name_of(self, x: Expr) -> tuple[Expr, Role]:
        """Give the symbol and the role under which an unknown is defined."""
        return x, "force" if x in self.balance.forces else "variable"

    def _define(self, x: Expr, expr: Expr) -> None:
        symbol, role = self._name_of(x)
        is_alias = role == "size" and expr.is_Atom
        self.names[x] = expr if is_alias else self.notation.define(symbol, expr, role)
        if not close(self.notation.numbers(self.names[x]), self.balance.numbers(x)):
            raise NumbersOnly

    def _define_root(self, x: Expr, coefficients: list[Expr], *, is_measure: bool) -> None:
        notation, strain = self.notation, None
        if is_measure:
            own = notation.factors(coefficients[0])
            strain = next((one for one in self._strains if all(f in own for f in notation.factors(one.zero))), None)
        sign = notation.numbers(coefficients[-1] if strain is None else coefficients[0] / strain.zero)
        coefficients = [c * (1 if sign > 0 else -1) for c in coefficients]
        self.polynomial = Polynomial(coefficients, strain) if is_measure else self.polynomial
        if len(coefficients) > 3 - is_measure:
            symbol, role = self._name_of(x)
            self.names[x] = define_root(notation, symbol, coefficients, self.balance.numbers(x), role, strain)
            return
        self._define(x, root_formula(notation, coefficients, self.balance.numbers(x)))
        if len(coefficients) == 3:
            terms = (notation.shortest(c) * self.names[x] ** power for power, c in enumerate(coefficients))
            notation.quadratics[self.names[x]] = sympy.Add(*terms)


def _linear(terms: Sequence[Expr], unknowns: Sequence[Expr]) -> dict[Expr, Expr]:
    """Give an equation's coefficient for each unknown in it, and for 1; or nothing unless it is linear in them."""
    row: dict[Expr, Expr] = {}
    for term in terms:
        coefficient, unknown = term.as_independent(*unknowns, as_Add=False)
        row[unknown] = row.get(unknown, ZERO) + coefficient
    return row if row.keys() <= {ONE, *unknowns} else {}


class DiseaseFreeSizes(Sizes):
    """Defines the sizes without infection, under names such as `S_0`. One that is a name already gets no other."""

    def _name_of(self, x: Expr) -> tuple[Expr, Role]:
        return self.notation.fresh(*(with_suffix(x.name, mark) for mark in ("0", "free"))), "size"
