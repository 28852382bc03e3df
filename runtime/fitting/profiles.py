"""Profile intervals: how far one parameter can go, with the others following, before the fit is clearly worse."""

from __future__ import annotations

import numpy as np

from schisto.dsl import Floats

from .optimiser import Iterate, ValueAndGradient, minimise, positive_definite

NORMAL_95 = 1.959963984540054
_TOLERANCE = 1e-7


class BetterOptimumError(Exception):
    """Raised when a profile comes upon a better point than the optimum."""

    def __init__(self, point: Iterate) -> None:
        self.point = point


class Profile:
    """The profile likelihood of one coordinate, on one side of the optimum. Distances are from the optimum."""

    def __init__(
        self,
        function: ValueAndGradient,
        best: Iterate,
        curvature: Floats,
        box: tuple[Floats, Floats],
        axis: int,
        way: int,
    ) -> None:
        self.function, self.best, self.box, self.axis, self.way = function, best, box, axis, way
        self.reach = abs(box[way > 0][axis] - best.z[axis])
        curvature = positive_definite(curvature)
        column = np.linalg.solve(curvature, np.arange(len(best.z)) == axis)
        self.deviation, self.tangent = float(np.sqrt(abs(column[axis]))), way * column / column[axis]
        others = np.arange(len(best.z)) != axis
        self.known = {0.0: best._replace(curvature=curvature[np.ix_(others, others)])}

    def end(self) -> tuple[float, bool]:
        """Gives the distance from the optimum to the 95% interval's end, and whether that is only the range's end."""
        inside, outside, distance = 0.0, np.inf, min(NORMAL_95 * self.deviation, 0.5, self.reach)
        for _ in range(100 if self.reach else 0):
            point = self.at(distance, inside)
            # The root of twice the loss is nearly linear in the distance, and its derivative comes with the gradient.
            root = np.sqrt(2 * max(point.value - self.best.value, 0))
            derivative = self.way * point.gradient[self.axis] / root if 0 < root < np.inf else 0.0
            guess = distance + (NORMAL_95 - root) / derivative if derivative > 0 else np.inf
            inside, outside = (distance, outside) if root < NORMAL_95 else (inside, distance)
            if inside >= self.reach:
                break
            if abs(root - NORMAL_95) < 1e-3 and abs(guess - distance) < 0.01 * distance:
                return min(guess, self.reach), False
            if outside == np.inf:
                distance = min(guess, 3 * distance, self.reach)
            elif outside - inside < 1e-7 * outside + 1e-13:
                # A run may fail at the very end of a range, as where it divides by the parameter.
                return (self.reach, True) if self.reach - inside < 1e-6 * self.reach else (inside, False)
            else:
                distance = guess if inside < guess < outside else (inside + outside) / 2
        return (inside, False) if inside < self.reach else (self.reach, True)

    def nearest(self, distance: float) -> Iterate:
        """Gives the point of the profile, of those found so far, that is nearest this distance from the optimum."""
        return self.known[min(self.known, key=lambda known: abs(known - distance))]

    def at(self, distance: float, inside: float = 0.0) -> Iterate:
        """Finds the best point with the profiled coordinate held at this distance from the optimum.

        The search goes on from the point at `inside`, along the line from the one before. A point that beats the
        optimum raises `BetterOptimumError`.
        """
        last, before = self.known[inside], max((d for d in self.known if d < inside), default=None)
        tangent = self.tangent if before is None else (last.z - self.known[before].z) / (inside - before)
        low, high = (end.copy() for end in self.box)
        low[self.axis] = high[self.axis] = np.clip(self.best.z + self.way * distance, low, high)[self.axis]
        ahead = last.z + np.clip((distance - inside) * tangent, -2 - 2 * distance, 2 + 2 * distance)
        point = minimise(self.function, ahead, low, high, last.curvature, _TOLERANCE)
        if not point.value < self.best.value + NORMAL_95**2:
            again = minimise(self.function, last.z, low, high, last.curvature, _TOLERANCE)
            point = min(point, again, key=lambda found: found.value)
        if point.value < self.best.value - 1e-3:
            raise BetterOptimumError(point)
        self.known[distance] = point
        return point
