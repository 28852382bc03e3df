"""The equations whose R0 is a type reproduction number: those in which only arrivals in some cells are new."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from schisto.dsl import hidden_name

from ..equations.ir import ArrayExpr, Equations, Update
from ..symbols import ONE, Expr, in_order
from .formulation import NEW, SteadyEquations, map_updates, with_scaled_infection

_TYPE = hidden_name("type")  # an array that is 1 in the cells that count


def into_one_type(steady: SteadyEquations, name: str, index: Sequence[int]) -> SteadyEquations:
    """Scale the new infections of one variable alone, in the cells at `index`, where -1 stands for all.

    All others then count as transitions, which gives Roberts and Heesterbeek's type reproduction number. Where
    `counts_arrivals`, all that enters the variable is scaled.
    """
    scaled = with_scaled_infection(steady)
    if counts_arrivals(steady, name):
        flows = (one.statement for one in steady.equations.transfers if name in one.targets and name not in one.sources)
        alone = replace(steady.model, infected=(name,), infected_by=tuple(dict.fromkeys(flows)))
        arrivals = with_scaled_infection(replace(steady, equations=replace(steady.equations, model=alone))).equations
        scaled = replace(scaled, equations=replace(arrivals, model=scaled.model))
    equations, (unscaled, copies) = scaled.equations, _without_scale(scaled.equations)
    declared = steady.model.variables[name].dims
    dims = tuple(dim for dim in equations.sizes if dim in declared and index[declared.index(dim)] >= 0)
    mask = np.zeros([equations.sizes[dim] for dim in dims])
    mask[tuple(index[declared.index(dim)] for dim in dims)] = 1
    counted = sympy.Symbol(_TYPE) if dims else ONE

    def only_own(update: Update) -> Update:
        plain = {key: new.xreplace(unscaled) for key, new in update.items()}
        own = (key for key in update if equations.variables[key].owner == name)
        return plain | {key: plain[key] + counted * (update[key] - plain[key]) for key in own}

    definitions, arrays = {**equations.definitions, **copies}, {**equations.arrays, _TYPE: (dims, mask)}
    return replace(scaled, equations=replace(map_updates(equations, only_own), definitions=definitions, arrays=arrays))


def counts_arrivals(steady: SteadyEquations, name: str) -> bool:
    """Tell whether some reach a variable after being infected into another, so that all its arrivals must count.

    Those who only come back to it, as in a relapse, do not make it so.
    """
    equations = with_scaled_infection(steady).equations
    scaled = _without_scale(equations)[0].keys()
    updates = (equations.rhs, *equations.phases, *(event.update for event in equations.events))
    entered = {equations.variables[x].owner for one in updates for x, new in one.items() if new.free_symbols & scaled}
    upstream = [name]
    for reached in upstream:
        sources = (x for one in equations.transfers if reached in one.targets for x in one.sources)
        upstream += [x for x in dict.fromkeys(sources) if x in steady.model.infected and x not in upstream]
    return name not in entered or not entered.isdisjoint(upstream[1:])


def _without_scale(equations: Equations) -> tuple[dict[Expr, Expr], dict[str, ArrayExpr]]:
    """Copy each definition that reads the scale, with that at 1. Give what replaces each name, and the copies."""
    values = {key: one.value for key, one in equations.definitions.items()}
    unscaled, copies = {sympy.Symbol(NEW): ONE}, {}
    for key in in_order(values, values):
        if key != NEW and values[key].free_symbols & unscaled.keys():
            copy = hidden_name("unscaled", of=key)
            copies[copy] = replace(equations.definitions[key], value=values[key].xreplace(unscaled))
            unscaled[sympy.Symbol(key)] = sympy.Symbol(copy)
    return unscaled, copies
