"""Finding every feasible equilibrium within the conserved totals, by algebra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from schisto.dsl import Floats

from .algebra import BUDGET, AlgebraicSystem, SolutionPoint, solve
from .derivation.named import NamedModel
from .derivation.paper import NO_FORMULA, Paper
from .disease_free import DiseaseFreeSystem
from .expansion import NumbersOnly
from .formulation import Settings, SteadyEquations
from .results import ExactEquilibria, Formulas, SteadyState
from .states import EquilibriumSystem
from .totals import Law


def derive_equilibria(
    steady: SteadyEquations,
    settings: Settings,
    solved: Mapping[str, Floats],
    *,
    formulas: bool = True,
    budget: float = BUDGET,
    scaled: SteadyEquations | None = None,
) -> ExactEquilibria | None:
    """Find the equilibria of controlled equations, or give None if they are left to the numerical solver.

    `solved` has the unknowns, as in `Solved.arrays`. The totals come from the initial sizes, so `settings` change them.
    Derivations are in terms of R0 if they are given the same equations with their infection `scaled`.
    """
    try:
        states = EquilibriumSystem(steady, settings, solved)
    except (NumbersOnly, RecursionError):
        return None
    infected = states.dynamics.infected

    def order(point: SolutionPoint) -> tuple[float, ...]:
        state = states.state(point)
        return float(sum(state[cell] for cell in infected)), *map(float, state.values())

    def listed(
        system: AlgebraicSystem, points: Sequence[SolutionPoint], laws: Sequence[Law]
    ) -> tuple[SteadyState, ...]:
        points = sorted(points, key=order)
        described = states.described(system, points, budget) if formulas and points else [Formulas()] * len(points)
        return tuple(
            states.equilibrium(point, in_short_steps(own, point, laws) if formulas else own, laws)
            for point, own in zip(points, described, strict=True)
        )

    def in_short_steps(own: Formulas, point: SolutionPoint, laws: Sequence[Law]) -> Formulas:
        with suppress(*NO_FORMULA):
            if not point.branch.free:
                return replace(own, derivation=paper().equilibrium(states.state(point), laws))
        return own

    @cache
    def paper() -> Paper:
        return Paper(NamedModel(scaled or steady, settings, solved), states, uninfected)

    solutions = solve(states.system, states.samples, budget)
    uninfected = DiseaseFreeSystem(states, budget) if infected else None
    if uninfected is None:
        found = listed(states.system, solutions.points, states.laws)
        return ExactEquilibria(found, states.totals, solutions.finished, solutions.complete, None)
    endemic = [point for point in solutions.points if any(states.state(point)[cell] != 0 for cell in infected)]
    return ExactEquilibria(
        listed(uninfected.system, uninfected.solutions.points, uninfected.laws)
        + listed(states.system, endemic, states.laws),
        states.totals if endemic else uninfected.totals,
        solutions.finished and uninfected.solutions.finished,
        solutions.complete and uninfected.solutions.complete,
        uninfected.record(),
    )
