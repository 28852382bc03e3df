"""Checks R0 before it is shown, and refuses it where it has no meaning."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from schisto import compiler
from schisto.dsl import Diagnostic, Floats, Span, error, quoted_list

from ..steady_case import SteadyCase

_NEAR_ONE = 1e-6
_AT_START = "For the population at the start, stop its births, deaths and ageing, as in `at rest { set mu = 0 }`"


def check_r0(steady_case: SteadyCase, found: compiler.steady.ReproductionNumber) -> list[Diagnostic]:
    """Lists the reasons that R0 may not say whether infection spreads. It raises where R0 has no meaning."""
    model, clear, stability = steady_case.model, found.disease_free, found.at.stability
    where, doubts = Span(model.file), list(_emptied(steady_case, found))
    if clear.arbitrary:
        message = "the states without infection are a family, and no conserved total says which one is reached"
        doubts.append(
            Diagnostic("W1160", message, where, "start the model at the state without infection that you mean")
        )
    if found.unlisted:
        names = quoted_list(found.unlisted)
        message = f"infection comes from {names}, which `infected` does not list, so R0 leaves out that route"
        hint = f"write `infected {', '.join((*model.all_infected, *found.unlisted))}`"
        doubts.append(Diagnostic("W1161", message, model.variables[found.unlisted[0]].span, hint))
    elif clear.unstable:
        message = "the state without infection is unstable even while infection stays away, so R0 is no threshold"
        doubts.append(Diagnostic("W1162", message, where, "`schisto run` without infection shows what happens instead"))
    elif (
        stability and abs(found.value - 1) > _NEAR_ONE and (stability.stable if found.value > 1 else stability.unstable)
    ):
        above, state = ("above", "stable") if found.value > 1 else ("below", "unstable")
        message = f"R0 is {above} 1, but the state without infection is {state}, so R0 is no threshold here"
        hint = "check that `infected ... by` names only what adds to infection, and that no step takes more than all"
        doubts.append(Diagnostic("W1162", message, where, hint))
    return doubts + compiler.steady.messages.withdrawals(model, [found.at.formulas])


def _emptied(steady_case: SteadyCase, found: compiler.steady.ReproductionNumber) -> Iterator[Diagnostic]:
    """Refuses a population that grows for ever, or of which nobody is left; warns if only a part is lost."""
    model, clear, equations = steady_case.model, found.disease_free, steady_case.steady_equations().equations
    hosts = [equations.variables[name].owner for name in compiler.steady.origins_of(equations).values()]
    counters = steady_case.long_run.counters if steady_case.long_run else ()
    lost: dict[str, Floats] = {}
    for group in dict.fromkeys(model.variables[name].group or name for name in hosts):
        start, end = np.zeros(()), np.zeros(())
        for name, variable in equations.variables.items():
            own = model.variables.get(variable.owner)
            if own and name in clear.start and name not in counters and group in (own.group, own.name):
                stages = tuple(axis for axis, dim in enumerate(variable.dims) if dim not in own.dims)
                start, end = start + clear.start[name].sum(stages), end + clear.state[name].sum(stages)
        lost[group] = (end == 0)[start != 0]
    gone = [group for group, cells in lost.items() if cells.any()]
    span = (model.declared(gone[0]) or model.time).span if gone else Span(model.file)
    if gone and (clear.unstable or all(cells.all() for cells in lost.values())):
        how = "grows for ever" if clear.unstable else "dies out"
        message = f"`{gone[0]}` {how} without infection, and its equations cannot be put in proportions"
        hint = f"make births balance deaths, or divide each rate of infection by `{gone[0]}`. {_AT_START}"
        raise error("E1158", message, span, hint)
    if gone:
        part = f"`{gone[0]}` dies out" if lost[gone[0]].all() else f"some strata of `{gone[0]}` empty"
        yield Diagnostic("W1159", f"{part} without infection, and R0 is that of what is left", span, _AT_START)
    elif found.value == 0 and not found.unlisted:
        stores = compiler.steady.origins_of(equations).values()
        if store := next((n for n in stores if clear.start[n].any() and not clear.state[n].any()), None):
            owner = equations.variables[store].owner
            message = f"`{owner}` empties without infection, and R0 is that of what is left"
            yield Diagnostic("W1159", message, model.variables[owner].span, _AT_START)
