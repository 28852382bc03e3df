"""Steps along a curve of equilibria by pseudo-arclength continuation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from schisto.dsl import Floats

from .curve import Curve

LONGEST, _SHORTEST = 0.03, 1e-7  # of a step
_MOST_STEPS = 1500


class Step(NamedTuple):
    """A point of a curve. The `event` of a last one is `threshold` where a size reaches 0, and `end` if it is lost."""

    point: Floats
    tangent: Floats
    event: str = ""


def walk_both_ways(curve: Curve, z: Floats, like: Floats, longest: float = LONGEST) -> list[Step]:
    """Lists the steps along the whole curve through `z`, in the direction that is `like` a vector there."""
    tangent = curve.tangent(z, like)
    ahead, closed = _walk(curve, z, tangent, longest)
    behind = [] if closed else _walk(curve, z, -tangent, longest)[0]
    return [*(step._replace(tangent=-step.tangent) for step in reversed(behind)), Step(z, tangent), *ahead]


def _walk(curve: Curve, first: Floats, tangent: Floats, longest: float) -> tuple[list[Step], bool]:
    """Steps to an end of a range, to where a size reaches 0, or round a loop. It also says whether it was a loop."""
    z, stride, steps, axes = first, longest / 4, list[Step](), np.arange(len(first))[curve.positions]
    curve.arrive(z)
    while len(steps) < _MOST_STEPS and stride > _SHORTEST:
        falling = ~curve.signed & (tangent < 0) & (z > 1e-9 * curve.typical)
        to_zero = float(np.min(-z[falling] / tangent[falling], initial=np.inf))
        to_end, axis = min((((tangent[n] > 0) - z[n]) / tangent[n] if tangent[n] else np.inf, int(n)) for n in axes)
        lands = to_end <= min(stride, to_zero * (1 + 1e-3))
        if to_zero < curve.near_zero and not lands:
            end = z + to_zero * tangent
            end[~curve.signed & (end < 1e-3 * z)] = 0
            # If only an unknown rate has reached 0, no other branch is met.
            meets = not np.array_equal(end[curve.state] == 0, z[curve.state] == 0)
            return [*steps, Step(end, tangent, "threshold" if meets else "end")], False
        length = to_end if lands else min(stride, 0.9 * to_zero)
        guess = z + length * tangent
        guess[axis] = round(guess[axis]) if lands else guess[axis]
        found = curve.corrected(guess, axis if lands else tangent)
        if found is None or curve.distance(found, guess) > 0.1 * length + 1e-9 or np.abs(found[axes] - 0.5).max() > 0.5:
            if lands and length < 1e-4:
                return steps, False
            stride = length / 2
            continue
        if lands:
            return [*steps, Step(found, tangent)], False
        turned = curve.tangent(found, tangent)
        if len(axes) == 1 and turned[-1] * tangent[-1] < 0 and _only_unknowns_turn(curve, z, found):
            if length < 1e-4:
                break
            stride = length / 2
            continue
        stride = min(longest, length * (2 if curve.distance(found, guess) < 0.02 * length else 1))
        steps.append(Step(z := found, tangent := turned))
        curve.arrive(z)
        if len(steps) > 8 and curve.distance(z, first) < length and (tangent * (first - z)) @ curve.weights**2 > 0:
            return [*steps, Step(first, tangent)], True
    return [*steps[:-1], *(step._replace(event="end") for step in steps[-1:])], False


def _only_unknowns_turn(curve: Curve, a: Floats, b: Floats) -> bool:
    """Says whether a turn is only where the unknowns cease to have a solution, and no fold of the state."""
    if curve.inverse is None:
        return False
    rising = [int(np.sum(curve.eigenvalues(z).real > 0)) for z in (a, b)]
    return rising[0] == rising[1]
