"""Solves for the `?` of a case: by algebra where that can be done, and otherwise by numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey, Program, disk_cached
from schisto.dsl import Diagnostic, Floats, ModelError, warn_of

from ...case import Case
from ..cells import by_cell, flatten
from ..steady_case import SteadyCase, inputs_of_unknowns, on_one_thread, picking_parameters
from .formulas import FormulaSolver
from .recipes import start_by_algebra
from .solver import ConstantSolver, Solver

_NO_SOLUTION = ("E1102", "E1103", "E1104", "E1108")


@dataclass(frozen=True)
class SolvedUnknowns:
    """The value of every `?` of a case, with the warnings that go with it."""

    arrays: Mapping[str, Floats]  # with the axes of `Lanes.solved`
    warnings: tuple[Diagnostic, ...] = ()
    exact: bool = False  # whether algebra found it
    long_run: compiler.steady.LongRun | None = None  # the populations in whose proportions a given R0 was met


def solution_of(case: Case) -> SolvedUnknowns:
    """Solves for a case's unknowns, or takes them from the cache. It raises if there is no solution, and warns if it is
    unstable.
    """
    if not case.model.unknowns:
        return SolvedUnknowns({})
    steady_case = SteadyCase.for_unknowns(case)
    solution = disk_cached("unknowns", steady_case.key, lambda: _solve(steady_case))
    warn_of(solution.warnings)
    return solution


def solved_case(case: Case) -> SteadyCase:
    """Gives the form of a case in which its unknowns were solved."""
    return replace(SteadyCase.for_unknowns(case), long_run=solution_of(case).long_run)


def _solve(steady_case: SteadyCase) -> SolvedUnknowns:
    model, rests = steady_case.model, steady_case.model.starts_at_rest
    try:
        # In proportions a step rescales new infections too, which the algebra would miss.
        start = None if steady_case.long_run and model.time.scheme != "ode" else start_by_algebra(steady_case)
        arrays, unstable = start or (None, None)
        if arrays is None or (rests and unstable is None):
            arrays, unstable = on_one_thread(lambda: _by_numbers(steady_case, arrays))
    except ModelError as failure:
        if rests or not model.given_r0 or failure.diagnostics[0].code not in _NO_SOLUTION:
            raise
        if not steady_case.long_run and (proportional := _in_proportions(steady_case)):
            return _solve(proportional)
        raise compiler.steady.messages.out_of_reach(model, model.given_r0) from None
    doubts = (compiler.steady.messages.unstable_start(model),) if rests and unstable else ()
    return SolvedUnknowns(arrays, doubts, start is not None, steady_case.long_run)


def _in_proportions(steady_case: SteadyCase) -> SteadyCase | None:
    """Gives the case in proportions, as R0 takes a population that grows or shrinks; or None if it has no such form."""
    from ..equilibria.long_run import in_proportions
    from .inverse import InverseProblem

    problem = InverseProblem(steady_case)
    return in_proportions(steady_case, compiler.split(problem.guess, problem.shapes))


def _by_numbers(steady_case: SteadyCase, known: Mapping[str, Floats] | None) -> tuple[Mapping[str, Floats], bool]:
    """Searches for the unknowns, unless they are `known`, and says whether that start is unstable."""
    from .inverse import InverseProblem
    from .search import solve

    problem = InverseProblem(steady_case)
    arrays = solve(problem) if known is None else known
    return arrays, steady_case.model.starts_at_rest and problem.stability(flatten(arrays, problem.shapes)).unstable


def describe_unknowns(case: Case) -> tuple[Mapping[str, float], compiler.steady.Formulas]:
    """Gives the unknowns by the modeller's cell names, in the model's unit, and their formulas."""

    def describe() -> tuple[Mapping[str, float], compiler.steady.Formulas]:
        exact = solution.exact and compiler.steady.derive_unknowns(
            steady_case.steady_equations(), steady_case.settings, chains=False
        )
        if exact:
            return exact.values, exact.formulas
        residual = steady_case.residual()
        values = by_cell(steady_case.model, residual, flatten(solution.arrays, residual.unknowns), residual.unknowns)
        return values, compiler.steady.Formulas()

    if not case.model.unknowns:
        return {}, compiler.steady.Formulas()
    steady_case, solution = solved_case(case), solution_of(case)
    values, formulas = steady_case.disk_cached("formulas", describe)
    warn_of(compiler.steady.messages.withdrawals(case.model, [formulas]))
    return values, formulas


def solver_for(case: Case, varying: Collection[CellKey]) -> Solver:
    """Chooses the solver for lanes that vary or perturb these cells. It raises if the case itself has no solution."""
    solution = solution_of(case)
    if not (moving := moving_cells(case, varying)):
        return ConstantSolver(solution.arrays)
    steady_case = solved_case(case)
    if solution.exact and not case.model.given_r0 and (chains := _chains(steady_case, {name for name, _ in moving})):
        residual = steady_case.residual()
        constants = compiler.constants_of(chains[0], steady_case.settings)
        return FormulaSolver(*chains, residual, (constants, residual.numbers(steady_case.settings)))
    from .continuation import continuation_solver

    return continuation_solver(steady_case, solution.arrays)


def moving_cells(case: Case, cells: Collection[CellKey]) -> list[CellKey]:
    """Keeps those of the input cells that can change the solved unknowns."""
    if case.hold or not case.model.unknowns:
        return []
    return [one for one in cells if one[0] in inputs_of_unknowns(SteadyCase.for_unknowns(case).model)]


def _chains(steady_case: SteadyCase, varied: Collection[str]) -> tuple[Program, tuple[tuple[str, ...], ...]] | None:
    def lower() -> tuple[Program, tuple[tuple[str, ...], ...]] | None:
        solved = compiler.steady.derive_unknowns(
            steady_case.steady_equations(), steady_case.settings, varied=varied, formulas=False
        )
        return (
            compiler.steady.lower_chains(steady_case.steady_equations(), solved.chains)
            if solved and solved.chains
            else None
        )

    # Formulas serve any numbers, but for those that pick a branch or a row, or make a term vanish.
    picking = picking_parameters(steady_case.model)
    kinds = [
        (name, (value if name in picking else np.sign(value)).tobytes())
        for name, value in sorted(steady_case.settings.items())
    ]
    return disk_cached("chains", (*steady_case.form, kinds, sorted(varied)), lower)


def without_gradient(case: Case, wrt: Collection[CellKey]) -> dict[CellKey, str]:
    """Finds the inputs that leave the unknowns with no solution if they alone change, each with that reason."""
    if not (moving := moving_cells(case, wrt)):
        return {}
    steady_case, arrays = solved_case(case), solution_of(case).arrays

    def find() -> frozenset[str]:
        names = compiler.steady.rigid_inputs(steady_case.steady_equations(), steady_case.settings, arrays)
        if names is not None:
            return names
        from .inverse import InverseProblem

        problem = InverseProblem(steady_case, moving)
        return frozenset() if problem.is_square else frozenset(name for name, _ in problem.derivatives(arrays)[1])

    rigid = steady_case.disk_cached("rigid inputs", find, sorted(moving))
    reason = "no steady state is left if it alone changes; --hold gives its gradient"
    return {cells: reason for cells in moving if cells[0] in rigid}
