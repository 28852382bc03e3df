"""Why the unknowns have no one solution, in the model's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from schisto.dsl import Diagnostic, Model, ModelError, Span, error, quoted_list

from ..algebra import Numbers, Point, solve
from ..equations import Condition
from .problem import HOLD, Problem

_MOST_TRIES = 12


def _shown(problem: Problem, point: Point, names: Sequence[str]) -> str:
    return assignments(problem.model, problem.values(point), names)


def assignments(model: Model, values: Mapping[str, float], names: Sequence[str]) -> str:
    """Values as the modeller would write them."""
    parts = []
    for name in names[:6]:
        parameter = model.parameters.get(name.partition("[")[0])
        scale, unit = (parameter.unit.scale, parameter.unit.text) if parameter else (1, "")
        parts.append(f"{name} = {values[name] / scale:.6g} {unit}".rstrip())
    return ", ".join(parts + ["..."] * (len(names) > 6))


def unstable_start(span: Span) -> Diagnostic:
    message = "the start is at rest but unstable, so any disturbance will grow"
    return Diagnostic("W1106", message, span, "`schisto steady` lists the equilibria with their stability")


def several(problem: Problem, points: Sequence[Point]) -> ModelError:
    values = [problem.values(point) for point in points]
    differing = [name for name in values[0] if len({each[name] for each in values}) > 1] or list(values[0])
    options = "; ".join(f"({n}) {_shown(problem, point, differing)}" for n, point in enumerate(points, 1))
    example = _shown(problem, points[-1], differing[:1]).partition(" = ")[2]
    message = f"the unknowns have {len(points)} solutions: {options}"
    hint = f"pick one with a guess, as in `? near {example}`"
    return error("E1105", message, problem.span(sympy.Symbol(differing[0])), hint)


def too_few(problem: Problem, family: Point) -> ModelError:
    moving = set(family.branch.free)
    for step in family.branch.steps:
        moving |= {step.symbol} if step.expr.free_symbols & moving else set()
    free = [symbol for symbol, expr in problem.wanted.items() if expr.free_symbols & moving]
    count, many = len(family.branch.free), len(free) > 1
    needed = "1 more condition" if count == 1 else f"{count} more conditions"
    message = f"rest does not fix {quoted_list([x.name for x in free])}: {'they need' if many else 'it needs'} {needed}"
    hint = f"give {'one of them' if count < len(free) else 'each' if many else 'it'} a value, or add a `given`"
    groups = problem.dynamics.whole(problem.model.groups).items()
    laws = [set(law) for law in problem.dynamics.laws]
    given = sympy.Tuple(*problem.system.equations[len(problem.dynamics.cells) :]).args
    for name, cells in groups:
        fixed = any(set(sympy.Add.make_args(e)) >= cells.free_symbols for e in given)
        if cells.free_symbols in laws and cells.free_symbols & moving and not fixed:
            hint = f"`{name}` is conserved, so it needs a size: add `given {name} = ...`"
            break
    return error("E1102", message, problem.span(free[0]), hint)


def no_solution(problem: Problem, budget: float) -> ModelError:
    system = problem.system
    for point in solve(replace(system, nonnegative=frozenset()), budget=budget).points:
        numbers = Numbers({**system.values, **point.values})
        negative = [x for x, expr in problem.wanted.items() if numbers(expr) < 0]
        if negative and not point.branch.free:
            message = f"rest would need {_shown(problem, point, [x.name for x in negative])}, which is negative"
            hint = "check the given sizes and rates; a parameter that may be negative is written `? near -1`"
            return error("E1104", message, problem.span(negative[0]), hint + HOLD)
    if drift := problem.drift():
        return ModelError(drift)

    def solves_without(sources: Sequence[object]) -> bool:
        kept = (e for e, source in zip(system.equations, problem.sources, strict=True) if source not in sources)
        return bool(solve(replace(system, equations=tuple(kept)), budget=0).points)

    givens = list(dict.fromkeys(source for source in problem.sources if isinstance(source, Condition)))
    if culprits := [given for given in givens[-_MOST_TRIES:] if solves_without([given])]:
        others = quoted_list([f"given {given.text}" for given in culprits[:-1]]) + " and " if culprits[:-1] else ""
        message = f"`given {culprits[-1].text}` contradicts {others}the model at rest"
        return error("E1103", message, culprits[-1].span, "remove a condition, or make one more value a `?`" + HOLD)
    count = len(system.unknowns)
    message = f"no {'value of the unknown' if count == 1 else 'values of the unknowns'} put the model at rest"
    span = problem.span(system.unknowns[0])
    for name, cells in list(problem.dynamics.whole([*problem.model.groups]).items())[:_MOST_TRIES]:
        if len(cells.free_symbols) < len(problem.dynamics.cells) and solves_without(list(cells.free_symbols)):
            message, span = f"{message}: the sizes of `{name}` cannot all stay as they are", problem.span(name)
            break
    return error("E1103", message, span, "there are more conditions than unknowns: make a rate or a size a `?`" + HOLD)
