"""Finds where the infected came from, so that they can be put back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import sympy

from ..equations.ir import Equations
from ..symbols import Expr, in_order
from .algebra import size
from .infections import infer_infections

_LONGEST = 200  # of a change that is multiplied out

Sources = Mapping[str, Iterable[str]]  # for each of the modeller's variables, those that lose what it gains


def origins_of(equations: Equations) -> dict[str, str]:
    """Names, for each infected variable, the uninfected one that its cases came from, if they came from any.

    Of several it is the first declared, so that the order of the flows does not matter.
    """
    model, flows = equations.model, defaultdict[str, list[str]](list)
    stores = {one.owner: name for name, one in equations.variables.items() if one.role != "held"}
    for transfer in equations.transfers:
        for target in transfer.targets:
            flows[target] += transfer.sources
    origins = _nearest(flows, equations)
    if len(origins) < len(model.infected) and (inferred := infer_infections(equations)).new:
        origins = _nearest({**flows, **inferred.sources}, equations) | origins
    elif len(origins) < len(model.infected):
        origins = _nearest(_matching_terms(equations), equations) | origins
    # One that came from a fast variable is still in the total that holds both, or else was never taken from a stock.
    return {stores[name]: stores[origin] for name, origin in origins.items() if origin not in model.fast}


def _nearest(sources: Sources, equations: Equations) -> dict[str, str]:
    model = equations.model
    infected, declared, origins = set(model.all_infected), [*model.fast, *model.variables], {}
    for name in model.infected:
        trail = [name]
        for reached in trail:
            if reached in infected:
                trail += [source for source in dict.fromkeys(sources.get(reached, ())) if source not in trail]
        if uninfected := set(trail) - infected:
            origins[name] = min(uninfected, key=declared.index)
    return origins


def _matching_terms(equations: Equations) -> Sources:
    """Infers the flows of a model that is written as rules, from terms that one variable gains and another loses."""
    model, equations = equations.model, equations.full or equations
    changes = [*equations.rhs.items()]
    changes += [(name, new - sympy.Symbol(name)) for phase in equations.phases for name, new in phase.items()]
    values = {name: one.value for name, one in equations.definitions.items() if name not in model.parameters}
    values = {name: value for name, value in values.items() if name not in model.fast}
    values |= equations.opening
    spelt: dict[Expr, Expr] = {}
    for name in in_order(values, [x.name for _, change in changes for x in change.free_symbols]):
        if size(value := values[name].xreplace(spelt)) <= _LONGEST:
            spelt[sympy.Symbol(name)] = value
    ends: dict[tuple[Expr, bool], list[str]] = defaultdict(list)
    for name, change in changes:
        owner = name if name in model.fast else equations.variables[name].owner
        if owner in model.variables or owner in model.fast:
            for term in _terms(change.xreplace(spelt)):
                number, rest = term.as_coeff_Mul()
                ends[rest, bool(number > 0)].append(owner)
    sources = defaultdict[str, list[str]](list)
    for (term, gains), names in ends.items():
        for name in names if gains else ():
            sources[name] += ends.get((term, False), [])
    return sources


def _terms(change: Expr) -> tuple[Expr, ...]:
    """Splits a change into terms, with products of sums multiplied out unless that would make too many."""
    terms = [sympy.S.One] if change.is_Mul else []
    for part in change.args if change.is_Add or change.is_Mul else ():
        inner = _terms(part)
        if change.is_Add:
            terms += inner
        elif len(terms := [term * other for term in terms for other in inner]) > _LONGEST:
            return (change,)
    return tuple(sympy.Add.make_args(sympy.Add(*terms) if terms else change))
