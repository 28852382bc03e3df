"""Following every branch of equilibria by pseudo-arclength, and locating where each turns or changes its stability."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import scipy  # which loads `optimize` when it is first used

from schisto import compiler
from schisto.compiler import Cells
from schisto.dsl import Floats, ModelError, ModelWarning, Span, error

from ..case import Case
from ..rest.cells import by_cell
from ..rest.numerical.newton import same
from ..rest.numerical.stability import growth
from ..rest.setting import Setting, timing
from ..rest.unknowns import solution_of
from .curve import Curve, Range
from .listing import Reader, list_equilibria
from .states import States

_STATIONS = (0.47, 0.997, 0.003, 0.23, 0.74)  # where branches are looked for; not round, so that none is special
_LONGEST, _SHORTEST = 0.03, 1e-7
_MOST_STEPS = 1500


@dataclass(frozen=True)
class Point:
    value: float  # of the input, in the model's unit
    values: dict[str, float]  # of the variables and the outputs
    stability: compiler.steady.Stability
    infected: bool
    event: str = ""  # threshold, fold, hopf or flip; or `end` where the branch could not be followed further


@dataclass
class _Branch:
    free: int
    points: list[Floats]
    tangents: list[Floats]
    events: list[str] = field(default_factory=list)


def follow(case: Case, cells: Cells, low: float, high: float, outputs: Sequence[str]) -> list[list[Point]]:
    """Each branch as its points in order."""
    _refuse_jumps(case, cells)
    span = Range(case, cells, low, high).sharing_histories()

    def trace() -> list[list[Point]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            return _Diagram(span).described(outputs)

    return Setting.of(span.case).derived("branches", trace, case.hold, cells, low, high, tuple(outputs))


def _refuse_jumps(case: Case, cells: Cells) -> None:
    model, name = case.model, cells[0]
    cycles = name in timing(model) and Setting.of(case).balance().kind == "cycle"
    if cycles or name in compiler.shaping_parameters(model, "stages", "dwell"):
        what = "the cycle itself" if cycles else "a whole number of stages or steps"
        hint = "run `schisto steady` with `--set` for each value"
        raise error("E1154", f"`{name}` sets {what}, so equilibria cannot be followed along it", Span(model.file), hint)


class _Diagram:
    def __init__(self, span: Range) -> None:
        self.span, self.branches = span, list[_Branch]()
        self.stations: list[States] = []
        self.failure: ModelError | None = None
        seeds = [seed for position in _STATIONS for seed in self._seeds(position)]
        if not self.stations and self.failure:
            raise self.failure
        if not seeds:
            return
        self._check_totals()
        self.curve = Curve(span, self.stations[0], [z for z, _ in seeds])
        self._add(seeds)
        # A branch that begins at a threshold may end before the next station.
        crossings = [z[-1] for b in self.branches for z, e in zip(b.points, b.events, strict=True) if e == "threshold"]
        for position in np.unique(np.round(crossings, 5))[:6]:
            self._add([s for side in (-0.01, 0.01) if 0 < position + side < 1 for s in self._seeds(position + side)])

    def _seeds(self, position: float) -> Iterator[tuple[Floats, int]]:
        case = self.span.at(position)
        try:
            solved = solution_of(case).arrays
        except ModelError as failure:
            self.failure = failure
            return
        self.stations.append(states := States(Setting.of(case), solved, [self.span.cells]))
        for one in list_equilibria(states.setting, solved, [self.span.cells], formulas=False).found:
            yield np.concatenate([states.unknowns, states.whole(one.state), [position]]), len(one.free)

    def _check_totals(self) -> None:
        first, last = self.stations[0], self.stations[-1]
        both = np.vstack([first.laws, last.laws]) * first.typical
        if both.size and np.linalg.matrix_rank(both / np.abs(both).max(1)[:, None], 1e-7) != len(first.laws):
            message = (
                f"`{self.span.cells[0]}` changes which totals are conserved, so equilibria cannot be followed along it"
            )
            raise error("E1154", message, Span(first.model.file), "run `schisto steady` with `--set` for each value")

    def _add(self, seeds: Sequence[tuple[Floats, int]]) -> None:
        for z, free in seeds:
            if any(self._passes(branch, z, free) for branch in self.branches):
                continue
            tangent = self.curve.tangent(z, np.eye(len(z))[-1])
            ahead, closed = self._walk(z, tangent)
            behind = [] if closed else self._walk(z, -tangent)[0]
            steps = [*((y, -t, event) for y, t, event in reversed(behind)), (z, tangent, ""), *ahead]
            self.branches.append(self._with_events(_Branch(free, *map(list, zip(*steps, strict=True)))))

    def _passes(self, branch: _Branch, z: Floats, free: int) -> bool:
        curve, infected = self.curve, self.curve.states.infected
        for a, b in pairwise(branch.points):
            if min(a[-1], b[-1]) <= z[-1] <= max(a[-1], b[-1]) and a[-1] != b[-1]:
                guess = a + (b - a) * (z[-1] - a[-1]) / (b[-1] - a[-1])
                if free and branch.free and np.array_equal(*(y[curve.state][infected] != 0 for y in (guess, z))):
                    return True
                if curve.distance(guess, z) < curve.distance(a, b):
                    found = curve.corrected(guess, most=25)
                    if found is not None and same(found[curve.state], z[curve.state], curve.typical[curve.state], 1e-4):
                        return True
        return False

    def _walk(self, first: Floats, tangent: Floats) -> tuple[list[tuple[Floats, Floats, str]], bool]:
        """To an end of the range, to where a size reaches 0, or round a loop; and whether it was a loop."""
        curve, z, stride = self.curve, first, _LONGEST / 4
        steps: list[tuple[Floats, Floats, str]] = []
        while len(steps) < _MOST_STEPS and stride > _SHORTEST:
            falling = ~curve.signed & (tangent < 0) & (z > 1e-9 * curve.typical)
            to_zero = float(np.min(-z[falling] / tangent[falling], initial=np.inf))
            to_end = ((tangent[-1] > 0) - z[-1]) / tangent[-1] if tangent[-1] else np.inf
            lands = to_end <= min(stride, to_zero * (1 + 1e-3))
            if to_zero < 1e-5 and not lands:
                end = z + to_zero * tangent
                end[~curve.signed & (end < 1e-3 * z)] = 0
                # If only an unknown rate has reached 0, no other branch is met.
                meets = not np.array_equal(end[curve.state] == 0, z[curve.state] == 0)
                return [*steps, (end, tangent, "threshold" if meets else "end")], False
            length = to_end if lands else min(stride, 0.9 * to_zero)
            guess = z + length * tangent
            guess[-1] = round(guess[-1]) if lands else guess[-1]
            found = curve.corrected(guess, None if lands else tangent)
            if found is None or curve.distance(found, guess) > 0.1 * length + 1e-9 or not 0 <= found[-1] <= 1:
                if lands and length < 1e-4:
                    return steps, False
                stride = length / 2
                continue
            if lands:
                return [*steps, (found, tangent, "")], False
            turned = curve.tangent(found, tangent)
            if turned[-1] * tangent[-1] < 0 and self._only_unknowns_turn(z, found):
                if length < 1e-4:
                    break
                stride = length / 2
                continue
            stride = min(_LONGEST, length * (2 if curve.distance(found, guess) < 0.02 * length else 1))
            steps.append((z := found, tangent := turned, ""))
            if len(steps) > 8 and curve.distance(z, first) < length and (tangent * (first - z)) @ curve.weights**2 > 0:
                return [*steps, (first, tangent, "")], True
        return [*steps[:-1], *((y, t, "end") for y, t, _ in steps[-1:])], False

    def _only_unknowns_turn(self, a: Floats, b: Floats) -> bool:
        """Beyond here the unknowns have no solution, but the state has no fold of its own."""
        if self.curve.inverse is None:
            return False
        rising = [int(np.sum(self.curve.eigenvalues(z).real > 0)) for z in (a, b)]
        return rising[0] == rising[1]

    def _with_events(self, branch: _Branch) -> _Branch:
        curve, balance = self.curve, self.curve.states.balance

        def rate(z: Floats) -> float:
            return growth(balance, curve.stability(z, branch.free).leading)

        steps = list(zip(branch.points, branch.tangents, branch.events, map(rate, branch.points), strict=True))
        whole = [steps[0][:3]]
        for (a, along, before, here), (b, onward, after, there) in pairwise(steps):
            # A branch that is neutral where it ends has not changed its stability.
            ends_neutral = any(
                event == "threshold" or (z[-1] in (0, 1) and not level)
                for z, event, level in ((a, before, here), (b, after, there))
            )
            if along[-1] * onward[-1] < 0:
                fold = self._locate(a, b, lambda z: float(curve.tangent(z, b - a)[-1]))  # noqa: B023
                whole.append((fold, b - a, "fold"))
            elif (here > 0) != (there > 0) and not ends_neutral:
                z = self._locate(a, b, rate)
                whole.append((z, b - a, self._kind(curve.stability(z, branch.free).leading)))
            whole.append((b, onward, after))
        return _Branch(branch.free, *map(list, zip(*whole, strict=True)))

    def _kind(self, leading: complex) -> str:
        """By the angle through which a disturbance turns in a step, a cycle or a unit of time."""
        balance = self.curve.states.balance
        if not balance.period:
            return "hopf" if leading.imag else "threshold"
        angle = leading.imag * balance.period if balance.kind == "cycle" else np.angle(1 + leading * balance.period)
        return "threshold" if abs(angle) < 1e-7 else "flip" if abs(angle) > np.pi - 1e-6 else "hopf"

    def _locate(self, a: Floats, b: Floats, level: Callable[[Floats], float]) -> Floats:
        def point(share: float) -> Floats:
            found = self.curve.corrected(guess := a + share * (b - a), b - a, 20)
            return guess if found is None else found

        share = 0.5
        with suppress(ValueError):  # the level is so near 0 at one end that rounding decides its sign
            share = float(abs(level(b)) < abs(level(a)))
            share = scipy.optimize.brentq(lambda share: level(point(share)), 0, 1, xtol=1e-11)
        return point(share)

    def described(self, outputs: Sequence[str]) -> list[list[Point]]:
        if not self.branches:
            return []
        curve, states = self.curve, self.curve.states
        reader = Reader(states.setting, outputs) if outputs else None
        # Where a branch ends on another, that one has located the threshold better.
        inner = [z[-1] for b in self.branches for z, e in zip(b.points[1:-1], b.events[1:-1], strict=True) if e]

        def point(z: Floats, event: str, free: int) -> Point:
            position, x = next((at for at in inner if event and abs(at - z[-1]) < 1e-5), z[-1]), z[curve.state]
            values = by_cell(states.model, states.balance, x, states.shapes)
            values |= reader(z[curve.own], x, self.span.settings(position)) if reader else {}
            stability = curve.stability(z, free)
            if event not in ("", "end"):
                stability = replace(stability, stable=False)
            return Point(self.span.value(position), values, stability, bool(x[states.infected].any()), event)

        found = [[point(z, e, b.free) for z, e in zip(b.points, b.events, strict=True)] for b in self.branches]
        return sorted(found, key=lambda points: any(point.infected for point in points))
