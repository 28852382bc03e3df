"""Follows every branch of equilibria along one input, and locates its bifurcations."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from schisto import compiler
from schisto.dsl import Diagnostic, Floats, ModelError, ModelWarning, Span, error, warn_of

from ...case import Case
from ..cells import by_cell, in_own_unit
from ..numerical.newton import is_same_point
from ..numerical.stability import growth
from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .box import ParameterBox, ParameterRange
from .curve import Curve
from .direction import direction_of, feedback
from .listing import EquilibriumList, OutputReader, list_equilibria, list_in_the_long_run
from .long_run import LongRunGrowth, population_name
from .search import EquilibriumSearch, rank
from .values import warn_about_r0
from .walk import LONGEST, walk_both_ways

_STATIONS = (0.47, 0.997, 0.003, 0.23, 0.74)  # where branches are looked for; not round, so that none is special

Listings: TypeAlias = dict[tuple[object, ...], tuple[SteadyCase, EquilibriumList]]


@dataclass(frozen=True)
class BranchPoint:
    """One equilibrium on a branch, and any bifurcation there."""

    value: float  # of the input, in the model's unit
    values: dict[str, float]  # of the variables and the outputs
    stability: compiler.steady.Stability
    infected: bool
    event: str = ""  # threshold, fold, hopf or flip; or `end` where the branch could not be followed further
    direction: str | None = None  # of a threshold: forward or backward


@dataclass
class _Branch:
    """The points along one branch, each with its tangent and any bifurcation. `free` counts a family's dimensions."""

    curve: Curve
    free: int
    points: list[Floats]
    tangents: list[Floats]
    events: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BifurcationDiagram:
    """Every branch of equilibria along one input, with the warnings of its checks."""

    branches: list[list[BranchPoint]]  # each as its points in order
    in_proportions: tuple[str, ...]  # the populations that were taken so
    warnings: tuple[Diagnostic, ...]


def follow_branches(case: Case, along: ParameterRange, outputs: Sequence[str]) -> BifurcationDiagram:
    """Follows every branch of equilibria along the range of an input, and warns of what its checks find."""
    span = ParameterBox.of(case, along)

    def trace() -> BifurcationDiagram:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            return BranchTracer(span).diagram(outputs)

    warn_about_r0(case, outputs)
    diagram = SteadyCase.of(span.case).disk_cached("branches", trace, case.hold, along, tuple(outputs))
    warn_of(diagram.warnings)
    return diagram


class BranchTracer:
    """Finds equilibria at a few values of the input, and follows a branch from each that lies on none yet."""

    def __init__(
        self,
        span: ParameterBox,
        stations: Sequence[float] = _STATIONS,
        known: Listings | None = None,
        stride: float = LONGEST,
    ) -> None:
        self._known, self._stride = {} if known is None else known, stride
        self.span, self.range, self.branches, self._count = span, span.ranges[0], list[_Branch](), len(stations)
        self.stations: list[EquilibriumSearch] = []
        self.failure: ModelError | None = None
        self.long_run: compiler.steady.LongRun | None = None
        self._curves: dict[bool, Curve] = {}
        seeds = [seed for position in stations for seed in self._seeds(position)]
        if len(needs := {one.steady_case.long_run for one in self.stations}) > 1:
            # What grows for ever at some values is set aside at all of them.
            self.long_run = max(filter(None, needs), key=lambda one: (len(one.populations), len(one.counters), one))
            self.stations.clear()
            seeds = [seed for position in stations for seed in self._seeds(position)]
        if not self.stations and self.failure:
            raise self.failure
        self.long_run, self._points = (
            next((one.steady_case.long_run for one in self.stations), None),
            [z for z, _ in seeds],
        )
        self._add(seeds)
        # A branch that begins at a threshold may end before the next station.
        crossings = [z[-1] for b in self.branches for z, e in zip(b.points, b.events, strict=True) if e == "threshold"]
        for position in np.unique(np.round(crossings, 5))[:6]:
            self._add([s for side in (-0.01, 0.01) if 0 < position + side < 1 for s in self._seeds(position + side)])

    def _seeds(self, position: float) -> Iterator[tuple[Floats, int]]:
        """Yields the equilibria at a position in the range, each with the dimension of its family."""
        case, perturbed = self.span.at(position), self.span.perturbed
        try:
            solved = solution_of(case).arrays
        except ModelError as failure:
            self.failure = failure
            return
        steady_case = replace(SteadyCase.of(case), long_run=self.long_run)
        is_decided = bool(self.long_run or self.branches)
        if (key := (*steady_case.key, is_decided)) not in self._known:
            self._known[key] = (
                (steady_case, list_equilibria(steady_case, solved, perturbed, formulas=False))
                if is_decided
                else list_in_the_long_run(steady_case, solved, perturbed, formulas=False)
            )
        steady_case, listing = self._known[key]
        self.stations.append(states := EquilibriumSearch.of(steady_case, solved, perturbed))
        for one in listing.found:
            x = states.whole(one.state)
            yield np.concatenate([states.unknowns, x, [position]]), len(states.search_for(x).free(x)) if one.free else 0

    def _curve(self, z: Floats) -> Curve:
        """Gives the curve that a point belongs on: that of the states without infection, or of the others."""
        x = z[len(self.stations[0].unknowns) : -1]
        first, last = self.stations[0].search_for(x), self.stations[: self._count][-1].search_for(x)
        if (kind := first is self.stations[0]) not in self._curves:
            if len(first.laws) != len(last.laws):
                name, hint = self.range.cells[0], "run `schisto steady` with `--set` for each value"
                message = f"`{name}` changes which totals are conserved, so equilibria cannot be followed along it"
                raise error("E1154", message, Span(first.model.file), hint)
            moves = bool(len(first.laws)) and rank(np.vstack([first.laws, last.laws]) * first.typical) > len(first.laws)
            self._curves[kind] = Curve(self.span, first, self._points, laws_move=moves)
        return self._curves[kind]

    def _add(self, seeds: Sequence[tuple[Floats, int]]) -> None:
        for z, free in seeds:
            curve = self._curve(z)
            if any(branch.curve is curve and self._passes(branch, z, free) for branch in self.branches):
                continue
            steps = walk_both_ways(curve, z, np.eye(len(z))[-1], self._stride)
            self.branches.append(self._with_events(_Branch(curve, free, *map(list, zip(*steps, strict=True)))))

    def _passes(self, branch: _Branch, z: Floats, free: int) -> bool:
        curve, infected = branch.curve, branch.curve.states.infected
        for a, b in pairwise(branch.points):
            if min(a[-1], b[-1]) <= z[-1] <= max(a[-1], b[-1]) and a[-1] != b[-1]:
                guess = a + (b - a) * (z[-1] - a[-1]) / (b[-1] - a[-1])
                if free and branch.free and np.array_equal(*(y[curve.state][infected] != 0 for y in (guess, z))):
                    return True
                if curve.distance(guess, z) < curve.distance(a, b):
                    found = curve.corrected(guess, most=25)
                    if found is not None and is_same_point(
                        found[curve.state], z[curve.state], curve.typical[curve.state], 1e-4
                    ):
                        return True
        return False

    def _with_events(self, branch: _Branch) -> _Branch:
        curve, residual = branch.curve, branch.curve.states.residual

        def rate(z: Floats) -> float:
            return growth(residual, curve.stability(z, branch.free).leading)

        steps = list(zip(branch.points, branch.tangents, branch.events, map(rate, branch.points), strict=True))
        whole = [steps[0][:3]]
        for (a, along, before, here), (b, onward, after, there) in pairwise(steps):
            # A branch that is neutral where it ends has not changed its stability.
            ends_neutral = any(
                event == "threshold" or (z[-1] in (0, 1) and not level)
                for z, event, level in ((a, before, here), (b, after, there))
            )
            if along[-1] * onward[-1] < 0:
                fold = curve.located(a, b, lambda z: float(curve.tangent(z, b - a)[-1]))  # noqa: B023
                whole.append((fold, b - a, "fold"))
            elif (here > 0) != (there > 0) and not ends_neutral:
                z = curve.located(a, b, rate)
                if (kind := self._kind(curve.stability(z, branch.free).leading)) == "threshold":
                    # A `state` may pass through 0 here, and only rounding keeps it from that.
                    z[curve.state] *= ~((a * b < 0) & (np.abs(z) < 1e-6 * np.abs(b - a)))[curve.state]
                whole.append((z + 0.0, b - a, kind))
            whole.append((b, onward, after))
        return _Branch(curve, branch.free, *map(list, zip(*whole, strict=True)))

    def _kind(self, leading: complex) -> str:
        """Names a bifurcation by the angle through which a disturbance turns in a step, a cycle or a unit of time."""
        residual = self.stations[0].residual
        if not residual.period:
            return "hopf" if leading.imag else "threshold"
        angle = leading.imag * residual.period if residual.kind == "cycle" else np.angle(1 + leading * residual.period)
        return "threshold" if abs(angle) < 1e-7 else "flip" if abs(angle) > np.pi - 1e-6 else "hopf"

    @property
    def in_proportions(self) -> tuple[str, ...]:
        """Names the populations that were taken in proportions."""
        populations = self.long_run.populations if self.long_run else ()
        return tuple(population_name(self.stations[0].steady_case, one) for one in populations)

    def diagram(self, outputs: Sequence[str]) -> BifurcationDiagram:
        """Reads the variables, the `outputs` and the stability at every point, and checks each bifurcation."""
        if not self.branches:
            return BifurcationDiagram([], (), ())
        states = self.stations[0]
        reader = OutputReader(states.steady_case, outputs) if outputs else None
        drift = LongRunGrowth(states.steady_case, states.solved) if self.long_run else None
        # Where a branch ends on another, that one has located the threshold better.
        inner = [z[-1] for b in self.branches for z, e in zip(b.points[1:-1], b.events[1:-1], strict=True) if e]
        doubts: list[Diagnostic] = []

        def point(branch: _Branch, number: int) -> BranchPoint:
            curve, z, event = branch.curve, branch.points[number], branch.events[number]
            position = next((at for at in inner if event and abs(at - z[-1]) < 1e-5), z[-1])
            x, settings = z[curve.state], self.span.settings(position)
            end = drift.with_counters(x, z[curve.own], settings) if drift else x
            values = by_cell(states.model, states.residual, end, states.shapes)
            values |= reader(z[curve.own], end, settings) if reader else {}
            stability = curve.stability(z, branch.free)
            if event not in ("", "end"):
                stability = replace(stability, stable=False)
                if not _is_critical(branch, number):
                    doubts.append(self._uncritical(event, position))
            crosses = event == "threshold" and not branch.free
            direction = direction_of(feedback(states, z[curve.own], x, settings)) if crosses else None
            infected = bool(x[states.infected].any())
            return BranchPoint(self.range.value(position), values, stability, infected, event, direction)

        found = [[point(branch, number) for number in range(len(branch.points))] for branch in self.branches]
        found.sort(key=lambda points: any(point.infected for point in points))
        return BifurcationDiagram(found, self.in_proportions, tuple(dict.fromkeys(doubts)))

    def _uncritical(self, event: str, position: float) -> Diagnostic:
        model, name = self.span.case.model, self.range.cells[0]
        at = in_own_unit(model, name, self.range.value(position))[0]
        message = f"no eigenvalue is critical at the {event} that is shown at `{name}` = {at:.6g}"
        hint = "a rate may jump or have a corner there; `schisto steady` with `--set` shows each side"
        return Diagnostic("W1163", message, (model.declared(name) or model.time).span, hint)


def _is_critical(branch: _Branch, number: int) -> bool:
    """Says whether some disturbance neither grows nor dies at a point, as at any true bifurcation."""
    period = branch.curve.states.residual.period

    def nearness(z: Floats) -> Floats:
        values = branch.curve.eigenvalues(z)
        return np.sort(np.abs(values.real + (np.abs(values) ** 2 / 2 if period else 0)))

    here, beside = nearness(branch.points[number]), branch.points[max(number - 2, 0) : number + 3]
    if len(here) <= branch.free:
        return False
    return bool(here[branch.free] <= 1e-2 * max(nearness(z)[branch.free] for z in beside) + 1e-10 * here[-1])
