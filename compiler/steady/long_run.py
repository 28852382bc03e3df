"""Equations that have a steady state although a population, or a count, grows or shrinks for ever."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import sympy

from schisto.dsl import hidden_name

from ..equations.ir import ArrayExpr, Equations, Update
from ..symbols import ZERO, Expr, in_order, total
from .formulation import SteadyEquations, map_updates, without_updates
from .results import LongRun, Population


def counters_of(steady: SteadyEquations) -> tuple[str, ...]:
    """List the uninfected variables that no change depends on, not even their own: the dead, or the cases so far."""
    equations = steady.equations
    updates = [*equations.phases, *(event.update for event in equations.events)]
    changes = [*equations.rhs.values(), *equations.opening.values(), *(h.value for h in equations.histories.values())]
    changes += [new - sympy.Symbol(name) for update in updates for name, new in update.items()]
    values = {name: one.value for name, one in equations.definitions.items()}
    read = {symbol.name for change in changes for symbol in change.free_symbols}
    read |= {symbol.name for name in in_order(values, read) for symbol in values[name].free_symbols}
    changed = {name for update in (equations.rhs, *updates) for name in update}
    return tuple(
        name
        for name, one in equations.variables.items()
        if name in changed - read and one.role != "held" and one.owner not in steady.model.infected
    )


def in_the_long_run(steady: SteadyEquations, long_run: LongRun) -> SteadyEquations:
    """Rewrite the equations so that the counters stand still and each population keeps its size."""
    equations = without_updates(steady.equations, long_run.counters)
    for population in long_run.populations:
        equations = _in_proportions(equations, population)
    return replace(steady, equations=equations)


def _in_proportions(equations: Equations, population: Population) -> Equations:
    """Take a population's own growth out of its members' changes, so that they follow their proportions."""
    definitions, members = dict(equations.definitions), {name: sympy.Symbol(name) for name in population.members}

    def summed(values: Mapping[str, Expr]) -> Expr:
        dims = {name: [d for d in equations.variables[name].dims if d not in population.dims] for name in members}
        name = hidden_name(f"population {len(definitions)}")
        value = sympy.Add(*(total(values.get(member, ZERO), dims[member]) for member in population.counted))
        definitions[name] = ArrayExpr(population.dims, value)
        return sympy.Symbol(name)

    def rescaled(update: Update) -> Update:
        if members.keys().isdisjoint(update):
            return update
        after = summed({**members, **update})
        return {**update, **{name: update.get(name, old) * size / after for name, old in members.items()}}

    size, rhs = summed(members), dict(equations.rhs)
    if not members.keys().isdisjoint(rhs):
        growth = summed(rhs) / size
        rhs |= {name: rhs.get(name, ZERO) - growth * member for name, member in members.items()}
    return replace(map_updates(replace(equations, rhs={}), rescaled), definitions=definitions, rhs=rhs)
