"""The equations of a model's equilibria: no cell changes, and each conserved total has its value at the start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy

from schisto.dsl import Floats

from ..symbols import ZERO, Expr
from .algebra import AlgebraicSystem, Numbers, SolutionPoint, mp, rational
from .describe import describe, known_sums
from .dynamics import Dynamics
from .expansion import Expansion, NumbersOnly
from .formulation import Settings, SteadyEquations
from .origins import origins_of
from .results import Formulas, SteadyState, Total
from .totals import Law, conserved, structural, sum_of


class EquilibriumSystem:
    """The equations whose solutions are a model's equilibria, in `system`, with its conserved `totals`.

    A cell that never changes is no unknown. `samples` say which member of a family of equilibria is preferred.
    """

    def __init__(self, steady: SteadyEquations, settings: Settings, solved: Mapping[str, Floats]) -> None:
        expand = Expansion(steady.equations, settings, solved)
        self.dynamics = dynamics = Dynamics(steady, expand)
        # What is on its way through a delay belongs to a total too, and only the history knows how much that is.
        if steady.equations.histories and len(conserved(dynamics.changes, expand.parameters)) != len(dynamics.laws):
            raise NumbersOnly
        start = dynamics.after(dynamics.initial, (event.update for event in steady.once))
        self.start = {cell: dynamics.readable(size) for cell, size in start.items()}
        self.at_start = Numbers({**expand.parameters, **expand.sizes})
        if not all(mp.isfinite(self.at_start(size)) for size in self.start.values()):
            raise NumbersOnly
        self.wanted = dynamics.declared_cells(steady.model.variables)

        values, totals = dict(expand.parameters), []
        sums: list[Expr] = []
        plain = structural(dynamics.changes_with_history, dynamics.laws)
        firsts = {next(iter(law)) for law in plain}
        self.laws = plain + [law for law in dynamics.laws if next(iter(law)) not in firsts]  # one for each total
        for law in self.laws:
            expr = sum_of(law)
            name = expr if len(law) == 1 else self._name_of(expr, len(sums) + 1)
            values[name] = rational(self.at_start(expr.xreplace(self.start)))
            sums += [expr - name] if len(law) > 1 else []
            weights = dynamics.arrays(law, {cell: expand.cells[cell] for cell in law})
            totals.append(Total(name.name, expr, weights, float(values[name]), law not in plain))
        self.totals = tuple(totals)
        unknowns = tuple(cell for cell in dynamics.cells if cell not in values)
        self.system = AlgebraicSystem(
            equations=(*sums, *dynamics.changes.values()),
            unknowns=unknowns,
            values=values,
            nonnegative=dynamics.nonnegative.intersection(unknowns),
            late=frozenset(dynamics.infected).intersection(unknowns),
        )
        self.put_back = self._put_back()
        self.samples = {cell: rational(self.at_start(size)) for cell, size in self.put_back.items()}

    def _name_of(self, expr: Expr, number: int) -> Expr:
        """Name a conserved total after the group or variable that it is, or else by its number."""
        dynamics, model = self.dynamics, self.dynamics.steady.model
        for name in (*model.groups, *model.variables):
            cells = dynamics.declared_cells([name])
            for symbol, members in {sympy.Symbol(f"sum({name})"): sympy.Add(*cells.values()), **cells}.items():
                if members == expr and (symbol in cells or len(cells) > 1):
                    return symbol
        name = f"total_{number}"
        while model.declared(name):
            name += "_"
        return sympy.Symbol(name)

    def _put_back(self) -> dict[Expr, Expr]:
        """Give the initial sizes, with the infected moved back to where they came from."""
        dynamics, expand = self.dynamics, self.dynamics.expand
        origins, sizes = origins_of(dynamics.steady.equations), {**self.start, **dict.fromkeys(dynamics.infected, ZERO)}
        for cell in dynamics.infected:
            if home := origins.get(expand.cells[cell].name):
                at = dict.fromkeys(expand.dims(home), 0) | dict(expand.cells[cell].at)
                sizes[expand.symbol(home, at)] += self.start[cell]
        return sizes

    def state(self, point: SolutionPoint) -> dict[Expr, Expr]:
        """Give the size of every cell at a solution, the constant ones included."""
        return {cell: point.values.get(cell, self.system.values.get(cell)) for cell in self.dynamics.cells}

    def described(self, system: AlgebraicSystem, points: Sequence[SolutionPoint], budget: float) -> list[Formulas]:
        """Derive the formulas of the modeller's variables at each of these solutions of `system`."""
        dynamics, lets = self.dynamics, known_sums(self.dynamics, {}, lets=True)
        groups = {} if dynamics.steady.once else dynamics.declared_cells(dynamics.steady.model.groups)
        totals = {sympy.Symbol(total.name): total.expr.xreplace(self.start) for total in self.totals}
        unlisted = {x: expr for x, expr in totals.items() if x not in groups and x != expr} | lets
        return describe(system, points, self.wanted, ({}, lets), unlisted | dynamics.step, budget)

    def arrays(self, state: Mapping[Expr, Expr]) -> dict[str, Floats]:
        """Gather a state by cell into an array for each variable."""
        return self.dynamics.arrays(state, {cell: self.dynamics.expand.cells[cell] for cell in state})

    def equilibrium(self, point: SolutionPoint, formulas: Formulas, laws: Sequence[Law]) -> SteadyState:
        """Make the result for a solution, with its stability. `laws` are the totals held in finding it."""
        dynamics, state = self.dynamics, self.state(point)
        free = [x.name for x in point.branch.free]
        return SteadyState(
            state=self.arrays(state),
            values={symbol.name: float(expr.xreplace(state)) for symbol, expr in self.wanted.items()},
            infected=any(state[cell] != 0 for cell in dynamics.infected),
            free=tuple(free),
            formulas=formulas,
            stability=dynamics.stability(state, len(free), laws=laws),
        )
