"""The `?` of a case: by algebra where that can be done, and otherwise by numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey, Program, disk_cached
from schisto.dsl import Diagnostic, Floats, warn_of

from ..case import Case
from .cells import by_cell, flat
from .closed import FormulaSolver
from .recipes import start_by_algebra
from .solver import ConstantSolver, Solver
from .steady_case import SteadyCase, influences, on_one_thread, picking_parameters


@dataclass(frozen=True)
class Solution:
    arrays: Mapping[str, Floats]  # with the axes of `Lanes.solved`
    warnings: tuple[Diagnostic, ...] = ()
    exact: bool = False  # whether algebra found it


def solution_of(case: Case) -> Solution:
    """It raises if there is none, and warns if it is unstable."""
    if not case.model.unknowns:
        return Solution({})
    setting = SteadyCase.for_unknowns(case)
    solution = disk_cached("unknowns", setting.key, lambda: _solve(setting))
    warn_of(solution.warnings)
    return solution


def _solve(setting: SteadyCase) -> Solution:
    start = start_by_algebra(setting)
    arrays, unstable = start or (None, None)
    if arrays is None or unstable is None:
        arrays, unstable = on_one_thread(lambda: _by_numbers(setting, arrays))
    doubts = (compiler.steady.messages.unstable_start(setting.model),) if unstable else ()
    return Solution(arrays, doubts, exact=start is not None)


def _by_numbers(setting: SteadyCase, known: Mapping[str, Floats] | None) -> tuple[Mapping[str, Floats], bool]:
    """The unknowns, unless they are `known`, and whether that start is unstable."""
    from .numerical.inverse import Inverse
    from .numerical.search import solve

    problem = Inverse(setting)
    arrays = solve(problem) if known is None else known
    return arrays, problem.stability(flat(arrays, problem.shapes)).unstable


def describe_unknowns(case: Case) -> tuple[Mapping[str, float], compiler.steady.Formulas]:
    """The values of the modeller's cells, in the model's unit, and how they come about."""

    def describe() -> tuple[Mapping[str, float], compiler.steady.Formulas]:
        exact = solution.exact and compiler.steady.derive_unknowns(setting.rest(), setting.settings, chains=False)
        if exact:
            return exact.values, exact.formulas
        balance = setting.balance()
        values = by_cell(setting.model, balance, flat(solution.arrays, balance.unknowns), balance.unknowns)
        return values, compiler.steady.Formulas()

    if not case.model.unknowns:
        return {}, compiler.steady.Formulas()
    setting, solution = SteadyCase.for_unknowns(case), solution_of(case)
    values, formulas = setting.disk_cached("formulas", describe)
    warn_of(compiler.steady.messages.withdrawals(case.model, [formulas]))
    return values, formulas


def solver_for(case: Case, varying: Collection[CellKey]) -> Solver:
    """The solver for lanes that vary or nudge these cells. It raises if the case itself has no solution."""
    solution = solution_of(case)
    if not (moving := moving_cells(case, varying)):
        return ConstantSolver(solution.arrays)
    setting = SteadyCase.for_unknowns(case)
    if solution.exact and (chains := _chains(setting, {name for name, _ in moving})):
        balance = setting.balance()
        constants = compiler.constants_of(chains[0], setting.settings)
        return FormulaSolver(*chains, balance, (constants, balance.numbers(setting.settings)))
    from .following import following

    return following(setting, solution.arrays)


def moving_cells(case: Case, cells: Collection[CellKey]) -> list[CellKey]:
    """Those that can change the solution."""
    if case.hold or not case.model.unknowns:
        return []
    return [one for one in cells if one[0] in influences(SteadyCase.for_unknowns(case).model)]


def _chains(setting: SteadyCase, varied: Collection[str]) -> tuple[Program, tuple[tuple[str, ...], ...]] | None:
    def lower() -> tuple[Program, tuple[tuple[str, ...], ...]] | None:
        from .lowering import lower_chains

        solved = compiler.steady.derive_unknowns(setting.rest(), setting.settings, varied=varied, formulas=False)
        return lower_chains(setting.rest(), solved.chains) if solved and solved.chains else None

    # Formulas serve any numbers, but for those that pick a branch or a row, or make a term vanish.
    picking = picking_parameters(setting.model)
    kinds = [
        (name, (value if name in picking else np.sign(value)).tobytes())
        for name, value in sorted(setting.settings.items())
    ]
    return disk_cached("chains", (*setting.form, kinds, sorted(varied)), lower)


def without_gradient(case: Case, wrt: Collection[CellKey]) -> dict[CellKey, str]:
    """Those that cannot change alone and leave a solution, each with the reason."""
    if not (moving := moving_cells(case, wrt)):
        return {}
    setting, arrays = SteadyCase.for_unknowns(case), solution_of(case).arrays

    def find() -> frozenset[str]:
        names = compiler.steady.rigid_inputs(setting.rest(), setting.settings, arrays)
        if names is not None:
            return names
        from .numerical.inverse import Inverse

        problem = Inverse(setting, moving)
        return frozenset() if problem.is_square else frozenset(name for name, _ in problem.slopes(arrays)[1])

    rigid = setting.disk_cached("rigid inputs", find, sorted(moving))
    reason = "no steady state is left if it alone changes; --hold gives its gradient"
    return {cells: reason for cells in moving if cells[0] in rigid}
