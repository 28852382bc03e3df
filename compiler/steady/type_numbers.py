"""The equations whose R0 is a type reproduction number: those in which only arrivals in one variable are new."""

from __future__ import annotations

from dataclasses import replace

import sympy

from schisto.dsl import hidden_name

from ..equations.ir import Update
from ..symbols import ONE, Expr, in_order
from .formulation import NEW, SteadyEquations, map_updates, with_scaled_infection


def into_one_variable(steady: SteadyEquations, name: str) -> SteadyEquations:
    """Scale the new infections of one infected variable alone, so that all others count as transitions.

    That gives Roberts and Heesterbeek's type reproduction number. If no one is infected straight into the variable, all
    that arrives in it is scaled, which gives Inaba and Nishiura's state reproduction number.
    """
    scaled = with_scaled_infection(steady)
    equations, values = scaled.equations, {key: one.value for key, one in scaled.equations.definitions.items()}
    unscaled: dict[Expr, Expr] = {sympy.Symbol(NEW): ONE}
    copies = {}
    for key in in_order(values, values):
        if key != NEW and values[key].free_symbols & unscaled.keys():
            copies[copy := hidden_name("unscaled", of=key)] = replace(
                equations.definitions[key], value=values[key].xreplace(unscaled)
            )
            unscaled[sympy.Symbol(key)] = sympy.Symbol(copy)
    is_entered = False

    def only_own(update: Update) -> Update:
        nonlocal is_entered
        own = {key: new for key, new in update.items() if equations.variables[key].owner == name}
        is_entered |= any(new.free_symbols & unscaled.keys() for new in own.values())
        return {key: new.xreplace(unscaled) for key, new in update.items()} | own

    equations = replace(map_updates(equations, only_own), definitions={**equations.definitions, **copies})
    if is_entered:
        return replace(scaled, equations=equations)
    arriving = (one.statement for one in steady.equations.transfers if name in one.targets and name not in one.sources)
    alone = replace(steady.model, infected=(name,), infected_by=tuple(dict.fromkeys(arriving)))
    arrivals = with_scaled_infection(replace(steady, equations=replace(steady.equations, model=alone)))
    return replace(arrivals, equations=replace(arrivals.equations, model=scaled.model))
