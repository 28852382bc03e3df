"""Computes the invasion number of an infection, at an equilibrium that lacks it."""

from __future__ import annotations

from dataclasses import replace

from schisto import compiler
from schisto.dsl import Diagnostic, Span, error, quoted_list, warn_of

from ...case import Case
from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .listing import EquilibriumList, list_in_the_long_run
from .reproduction import CheckedR0, DenseNextGeneration


def invasion_of(case: Case, number: int) -> CheckedR0:
    """Computes the reproduction number of the infected cells that are empty at the equilibrium with this number."""

    def find() -> CheckedR0:
        resident, listing = list_in_the_long_run(SteadyCase.of(case), solved, formulas=False)
        whole = resident.with_scaled_infection().steady_equations()  # which refuses a model without infection
        at, invaders = _lacking(case, listing, number)
        fingerprint = f"{case.model.fingerprint} invaded by {invaders}"
        invaded = replace(resident, model=replace(case.model, infected=invaders, fingerprint=fingerprint))
        generation, part = DenseNextGeneration(invaded, solved, at=at.state), invaded.with_scaled_infection()
        value = generation.r0
        steps, formula = compiler.steady.derive_invasion(
            whole, part.steady_equations(), case.settings, solved, at, value
        )
        found = compiler.steady.ReproductionNumber(value, at, generation.disease_free, (), formula, steps)
        doubts = []
        if value < 1 and at.stability and at.stability.unstable:
            message = f"equilibrium {number} resists invasion, but is unstable for another reason"
            hint = "`schisto run` shows what happens instead"
            doubts.append(Diagnostic("W1162", message, Span(case.model.file), hint))
        new = f"New infections are those that enter {quoted_list(invaders)} from any other compartment"
        return CheckedR0(found, listing.kind, {}, tuple(doubts), f"{new}, at equilibrium {number}")

    solved = solution_of(case).arrays
    answer = SteadyCase.of(case).disk_cached("invasion", find, case.hold, number)
    warn_of(answer.warnings)
    return answer


def _lacking(case: Case, listing: EquilibriumList, number: int) -> tuple[compiler.steady.SteadyState, tuple[str, ...]]:
    """Gives an equilibrium, and the infected variables that are empty there in some cell. It raises if none is."""
    model = case.model

    def absent(one: compiler.steady.SteadyState) -> tuple[str, ...]:
        empty = {cell.partition("[")[0] for cell, size in one.values.items() if size == 0}
        return tuple(name for name in model.infected if name in empty)

    if number > len(listing.found) or not absent(listing.found[number - 1]):
        able = [str(n) for n, one in enumerate(listing.found, 1) if absent(one)]
        cause = "does not exist" if number > len(listing.found) else "lacks no infection, so nothing can invade it"
        hint = f"of the {len(listing.found)} that `schisto steady` lists, these lack one: {', '.join(able) or 'none'}"
        raise error("E1186", f"equilibrium {number} {cause}", Span(model.file), hint)
    return listing.found[number - 1], absent(listing.found[number - 1])
