"""The derivations of one model: its state without infection, its R0, and then each equilibrium in terms of those."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import sympy

from ...symbols import ZERO, Expr
from ..algebra.system import TooLarge
from ..disease_free import DiseaseFreeSystem
from ..expansion import NumbersOnly
from ..results import Derivation
from ..states import EquilibriumSystem
from ..totals import Law, sum_of
from .forms import length
from .layout import lay_out
from .named import SCALE, NamedModel
from .notation import Notation
from .routes import Routes, Strain
from .sizes import Balance, DiseaseFreeSizes, Sizes

R0 = sympy.Symbol("R0")
NO_FORMULA = NumbersOnly, TooLarge, ZeroDivisionError, RecursionError

_SHORT_ENOUGH, _LONGEST = 110, 900  # names and numbers in the steps of an equilibrium


class Reproduction(NamedTuple):
    """A notation in which `symbol` is a reproduction number, the largest of those of the `strains`."""

    notation: Notation
    symbol: Expr
    strains: Sequence[Strain]


class Paper:
    """Derives what a paper about a model prints. Each method raises one of `NO_FORMULA` if it cannot."""

    def __init__(self, named: NamedModel, states: EquilibriumSystem, uninfected: DiseaseFreeSystem | None) -> None:
        self.named, self.states, self.uninfected = named, states, uninfected
        named.name_exit_rates()

    def _totals(self, notation: Notation, laws: Sequence[Law], sizes: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Give each conserved sum of cells a name for its value at these sizes: if it can be, that of a group."""
        totals = {}
        for members in map(sum_of, laws):
            value = self.named.at_start(members.xreplace(sizes))
            groups = (self.named.starts[x] for x, own in self.named.groups.items() if own == members)
            group = next((x for x in groups if notation.definitions[x].expr == value), None)
            stem = next(iter(members.free_symbols)).name if members.is_Symbol else "total"
            first, bracket, cell = stem.partition("[")
            totals[members] = group or notation.name(notation.shortest(value), "size", f"{first}_0{bracket}{cell}")
        return totals

    @cached_property
    def reproduction(self) -> Reproduction:
        """Derive the sizes without infection, and R0 there."""
        named, uninfected = self.named, self.uninfected
        if uninfected is None or uninfected.chosen is None or not any(e.has(SCALE) for e in named.scaled.values()):
            raise NumbersOnly
        notation, state = named.notation.copy(), self.states.state(uninfected.chosen)
        laws = [*uninfected.laws, *(uninfected.further_laws() if uninfected.chosen.branch.free else ())]
        balance = Balance(named, notation, state, self._totals(notation, laws, self.states.put_back))
        sizes = DiseaseFreeSizes(balance, notation)
        for elimination, _ in balance.eliminations():
            sizes.define(elimination)
        at = {x: sizes.names.get(x, x) if size else ZERO for x, size in state.items()}
        symbol = notation.fresh("R0", "R0_model")
        return Reproduction(notation, symbol, Routes(named, notation, named.dynamics.infected, at).derive(symbol))

    def r0(self, value: float) -> Derivation:
        """Lay out the steps to R0, which must come to `value`."""
        return self.checked(self.reproduction, value)

    def checked(self, found: Reproduction, value: float) -> Derivation:
        """Lay out the steps to a reproduction number, if they come to `value`."""
        if not math.isclose(found.notation.numbers(found.symbol), value, rel_tol=1e-7):
            raise NumbersOnly
        strains = {one.number: one.cells for one in found.strains if len(found.strains) > 1}
        return lay_out(self.named, found.notation.copy(), [found.symbol], strains=strains)

    def sizes(self, state: Mapping[Expr, Expr], laws: Sequence[Law]) -> tuple[Sizes, list[Expr]]:
        """Derive an equilibrium, by the measure of infection that makes it shortest. Also list what must be shown."""
        named, infected = self.named, any(state[x] != 0 for x in self.named.dynamics.infected)
        notation, wanted, thresholds = named.notation, list(self.states.wanted), []
        with suppress(*NO_FORMULA):
            if infected:
                notation, symbol, strains = self.reproduction
                thresholds, wanted = [one.power for one in strains], wanted + [symbol] * (len(strains) == 1)
        notation = notation.copy()
        start = self.states.start if infected or self.uninfected is None else self.states.put_back
        balance = Balance(named, notation, state, self._totals(notation, laws, start))

        def attempts() -> Iterator[tuple[float, Sizes]]:
            for elimination, measure in balance.eliminations():
                with suppress(*NO_FORMULA):
                    (sizes := Sizes(balance, notation.copy(), thresholds)).define(elimination, measure)
                    if sizes.names.keys() >= set(balance.cells):
                        new = [
                            one.expr for x, one in sizes.notation.definitions.items() if x not in notation.definitions
                        ]
                        total = sum(map(length, new))
                        yield total * (1 if measure in balance.forces else 1.5), sizes
                        if total <= _SHORT_ENOUGH:
                            return

        total, sizes = min(attempts(), key=lambda pair: pair[0], default=(math.inf, None))
        if sizes is None or total > _LONGEST:
            raise NumbersOnly
        for x in named.changes.keys() - sizes.names.keys():
            sizes.notation.define(x, ZERO, "variable")
        for x, cells in self.states.wanted.items():
            if x != cells:
                sizes.notation.define(x, cells.xreplace({y: ZERO for y in state if state[y] == 0}), "variable")
        return sizes, wanted

    def equilibrium(self, state: Mapping[Expr, Expr], laws: Sequence[Law]) -> Derivation:
        """Lay out the steps to an equilibrium, at which these `laws` hold."""
        sizes, wanted = self.sizes(state, laws)
        return lay_out(self.named, sizes.notation, wanted, sizes.balance.forces)
