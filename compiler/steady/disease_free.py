"""The state without infection: where a model comes to rest from its start, with the infected put back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from schisto.dsl import hidden_name

from ..symbols import ONE, ZERO, Expr
from .algebra import AlgebraicSystem, Numbers, SolutionPoint, close, rational, real, solve, substitute
from .formulation import NEW
from .ranking import DiseaseFreeRank
from .results import DiseaseFree
from .states import EquilibriumSystem
from .totals import Law, conserved, structural, sum_of


class DiseaseFreeSystem:
    """The equilibria without infection, in `solutions`. R0 is taken at the `chosen` one, if there is any.

    `system` holds only the `totals` whose weights are the same at all values of the parameters, and which putting the
    infected back does not change. What those leave free is settled by all that is conserved while infection stays away.
    """

    def __init__(self, states: EquilibriumSystem, budget: float) -> None:
        self.states, dynamics, whole = states, states.dynamics, states.system
        numbers = Numbers(states.samples)
        held = [
            (law, total)
            for law, total in zip(states.laws, states.totals, strict=True)
            if not total.incidental and close(numbers(total.expr), real(whole.values[sympy.Symbol(total.name)]))
        ]
        self.laws, self.totals = [law for law, _ in held], tuple(total for _, total in held)
        zeros = dict.fromkeys(dynamics.infected, ZERO) | {sympy.Symbol(NEW): ONE}
        sums = (total.expr - sympy.Symbol(total.name) for total in self.totals)
        equations = (substitute(e, zeros) for e in (*sums, *dynamics.changes.values()))
        self.system = replace(whole, equations=(*dynamics.infected, *(e for e in equations if e != 0)))
        self._changes = {
            cell: substitute(dynamics.changes_with_history[cell], zeros)
            for cell in whole.unknowns
            if cell not in whole.late
        }

        self.reached = {cell: states.samples[cell] for cell in whole.unknowns}
        self.solutions = solve(self.system, self.reached, budget)
        self.is_family = any(point.branch.free for point in self.solutions.points)
        if self.is_family and not any(map(self._is_reached, self.solutions.points)):
            pinned = solve(self._holding(conserved(self._changes, whole.values))[0], self.reached, budget)
            if isolated := [point for point in pinned.points if not point.branch.free]:
                self.reached = dict(max(isolated, key=self._rank).values)
                self.solutions = solve(self.system, self.reached, budget)
        self.chosen = max(self.solutions.points, key=self._rank, default=None)

    def record(self) -> DiseaseFree | None:
        """Describes the state at which R0 is taken, or gives None if there is none."""
        if (point := self.chosen) is None:
            return None
        start, state = map(self.states.arrays, (self.states.samples, self.states.state(point)))
        return DiseaseFree(start, state, self._is_unstable(point), self.is_family and not self._is_reached(point))

    def pinned(self) -> tuple[AlgebraicSystem, dict[Expr, Expr]]:
        """Adds to `system` the further totals that can stand in a formula, and gives each one in the initial sizes."""
        return self._holding(self.further_laws())

    def further_laws(self) -> list[Law]:
        """Finds all that is conserved while infection stays away, whatever the values of the parameters."""
        return structural(self._changes, conserved(self._changes, self.system.values))

    def _holding(self, laws: Sequence[Law]) -> tuple[AlgebraicSystem, dict[Expr, Expr]]:
        """Adds to `system` that these totals have their values at the start, with the infected put back."""
        states, system = self.states, self.system
        sums = {sympy.Symbol(hidden_name(f"total {number}")): sum_of(law) for number, law in enumerate(laws)}
        starts = {symbol: expr.xreplace(states.put_back) for symbol, expr in sums.items()}
        values = {symbol: rational(states.at_start(expr)) for symbol, expr in starts.items()}
        equations = (*(expr - symbol for symbol, expr in sums.items()), *system.equations)
        return replace(system, equations=equations, values={**system.values, **values}), starts

    def _is_reached(self, point: SolutionPoint) -> bool:
        return is_same_state(point.values, self.reached)

    def _is_unstable(self, point: SolutionPoint) -> bool:
        dynamics = self.states.dynamics
        uninfected = [cell for cell in dynamics.cells if cell not in dynamics.infected]
        stability = dynamics.stability(self.states.state(point), among=uninfected, laws=self.laws)
        return bool(uninfected and stability and stability.unstable)

    def _rank(self, point: SolutionPoint) -> tuple[bool, DiseaseFreeRank]:
        """Prefers a family's member that is reached, then the most groups present, then a state that is stable."""
        dynamics, state = self.states.dynamics, self.states.state(point)
        groups = sum(
            cells.xreplace(state) != 0 for cells in dynamics.declared_cells(dynamics.steady.model.groups).values()
        )
        reached = bool(point.branch.free) and self._is_reached(point)
        return reached, DiseaseFreeRank(groups, not self._is_unstable(point), float(sum(state.values())))


def is_same_state(state: Mapping[Expr, Expr], other: Mapping[Expr, Expr]) -> bool:
    """Says whether two exact states agree in every cell of the first."""
    return all(close(real(size), real(other[cell])) for cell, size in state.items())
