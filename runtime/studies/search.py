"""The least of one measure within ranges, with another at most a limit, by gradients from several starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schisto.dsl import Floats

from .designs import sobol_points

Measures = Callable[[Floats], tuple[Floats, Floats]]  # from a point to the measures, and their gradients as rows

_SURVEYED = 16
_STARTS = 4
_MOST_STEPS = 100
_REACHES, _MOST_BOXES = (0.1, 0.01), 10
_MARGIN = 1e-8  # of the spread of a measure: the search aims this far inside a limit, so that it ends within it
_EDGE = 1e-11  # nearer than this to a face of the cube is that end of the range
_WIDE = 1e3  # a range whose ends differ by this factor is searched on a logarithmic scale too
_MOST_RESCALINGS, _GAIN = 10, 1e-6
_FAILED = 1e3  # spreads: what a failed run seems to be worth


class _Goal(NamedTuple):
    """What a search minimises, and the limit that it must keep to."""

    aim: int  # the measure to minimise
    limited: int | None  # the one that must be at most `limit`
    limit: float


class ConstrainedSearch:
    """Minimises one measure within ranges, with another kept at most a limit.

    An answer is always a point that was run, so it keeps to a limit exactly and not within a tolerance. Wide ranges are
    searched twice: a linear scale cannot resolve small values, and a logarithmic one is flat at them.
    """

    def __init__(self, measures: Measures, low: Floats, high: Floats, seed: int) -> None:
        self._measures, self._low, self._high = measures, low, high
        self._tried: dict[tuple[float, ...], tuple[Floats, Floats]] = {}
        self._far, size = np.maximum(np.abs(low), np.abs(high)), len(low)
        near = np.abs(np.clip(0, low, high))
        is_wide = self._far / _WIDE > np.where(near > 0, near, 1.0)
        knees = np.where(is_wide, np.where(near > 0, near, 1 / _WIDE), np.inf)
        self._cubes = [_Cube(low, high, np.full(size, np.inf))] + [_Cube(low, high, knees)] * bool(is_wide.any())
        for cube in self._cubes:
            for shares in (*np.outer((0.5, 0, 1), np.ones(size)), *sobol_points(_SURVEYED, size, seed)):
                self.at(cube.point(shares))

    def at(self, point: Floats) -> tuple[Floats, Floats]:
        """Gives the measures and their gradients at a point, running it only once."""
        if (key := tuple(point.tolist())) not in self._tried:
            self._tried[key] = self._measures(point)
        return self._tried[key]

    @property
    def tried(self) -> tuple[Floats, Floats]:
        """The points that have been run and their measures, as rows. A failed run is NaN."""
        return np.array(list(self._tried)), np.array([values for values, _ in self._tried.values()])

    def can_reach(self, measure: int, limit: float) -> bool:
        """Tells whether some point keeps a measure at most `limit`, minimising it if none so far does."""
        known = (self.tried[1][:, measure] <= limit).any()
        return bool(known or self.at(self.least(measure))[0][measure] <= limit)

    def least(self, aim: int, limited: int | None = None, limit: float = np.inf) -> Floats:
        """Finds the point with the least of the measure `aim`. It keeps to a limit for which `can_reach` was true."""
        goal = _Goal(aim, limited, limit)
        for cube in self._cubes:
            best = self._least_in(cube, _STARTS, goal)
        for _ in range(_MOST_RESCALINGS):
            before = self.at(best)[0][aim]
            for cube in self._cubes_at(best, goal):
                best = self._least_in(cube, 1, goal)
            if before - self.at(best)[0][aim] <= _GAIN * abs(before):
                break
        return best

    def _cubes_at(self, point: Floats, goal: _Goal) -> Iterator[_Cube]:
        """Yields maps of the ranges to the unit cube that resolve a point whose scale is far below its range's.

        Only that tells that 0..1 is wide. Its scale is its own size or, for an argument left near 0, the move that
        would change a measure by its size.
        """
        (values, gradients), (aim, limited, limit) = self.at(point), goal
        with np.errstate(all="ignore"):
            moves = np.abs(values[aim] / gradients[aim])
            moves = moves if limited is None else np.fmin(moves, np.abs(limit / gradients[limited]))
        for sizes in np.abs(point), np.fmax(np.abs(point), moves):
            if (is_small := (sizes > 0) & (sizes < self._far / _WIDE)).any():
                yield _Cube(self._low, self._high, np.where(is_small, sizes, np.inf))

    def _least_in(self, cube: _Cube, count: int, goal: _Goal) -> Floats:
        """Descends from `count` starts, and gives the best of all points so far."""
        (points, values), ranked = self.tried, self._ranked(goal)
        # Over wide ranges the measures spread so far that what matters would be lost in the tolerances.
        sizes = {goal.aim: abs(values[ranked[0], goal.aim]), goal.limited: abs(goal.limit)} if cube.is_log.any() else {}
        scales = [_Scale.of(column, sizes.get(measure, 0)) for measure, column in enumerate(values.T)]
        starts: list[Floats] = []
        for shares in cube.shares(points[ranked]):
            if len(starts) < count and all(np.abs(shares - other).max() > 0.15 for other in starts):
                starts.append(shares)
        for start in starts:
            self._descend(cube, start, 1, scales, goal)
        # A long step can overshoot into a flat or distant region, and strand a descent. Short ones finish its work.
        best = self._best(goal)
        for reach in _REACHES:
            for _ in range(_MOST_BOXES):
                self._descend(cube, before := cube.shares(best), reach, scales, goal)
                best = self._best(goal)
                if np.abs(cube.shares(best) - before).max() < reach / 2:
                    break
        return best

    def _best(self, goal: _Goal) -> Floats:
        return np.asarray(self.tried[0][self._ranked(goal)[0]])

    def _ranked(self, goal: _Goal) -> list[int]:
        """Ranks the points whose runs did not fail, with those within the limit first.

        The other measures settle ties.
        """
        values, (aim, limited, limit) = self.tried[1], goal
        excess = np.zeros(len(values)) if limited is None else np.maximum(values[:, limited] - limit, 0)
        order = np.lexsort((*values.T[::-1], values[:, aim], excess))
        return [int(row) for row in order if np.isfinite(values[row]).all()]

    def _descend(self, cube: _Cube, start: Floats, reach: float, scales: list[_Scale], goal: _Goal) -> None:
        """Runs SLSQP from `start`, within `reach` of it in the unit cube. The points that it runs join `tried`."""
        from scipy.optimize import minimize

        def value(shares: Floats, measure: int) -> float:
            found = self.at(cube.point(shares))[0][measure]
            return scales[measure](found) if np.isfinite(found) else _FAILED

        def gradient(shares: Floats, measure: int) -> Floats:
            found, gradients = self.at(cube.point(shares))
            if not np.isfinite(gradients[measure]).all():  # as for a square root at the end of a range
                found, gradients = self.at(cube.point(np.clip(shares, 1e-6, 1 - 1e-6)))
            scaled: Floats = gradients[measure] * cube.jacobian(shares) * scales[measure].derivative(found[measure])
            return np.where(np.isfinite(scaled), scaled, 0.0)

        constraints, bounds = [], np.clip(start[:, None] + [-reach, reach], 0, 1)
        if (limited := goal.limited) is not None:
            room = scales[limited](goal.limit) - _MARGIN
            slack = {"fun": lambda x: room - value(x, limited), "jac": lambda x: -gradient(x, limited)}
            constraints = [{"type": "ineq", **slack}]
        options = {"bounds": bounds, "options": {"maxiter": _MOST_STEPS, "ftol": _MARGIN / 10}}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            minimize(value, start, (goal.aim,), "SLSQP", gradient, constraints=constraints, **options)


class _Cube:
    """A map between the ranges and the unit cube.

    Each axis is logarithmic beyond its knee, and linear if that is infinite.
    """

    def __init__(self, low: Floats, high: Floats, knees: Floats) -> None:
        self._low, self._high, self.is_log = low, high, np.isfinite(knees)
        # With this floor, no ratio of an end to its knee overflows.
        self._knees = np.where(self.is_log, np.maximum(knees, 1e-300 * np.maximum(-low, high)), 1.0)
        self._first, self._last = self._transformed(low), self._transformed(high)

    def point(self, shares: Floats) -> Floats:
        """Converts a position in the unit cube to a point within the ranges."""
        along = (1 - shares) * self._first + shares * self._last
        inner = np.where(self.is_log, self._knees * np.sinh(along * self.is_log), along)
        return np.select([shares < _EDGE, shares > 1 - _EDGE], [self._low, self._high], inner)

    def shares(self, points: Floats) -> Floats:
        """Converts points within the ranges to positions in the unit cube."""
        widths = np.where(self._last > self._first, self._last - self._first, 1.0)
        return np.asarray((self._transformed(points) - self._first) / widths)

    def jacobian(self, shares: Floats) -> Floats:
        """Gives the derivative of each coordinate of `point` with respect to its share."""
        stretch = np.where(self.is_log, np.hypot(self._knees, self.point(shares)), 1.0)
        return np.asarray(stretch * (self._last - self._first))

    def _transformed(self, points: Floats) -> Floats:
        return np.where(self.is_log, np.arcsinh(points / self._knees), points)


@dataclass(frozen=True)
class _Scale:
    """A map of a measure's values to about 0..1.

    A measure that spans powers of ten, as infection does near elimination, goes by its log.
    """

    knee: float
    origin: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, values: Floats, resolved: float) -> _Scale:
        """Fits a scale to some values, so that it resolves those of the size `resolved`, unless that is 0."""
        values = values[np.isfinite(values)]
        low, high, size = values.min(), values.max(), np.abs(values).max() or 1.0
        knee = max(low, 1e-6 * high) if 0 < low < high / 100 else 1e3 * size
        knee = min(knee, max(resolved, 1e-300 * size)) if 0 < resolved < size / _WIDE else knee
        bare = cls(knee)
        return cls(knee, bare(low), max(bare(high) - bare(low), 1e-6 * bare(size)))

    def __call__(self, value: float) -> float:
        return float(np.arcsinh(value / self.knee) - self.origin) / self.spread

    def derivative(self, value: float) -> float:
        """Gives the slope of the scaled value with respect to the measure's own."""
        return float(1 / np.hypot(value, self.knee) / self.spread)
