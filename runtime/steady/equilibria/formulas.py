"""Formulas that go beside numbers found in other ways: for the elasticities of R0, and for a threshold's direction."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import ModelError, ModelWarning

from ...case import Case
from ..steady_case import SteadyCase
from ..unknowns.solution import describe_unknowns, moving_cells, solution_of
from .reproduction import reproduction_of


def equations_of_r0(case: Case) -> compiler.steady.SteadyEquations:
    """Gives the steady-state equations in the form in which R0 was found, with the new infections scaled."""
    return reproduction_of(case).form(case).with_scaled_infection().steady_equations()


def formulas_of_unknowns(case: Case) -> Mapping[str, compiler.Expr] | None:
    """Gives the formula of each `?` that is solved again as parameters change, or None if one has none."""
    values, formulas = ({}, compiler.steady.Formulas()) if case.hold else describe_unknowns(case)
    follows = {cell: formulas.exact.get(cell) for cell in values if cell.partition("[")[0] not in case.settings}
    return None if None in follows.values() else follows


def elasticity_formulas(case: Case, names: Sequence[str]) -> compiler.steady.Elasticities:
    """Derives the elasticities of R0 for the cells with these names, as far as algebra can. They are not checked."""

    def derive() -> compiler.steady.Elasticities:
        if not compiler.steady.suits_algebra(own.steady_equations()):
            return compiler.steady.Elasticities()
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            equations = equations_of_r0(case)
            follows, solved = formulas_of_unknowns(case) or {}, solution_of(case).arrays
        return compiler.steady.derive_elasticities(equations, case.settings, solved, follows, names)

    own = SteadyCase.of(case)
    return own.disk_cached("elasticities", derive, case.hold, tuple(names))


def direction_formula(
    case: Case, cells: CellKey, name: str, threshold: float, beside: float
) -> compiler.steady.Direction | None:
    """Derives when the bifurcation at a `threshold` of one cell is backward, or gives None.

    `beside` is a value near it at which there is an equilibrium with infection.
    """
    near = case.with_values({cells: np.array(beside)})

    def derive() -> compiler.steady.Direction | None:
        if moving_cells(case, [cells]) or not compiler.steady.suits_algebra(own.steady_equations()):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                equations = equations_of_r0(near)
                solved = solution_of(near).arrays
        except ModelError:
            return None  # equilibria can be followed in a model that has no R0
        return compiler.steady.derive_direction(equations, near.settings, solved, name, threshold)

    own = SteadyCase.of(near)
    return own.disk_cached("direction", derive, case.hold, cells, threshold)
