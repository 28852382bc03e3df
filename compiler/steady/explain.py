"""Errors that explain, in the model's terms, why the unknowns have no single solution."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import replace

import sympy

from schisto.dsl import Diagnostic, Model, ModelError, quoted_list

from ..equations.ir import Condition
from ..symbols import Expr
from . import messages
from .algebra import Numbers, SolutionPoint, solve
from .problem import UnknownsProblem

_MOST_TRIES = 12


def too_few(problem: UnknownsProblem, family: SolutionPoint) -> ModelError:
    """Make the error for a family of solutions, naming the unknowns that are free and any group that lacks a size."""
    moving = set(family.branch.free)
    for step in family.branch.steps:
        moving |= {step.symbol} if step.expr.free_symbols & moving else set()
    free = [symbol.name for symbol, expr in problem.wanted.items() if expr.free_symbols & moving]
    groups = problem.dynamics.declared_cells(problem.model.groups).items()
    laws = [set(law) for law in problem.dynamics.laws]
    given = sympy.Tuple(*problem.system.equations[len(problem.dynamics.cells) :]).args

    def lacks_size(cells: set[Expr]) -> bool:
        return cells in laws and bool(cells & moving) and not any(set(sympy.Add.make_args(e)) >= cells for e in given)

    group = next((name.name for name, cells in groups if lacks_size(cells.free_symbols)), None)
    return messages.too_few(problem.model, free, len(family.branch.free), group)


def no_solution(problem: UnknownsProblem, budget: float) -> ModelError:
    """Make the error for unknowns with no solution, blaming a negative value, a drift, a `given` or a group."""
    system = problem.system
    for point in solve(replace(system, nonnegative=frozenset()), budget=budget).points:
        numbers = Numbers({**system.values, **point.values})
        negative = [x for x, expr in problem.wanted.items() if numbers(expr) < 0]
        if negative and not point.branch.free:
            return messages.negative(problem.model, problem.values(point), [x.name for x in negative])
    if drifting := drift(problem):
        return ModelError(drifting)

    def solves_without(sources: Sequence[object]) -> bool:
        kept = (e for e, source in zip(system.equations, problem.sources, strict=True) if source not in sources)
        return bool(solve(replace(system, equations=tuple(kept)), budget=0).points)

    givens = list(dict.fromkeys(source for source in problem.sources if isinstance(source, Condition)))
    if culprits := [given for given in givens[-_MOST_TRIES:] if solves_without([given])]:
        others = quoted_list([f"given {given.text}" for given in culprits[:-1]]) + " and " if culprits[:-1] else ""
        message = f"`given {culprits[-1].text}` contradicts {others}the model at rest"
        hint = "remove a condition, or make one more value a `?`"
        return ModelError(messages.no_steady_state(message, culprits[-1].span, hint))
    count = len(system.unknowns)
    message = f"no {'value of the unknown' if count == 1 else 'values of the unknowns'} put the model at rest"
    culprit = ""
    for name, cells in list(problem.dynamics.declared_cells([*problem.model.groups]).items())[:_MOST_TRIES]:
        if len(cells.free_symbols) < len(problem.dynamics.cells) and solves_without(list(cells.free_symbols)):
            message, culprit = f"{message}: the sizes of `{name}` cannot all stay as they are", name.name
            break
    hint = "there are more conditions than unknowns: make a rate or a size a `?`"
    return ModelError(messages.no_steady_state(message, messages.span_of(problem.model, culprit), hint))


def drift(problem: UnknownsProblem) -> Diagnostic | None:
    """Report the groups, or else variables, that grow or shrink at each of many random values of the unknowns."""
    dynamics, system, draw = problem.dynamics, problem.system, random.Random(0)
    points = []
    for count in range(60):
        common, spread = draw.uniform(-9, 9), (0, 3, 12)[count % 3]
        point = {x: 10 ** (common + draw.uniform(-spread, spread)) for x in system.unknowns}
        signs = {x: draw.choice((-1, 1)) * point[x] for x in system.unknowns if x not in system.nonnegative}
        points.append(Numbers({**system.values, **point, **signs}))
    changes = dict(zip(dynamics.cells, system.equations, strict=False))
    groups = dynamics.declared_cells(problem.model.groups)
    entire: dict[Expr, Expr] = {}
    for symbol, cells in groups.items():
        name = sympy.Symbol(dynamics.expand.cells[symbol].name)
        entire[name] = entire.get(name, 0) + cells
    for totals in (entire, groups, dynamics.declared_cells(problem.model.variables)):
        moving: dict[int, list[Expr]] = {1: [], -1: []}
        for symbol, cells in totals.items():
            # Not sympy's sum, so that flows that cancel are seen to do so.
            change = sympy.Add(*(changes[cell] for cell in cells.free_symbols), evaluate=False)
            for sign, names in moving.items():
                names += [symbol] if all(sign * numbers(change) > 0 for numbers in points) else []
        if moving[1] or moving[-1]:
            return _drifting(problem.model, moving[1], moving[-1])
    return None


def _drifting(model: Model, growing: list[Expr], shrinking: list[Expr]) -> Diagnostic:
    """Make the diagnostic that these totals grow or shrink whatever the unknowns are."""
    facts = [
        f"{quoted_list([x.name for x in names])} {verb}{'s' * (len(names) == 1)}"
        for names, verb in ((growing, "grow"), (shrinking, "shrink"))
        if names
    ]
    hint = "make what enters equal what leaves, or make one of those rates a `?`"
    if model.time.scheme == "hazard":
        hint = f"under `hazard` fewer than `rate * dt` leave in a step: {hint}"
    message = f"the model cannot start at rest: {', and '.join(facts)} whatever the unknowns are"
    return messages.no_steady_state(message, messages.span_of(model, (growing + shrinking)[0].name), hint)
