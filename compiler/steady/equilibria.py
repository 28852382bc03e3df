"""Every feasible equilibrium within the conserved totals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from schisto.dsl import Floats

from ..algebra import BUDGET, Numbers, Point, System, mp, rational, solve, substitute
from ..symbols import ZERO, Expr
from .describe import describe, names_of
from .dynamics import Dynamics, conserved
from .expansion import Expansion, NumbersOnly
from .rest import Rest, Settings
from .results import Equilibria, Equilibrium, Formulas, Total


class States:
    """The system whose solutions are a model's equilibria. A cell that never changes is no unknown of it."""

    def __init__(self, rest: Rest, settings: Settings, solved: Mapping[str, Floats]) -> None:
        expand = Expansion(rest.equations, settings, solved)
        self.dynamics = dynamics = Dynamics(rest, expand)
        # What is on its way through a delay belongs to a total too, and only the history knows how much that is.
        if rest.equations.histories and len(conserved(dynamics.changes, expand.parameters)) != len(dynamics.laws):
            raise NumbersOnly
        start = dynamics.after(dynamics.initial, (event.update for event in rest.once))
        self.start = {cell: dynamics.checked(size) for cell, size in start.items()}
        self.at_start = Numbers({**expand.parameters, **expand.sizes})
        if not all(mp.isfinite(self.at_start(size)) for size in self.start.values()):
            raise NumbersOnly
        self.wanted = dynamics.whole(rest.model.variables)

        values, totals = dict(expand.parameters), []
        sums: list[Expr] = []
        for law in dynamics.laws:
            expr = sympy.Add(*(weight * cell for cell, weight in law.items()))
            name = expr if len(law) == 1 else self._name_of(expr, len(sums) + 1)
            values[name] = rational(self.at_start(expr.xreplace(self.start)))
            sums += [expr - name] if len(law) > 1 else []
            weights = dynamics.arrays(law, {cell: expand.cells[cell] for cell in law})
            totals.append(Total(name.name, expr, weights, float(values[name])))
        self.totals = tuple(totals)
        unknowns = tuple(cell for cell in dynamics.cells if cell not in values)
        self.system = System(
            equations=(*sums, *dynamics.changes.values()),
            unknowns=unknowns,
            values=values,
            nonnegative=dynamics.nonnegative.intersection(unknowns),
            late=frozenset(dynamics.infected).intersection(unknowns),
        )
        self.put_back = self._put_back()
        self.samples = {cell: rational(self.at_start(size)) for cell, size in self.put_back.items()}

    def _name_of(self, expr: Expr, number: int) -> Expr:
        dynamics, model = self.dynamics, self.dynamics.rest.model
        for name in (*model.groups, *model.variables):
            cells = dynamics.whole([name])
            for symbol, members in {sympy.Symbol(f"sum({name})"): sympy.Add(*cells.values()), **cells}.items():
                if members == expr and (symbol in cells or len(cells) > 1):
                    return symbol
        name = f"total_{number}"
        while model.declared(name):
            name += "_"
        return sympy.Symbol(name)

    def _put_back(self) -> dict[Expr, Expr]:
        """The initial sizes, with the infected in the first uninfected compartment that leads to theirs."""
        dynamics, expand = self.dynamics, self.dynamics.expand
        origins, sizes = dynamics.rest.origins, {**self.start, **dict.fromkeys(dynamics.infected, ZERO)}
        for cell in dynamics.infected:
            if home := origins.get(expand.cells[cell].name):
                at = dict.fromkeys(expand.dims(home), 0) | dict(expand.cells[cell].at)
                sizes[expand.symbol(home, at)] += self.start[cell]
        return sizes

    def without_infection(self) -> System:
        zeros = dict.fromkeys(self.system.late, ZERO)
        equations = (*zeros, *(substitute(e, zeros) for e in self.system.equations))
        return replace(self.system, equations=tuple(e for e in equations if e != 0))

    def state(self, point: Point) -> dict[Expr, Expr]:
        return {cell: point.values.get(cell, self.system.values.get(cell)) for cell in self.dynamics.cells}

    def described(self, system: System, points: Sequence[Point], budget: float) -> list[Formulas]:
        return describe(system, points, self.wanted, ({}, names_of(self.dynamics, {}, lets=True)), budget)

    def equilibrium(self, point: Point, formulas: Formulas) -> Equilibrium:
        dynamics, state = self.dynamics, self.state(point)
        free = [x.name for x in point.branch.free]
        return Equilibrium(
            state=dynamics.arrays(state, {cell: dynamics.expand.cells[cell] for cell in state}),
            values={symbol.name: float(expr.xreplace(state)) for symbol, expr in self.wanted.items()},
            infected=any(state[cell] != 0 for cell in dynamics.infected),
            free=tuple(free),
            formulas=formulas,
            stability=dynamics.stability(state, len(free)),
        )


def derive_equilibria(
    rest: Rest, settings: Settings, solved: Mapping[str, Floats], *, formulas: bool = True, budget: float = BUDGET
) -> Equilibria | None:
    """The equilibria of a controlled `rest`, or None if they are left to numbers.

    `solved` has the unknowns, as in `Solved.arrays`. The totals come from the initial sizes, so `settings` change them.
    """
    try:
        states = States(rest, settings, solved)
    except (NumbersOnly, RecursionError):
        return None
    solutions = solve(states.system, states.samples, budget)

    def order(point: Point) -> tuple[float, ...]:
        state = states.state(point)
        return float(sum(state[cell] for cell in states.dynamics.infected)), *map(float, state.values())

    points = sorted(solutions.points, key=order)
    described = states.described(states.system, points, budget) if formulas else [Formulas()] * len(points)
    found = tuple(map(states.equilibrium, points, described))
    return Equilibria(found, states.totals, solutions.finished, solutions.complete)
