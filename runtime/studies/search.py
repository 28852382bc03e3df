"""The least of one measure over the unit cube, with another at most a limit, by gradients from several starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from schisto.dsl import Floats

from .designs import sobol_points

Measures = Callable[[Floats], tuple[Floats, Floats]]  # from a point to the measures, and their gradients as rows

_SURVEYED = 16
_STARTS = 4
_MOST_STEPS = 100
_REACHES, _MOST_BOXES = (0.1, 0.01), 10
_MARGIN = 1e-8  # of the spread of a measure: the search aims this far inside a limit, so that it ends within it
_EDGE = 1e-11  # nearer than this to an end of a range is that end
_FAILED = 1e3  # spreads: what a failed run seems to be worth


class Search:
    """An answer is always a point that was run, so it keeps to a limit exactly and not within a tolerance."""

    def __init__(self, measures: Measures, size: int, seed: int) -> None:
        self._measures = measures
        self._tried: dict[tuple[float, ...], tuple[Floats, Floats]] = {}
        for point in (*np.outer((0.5, 0, 1), np.ones(size)), *sobol_points(_SURVEYED, size, seed)):
            self.at(point)

    def at(self, point: Floats) -> tuple[Floats, Floats]:
        key = tuple(np.select([point < _EDGE, point > 1 - _EDGE], [0, 1], point).tolist())
        if key not in self._tried:
            self._tried[key] = self._measures(np.array(key))
        return self._tried[key]

    @property
    def tried(self) -> tuple[Floats, Floats]:
        """The points and their measures, as rows. A failed run is NaN."""
        return np.array(list(self._tried)), np.array([values for values, _ in self._tried.values()])

    def can_reach(self, measure: int, limit: float) -> bool:
        known = (self.tried[1][:, measure] <= limit).any()
        return bool(known or self.at(self.least(measure))[0][measure] <= limit)

    def least(self, aim: int, limited: int | None = None, limit: float = np.inf) -> Floats:
        """The best point for the measure `aim`. It keeps to a limit for which `can_reach` was true."""
        points, values = self.tried
        scales = [_Scale.of(column) for column in values.T]
        starts: list[Floats] = []
        for point in points[self._ranked(aim, limited, limit)]:
            if len(starts) < _STARTS and all(np.abs(point - other).max() > 0.15 for other in starts):
                starts.append(point)
        for start in starts:
            self._descend(start, 1, scales, aim, limited, limit)
        # A long step can overshoot into a flat or distant region, and strand a descent. Short ones finish its work.
        best = self._best(aim, limited, limit)
        for reach in _REACHES:
            for _ in range(_MOST_BOXES):
                self._descend(best, reach, scales, aim, limited, limit)
                best, before = self._best(aim, limited, limit), best
                if np.abs(best - before).max() < reach / 2:
                    break
        return best

    def _best(self, aim: int, limited: int | None, limit: float) -> Floats:
        return np.asarray(self.tried[0][self._ranked(aim, limited, limit)[0]])

    def _ranked(self, aim: int, limited: int | None, limit: float) -> list[int]:
        """The points whose runs did not fail: those within the limit first. The other measures settle ties."""
        values = self.tried[1]
        excess = np.zeros(len(values)) if limited is None else np.maximum(values[:, limited] - limit, 0)
        order = np.lexsort((*values.T[::-1], values[:, aim], excess))
        return [int(row) for row in order if np.isfinite(values[row]).all()]

    def _descend(
        self, start: Floats, reach: float, scales: list[_Scale], aim: int, limited: int | None, limit: float
    ) -> None:
        from scipy.optimize import minimize

        def value(point: Floats, measure: int) -> float:
            found = self.at(point)[0][measure]
            return scales[measure](found) if np.isfinite(found) else _FAILED

        def slope(point: Floats, measure: int) -> Floats:
            found, slopes = self.at(point)
            if not np.isfinite(slopes[measure]).all():  # as for a square root at the end of a range
                found, slopes = self.at(np.clip(point, 1e-6, 1 - 1e-6))
            scaled: Floats = slopes[measure] * scales[measure].slope(found[measure])
            return np.where(np.isfinite(scaled), scaled, 0.0)

        constraints = []
        if limited is not None:
            room = scales[limited](limit) - _MARGIN
            constraints = [
                {"type": "ineq", "fun": lambda x: room - value(x, limited), "jac": lambda x: -slope(x, limited)}
            ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            minimize(
                value,
                start,
                (aim,),
                "SLSQP",
                slope,
                bounds=np.clip(start[:, None] + [-reach, reach], 0, 1),
                constraints=constraints,
                options={"maxiter": _MOST_STEPS, "ftol": _MARGIN / 10},
            )


@dataclass(frozen=True)
class _Scale:
    """To about 0..1. A measure that spans powers of ten, as infection does near elimination, goes by its log."""

    knee: float
    origin: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, values: Floats) -> _Scale:
        values = values[np.isfinite(values)]
        low, high, size = values.min(), values.max(), np.abs(values).max() or 1.0
        knee = max(low, 1e-6 * high) if 0 < low < high / 100 else 1e3 * size
        bare = cls(knee)
        return cls(knee, bare(low), max(bare(high) - bare(low), 1e-6 * bare(size)))

    def __call__(self, value: float) -> float:
        return float(np.arcsinh(value / self.knee) - self.origin) / self.spread

    def slope(self, value: float) -> float:
        return float(1 / np.hypot(value, self.knee) / self.spread)
