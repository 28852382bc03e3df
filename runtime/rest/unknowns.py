"""The `?` of a case."""

from __future__ import annotations

from collections.abc import Collection

from schisto.compiler import Cells
from schisto.dsl import error
from schisto.dsl import model as checked

from ..case import Case
from .solver import Fixed, Solver


def solver_for(case: Case, varying: Collection[Cells]) -> Solver:
    """The solver for lanes that vary or nudge these cells. It raises if the case itself has no solution."""
    for declared in (*case.model.parameters.values(), *case.model.variables.values()):
        if isinstance(declared.value, checked.Unknown):
            raise error("E1150", "`?` is not compiled yet", declared.span)
    return Fixed({})


def without_gradient(case: Case, wrt: Collection[Cells]) -> dict[Cells, str]:
    """Those that cannot change alone and leave a solution, each with the reason."""
    return {}
