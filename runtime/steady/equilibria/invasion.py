"""Computes the invasion number of an infection, at an equilibrium that lacks it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from schisto import compiler
from schisto.dsl import Diagnostic, Span, error, quoted_list, warn_of

from ...case import Case
from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .listing import EquilibriumList, equilibria_of
from .reproduction import CheckedR0, DenseNextGeneration


def invasion_of(case: Case, number: int) -> CheckedR0:
    """Computes the reproduction number of the infected cells that are empty at the equilibrium with this number."""
    listing = equilibria_of(case)
    at, invaders = _lacking(case, listing, number)
    resident = replace(SteadyCase.of(case), long_run=listing.long_run)
    fingerprint = f"{case.model.fingerprint} invaded by {invaders}"
    invaded = replace(resident, model=replace(case.model, infected=invaders, fingerprint=fingerprint))

    def find() -> CheckedR0:
        solved = solution_of(case).arrays
        generation = DenseNextGeneration(invaded, solved, at=at.state)
        whole, part = (one.with_scaled_infection().steady_equations() for one in (resident, invaded))
        steps, formula = compiler.steady.derive_invasion(whole, part, case.settings, solved, at, generation.r0)
        found = compiler.steady.ReproductionNumber(generation.r0, at, generation.disease_free, (), formula, steps)
        doubts = []
        if generation.r0 < 1 and at.stability and at.stability.unstable:
            message = f"equilibrium {number} resists invasion, but is unstable for another reason"
            doubts.append(
                Diagnostic("W1162", message, Span(case.model.file), "`schisto run` shows what happens instead")
            )
        new = f"New infections are those that enter {quoted_list(invaders)} from any other compartment"
        return CheckedR0(found, listing.kind, {}, tuple(doubts), f"{new}, at equilibrium {number}")

    answer = resident.disk_cached("invasion", find, case.hold, number)
    warn_of(answer.warnings)
    return answer


def _lacking(case: Case, listing: EquilibriumList, number: int) -> tuple[compiler.steady.SteadyState, tuple[str, ...]]:
    """Gives an equilibrium, and the infected variables that are empty there in some cell. It raises if none is."""
    model = case.model

    def absent(one: compiler.steady.SteadyState) -> tuple[str, ...]:
        empty = {cell.partition("[")[0] for cell, size in one.values.items() if np.equal(size, 0)}
        return tuple(name for name in model.infected if name in empty)

    SteadyCase.of(case).with_scaled_infection().steady_equations()  # which refuses a model with no infection
    if number > len(listing.found) or not absent(listing.found[number - 1]):
        able = [str(n) for n, one in enumerate(listing.found, 1) if absent(one)]
        cause = "does not exist" if number > len(listing.found) else "lacks no infection, so nothing can invade it"
        hint = f"of the {len(listing.found)} that `schisto steady` lists, these lack one: {', '.join(able) or 'none'}"
        raise error("E1186", f"equilibrium {number} {cause}", Span(model.file), hint)
    return listing.found[number - 1], absent(listing.found[number - 1])
