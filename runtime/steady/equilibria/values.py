"""R0 as a bare number: for an output at rest, and to confirm that a `given r0` was met."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from schisto import compiler
from schisto.dsl import Diagnostic, Floats, ModelError, error, evaluate, warn_of

from ...case import Case
from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .checks import check_r0
from .large import SparseNextGeneration, by_sparse_methods
from .long_run import in_the_long_run
from .reproduction import DenseNextGeneration


def r0_value(
    steady_case: SteadyCase, solved: Mapping[str, Floats], *, by_algebra: bool = False
) -> tuple[float, list[Diagnostic]]:
    """Computes R0 without a formula, and lists the doubts about it. Algebra is quicker for one set of values."""

    def find(form: SteadyCase) -> compiler.steady.ReproductionNumber:
        scaled = form.with_scaled_infection()
        return (
            (by_algebra and compiler.steady.derive_r0(scaled.steady_equations(), form.settings, solved, formulas=False))
            or by_sparse_methods(form, lambda: SparseNextGeneration(form, solved).reproduction())
            or DenseNextGeneration(form, solved).reproduction()
        )

    form, found = in_the_long_run(replace(steady_case, long_run=None), solved, find)
    return found.value, check_r0(form, found)


def warn_about_r0(case: Case, outputs: Collection[str]) -> None:
    """Issues the doubts about a case's R0, if that is among the outputs, which may come from the cache without them."""
    if "r0" in outputs and case.model.is_built_in("r0"):
        own, solved = SteadyCase.of(case), solution_of(case).arrays
        warn_of(own.disk_cached("doubts about r0", lambda: r0_value(own, solved)[1], case.hold))


def check_given_r0(case: Case) -> None:
    """Confirms that the solved unknowns have the R0 that was given, as `schisto r0` finds it, and warns as that does.

    The solvers take a shorter way to the state without infection, which in a rare model leads to another.
    """
    if (given := case.model.given_r0) is None or not case.model.unknowns:
        return
    try:
        solution = solution_of(case)
    except ModelError:
        return  # whatever needs the unknowns reports it
    own = SteadyCase.for_unknowns(case)
    value, doubts = own.disk_cached("given r0", lambda: r0_value(own, solution.arrays, by_algebra=solution.exact))
    if not math.isclose(value, float(evaluate(own.model, given.right, own.settings)), rel_tol=1e-6):
        message = f"`given {given.text}` could not be met: R0 is {value:.6g} at the values that were found"
        hint = "start near the state without infection that you mean, or hold the population still in `at rest { }`"
        raise error("E1167", message, given.span, hint)
    warn_of(doubts)
