"""The condition, as a formula, under which a threshold's bifurcation is backward."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy

from schisto import compiler, runtime

from .axes import Axis
from .display import Block, Relation
from .steps import key_blocks, step_blocks

_LEAST_GAP = 1e-5  # of the range: nearer than this, rounding may put a point on the wrong side of its threshold


def condition_at(
    case: runtime.Case, axis: Axis, threshold: runtime.BranchPoint, branches: Sequence[Sequence[runtime.BranchPoint]]
) -> compiler.steady.Direction | None:
    """Derives the condition at a threshold without infection. It gives None unless that agrees with the numbers."""
    gap = _LEAST_GAP * min(axis.range.high - axis.range.low, abs(threshold.value) or axis.range.high)
    endemic = (point.value for points in branches for point in points if point.infected and not point.event)
    values = sorted((x for x in endemic if abs(x - threshold.value) > gap), key=lambda x: abs(x - threshold.value))
    if threshold.direction is None or threshold.infected or not values or min(axis.range.cells[1], default=0) < 0:
        return None
    found = runtime.direction_formula(case, axis.range.cells, axis.name, threshold.value, values[0])
    return found if found and found.backward == (threshold.direction == "backward") else None


def condition_blocks(found: compiler.steady.Direction) -> Iterator[Block]:
    """Shows when the bifurcation is backward: as an inequality, and as a bound on each parameter that has one."""
    if found.sides is None:
        yield "It is so at all positive values of the parameters, so long as no share exceeds 1."
        return
    steps = {step.symbol: step for step in found.derivation.steps}
    left, right = (steps.pop(side).expr for side in found.sides)
    yield "The bifurcation at R0 = 1 is backward exactly where:"
    yield [Relation(left, right, sign=">")]
    for parameter, above, symbol in found.bounds:
        bound = steps.pop(symbol)
        yield f"For `{parameter}`, that is:"
        yield [Relation(parameter, bound.expr, bound.value, sign=">" if above else "<")]
    yield "with:" * bool(steps)
    yield from step_blocks(replace(found.derivation, steps=tuple(steps.values())), {})
    yield from key_blocks([found.derivation])


def as_inequality(found: compiler.steady.Direction | None) -> sympy.Basic | None:
    """Gives the condition in sympy, written out in full; it is `true` or `false` if the values do not matter."""
    return None if found is None or found.exact is None else compiler.steady.as_sympy(found.exact)
