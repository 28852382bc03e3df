"""Follows the curves of bifurcations in the plane of two inputs, from where they cross some lines."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from schisto.dsl import Diagnostic, Floats, ModelError, ModelWarning, Span, warn_of

from ...case import Case
from ..cells import in_own_unit
from ..steady_case import SteadyCase
from .box import ParameterBox, ParameterRange
from .branches import BranchTracer, Listings
from .critical import CriticalCurve
from .direction import direction_of, feedback
from .regions import Partition, partition, what_is_stable
from .search import EquilibriumSearch
from .walk import Step, walk_both_ways

# A curve that is no loop comes near an edge, or ends on one that does. Not round, so that none is special.
_LINES = (0.47, 0.997, 0.003)
_STRIDE = 0.06  # along those lines, which are not drawn
_KINDS = ("threshold", "fold", "hopf", "flip")
_SAME = 2e-3  # a point that is this near to a curve lies on it
_MOST_DOUBTS = 3  # that get lines of their own


class BifurcationCurve(NamedTuple):
    """One curve in the plane, as a row of the two positions for each point, and each one's direction if it has any."""

    kind: str
    positions: Floats
    directions: list[str | None]


@dataclass(frozen=True)
class PlaneDiagram:
    """The curves in the plane, the positions at which a threshold changes its direction, and the regions."""

    curves: list[BifurcationCurve]
    switches: list[Floats]
    regions: Partition
    in_proportions: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]


def follow_curves(case: Case, first: ParameterRange, second: ParameterRange) -> PlaneDiagram:
    """Follows every curve of bifurcations within two ranges, and warns of any that seems to be missing."""
    plane = ParameterBox.of(case, first, second)

    def trace() -> PlaneDiagram:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return _CurveTracer(plane).diagram()

    diagram = SteadyCase.of(plane.case).disk_cached("plane", trace, case.hold, plane.ranges)
    warn_of(diagram.warnings)
    return diagram


class _CurveTracer:
    """Finds the bifurcations on lines across the plane, and follows a curve from each that lies on none yet."""

    def __init__(self, plane: ParameterBox) -> None:
        self.plane, self.curves, self.switches = plane, list[BifurcationCurve](), list[Floats]()
        self.lost: list[tuple[str, Floats]] = []
        self.lines: list[BranchTracer] = []
        self.points: list[Floats] = []  # of all branches, which set the scales
        self.known: Listings = {}  # where the lines cross, they share their equilibria
        self.failure: ModelError | None = None

    def diagram(self) -> PlaneDiagram:
        """Follows the curves, looking again wherever they fail to explain what is stable."""
        self._scan((axis, position) for axis in (0, 1) for position in _LINES)
        if self.failure and not self.lines:
            raise self.failure
        self._scan(_through(self._without_folds()))
        label_at = cache(partial(what_is_stable, self.plane))
        regions = partition([curve.positions for curve in self.curves], label_at)
        if regions.conflicts:
            self._scan(_through(point for pair in regions.conflicts[:_MOST_DOUBTS] for point in pair))
            regions = partition([curve.positions for curve in self.curves], label_at)
        curves = sorted(self.curves, key=lambda curve: _KINDS.index(curve.kind))
        populations = dict.fromkeys(name for line in self.lines for name in line.in_proportions)
        return PlaneDiagram(curves, self.switches, regions, tuple(populations), tuple(self._doubts(regions)))

    def _scan(self, lines: Iterable[tuple[int, float]]) -> None:
        seeds: list[tuple[str, BranchTracer, Floats]] = []
        for axis, position in lines:
            try:
                self.lines.append(line := BranchTracer(self.plane.line(axis, position), _LINES, self.known, _STRIDE))
            except ModelError as failure:
                if failure.diagnostics[0].code == "E1154":
                    raise
                self.failure = failure
                continue
            for branch in line.branches:
                points = [np.insert(z, len(z) - axis, position) for z in branch.points]
                self.points += points
                events = zip(points, branch.events, strict=True)
                seeds += [(kind, line, z) for z, kind in events if kind in _KINDS and not branch.free]
        for kind, line, z in sorted(seeds, key=lambda seed: _KINDS.index(seed[0])):
            # A symmetric branch turns where it crosses another, and that is no fold.
            crosses = kind == "fold" and any(k == "threshold" and np.abs(y - z)[-2:].max() < 1e-8 for k, _, y in seeds)
            if not crosses and all(one.kind != kind or _distance(one.positions, z[-2:]) > _SAME for one in self.curves):
                self._follow(kind, line.stations[0], z)

    def _follow(self, kind: str, states: EquilibriumSearch, seed: Floats) -> None:
        moves = any(branch.curve.laws_move for one in self.lines for branch in one.branches)
        own = states.search_for(seed[len(states.unknowns) : -2])
        curve = CriticalCurve(self.plane, own, self.points, kind, seed, laws_move=moves)
        like = np.append(np.zeros(len(seed) - 2), [1.0, 0.618])  # square to no likely curve
        start = curve.corrected(seed, curve.tangent(seed, like), 20)
        steps = [Step(seed, like, "end")] if start is None else walk_both_ways(curve, start, like)
        self.lost += [(kind, step.point[-2:]) for step in steps if step.event == "end" or len(steps) == 1]
        if kind == "threshold":
            self.curves.append(self._with_directions(curve, states, steps))
        else:
            positions = np.clip([step.point[-2:] for step in steps], 0, 1)
            self.curves.append(BifurcationCurve(kind, positions, [None] * len(steps)))

    def _with_directions(self, curve: CriticalCurve, states: EquilibriumSearch, steps: list[Step]) -> BifurcationCurve:
        """Gives a threshold its direction at each point, and a further point wherever that changes."""

        def strength(z: Floats) -> float:
            return feedback(states, z[curve.own], z[curve.state], self.plane.settings(z[-2:]))

        marked = [(z, None if event else direction_of(strength(z))) for z, _, event in steps]
        whole = marked[:1]
        for (a, here), (b, there) in pairwise(marked):
            if here and there and here != there:
                curve.arrive(a)
                whole.append((switch := curve.located(a, b, strength), None))
                self.switches.append(switch[-2:])
            whole.append((b, there))
        return BifurcationCurve("threshold", np.clip([z[-2:] for z, _ in whole], 0, 1), [way for _, way in whole])

    def _without_folds(self) -> Iterator[Floats]:
        """Yields the middle of each backward stretch that begins where no fold does, as one must."""
        folds = [curve.positions for curve in self.curves if curve.kind == "fold"]
        alone = [at for at in self.switches if all(_distance(fold, at) > _SAME for fold in folds)]
        for curve in list(self.curves):
            for direction, group in groupby(range(len(curve.directions)), curve.directions.__getitem__):
                numbers = list(group)
                stretch = curve.positions[max(numbers[0] - 1, 0) : numbers[-1] + 2]
                if direction == "backward" and any(_distance(stretch, at) < _SAME for at in alone):
                    yield stretch[len(stretch) // 2]

    def _doubts(self, regions: Partition) -> Iterator[Diagnostic]:
        model, hint = self.plane.case.model, "vary one parameter through there, with `--set` for the other"

        def place(positions: Floats) -> str:
            values = zip(self.plane.perturbed, self.plane.values(positions), strict=True)
            return ", ".join(f"`{name}` = {in_own_unit(model, name, value)[0]:.4g}" for (name, _), value in values)

        for kind, at in self.lost:
            # A curve may well end on another, as Hopf points do on a fold.
            met = sum(_distance(curve.positions, at) < 2 * _SAME for curve in self.curves) > 1
            if not met and np.abs(at - 0.5).max() < 0.5 - _SAME:
                yield Diagnostic("W1176", f"a {kind} curve was lost at {place(at)}", Span(model.file), hint)
        for a, b in regions.conflicts[:1]:
            message = f"what is stable differs between {place(a)} and {place(b)}, but no curve was found there"
            yield Diagnostic("W1176", message, Span(model.file), hint)


def _through(points: Iterable[Floats]) -> list[tuple[int, float]]:
    """Lists the lines along each axis through some points."""
    return list(dict.fromkeys((axis, float(point[1 - axis])) for point in points for axis in (0, 1)))


def _distance(line: Floats, point: Floats) -> float:
    """Measures how far a point is from the line through some others."""
    starts, ways = line, np.diff(line, axis=0, append=line[-1:])
    shares = np.clip(((point - starts) * ways).sum(1) / np.maximum((ways**2).sum(1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + shares[:, None] * ways - point, axis=1).min())
