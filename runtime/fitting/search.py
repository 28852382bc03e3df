"""The search for the greatest likelihood or posterior density, from several starts."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from schisto.dsl import Floats

from ..progress_bar import progress
from .coordinates import Coordinates
from .diagnose import refuse_starts
from .objective import Objective
from .optimiser import Iterate, approach, minimise
from .starts import starting_points

FEW = 30  # parameters: up to so many, work that grows with their square or cube is no burden
_SCREENED = 4  # points tried for each one that is started from
_MOST_RESCALINGS = 8
_LEVEL = 1e-6  # a gradient in the logarithm of a parameter at which a descent loses its way


class Optimum(NamedTuple):
    """A local optimum of the objective, with the coordinates in which it was found."""

    point: Iterate
    box: Coordinates  # those of the point

    @property
    def values(self) -> Floats:
        """The parameters' values there, in their own units."""
        return self.box.inside(self.point.z)

    @property
    def loss(self) -> float:
        """The objective's value there."""
        return self.point.value


def search(objective: Objective, starts: int, seed: int) -> list[Optimum]:
    """Descends from several starts, and gives the optima that they lead to, the best first.

    The first start is the parameters' own values.
    """

    count, random, trials = _SCREENED * (starts - 1), np.random.default_rng(seed), objective.trials
    given = objective.losses, objective.needs_more_steps, objective.estimated
    points, _ = starting_points(*given, trials, count, random)
    found: list[Optimum] = []
    points = points[: max(starts, 2)]
    with progress("search", len(points), trials.__str__) as advance:
        for values in points:
            found.append(descend(objective, values, min((one.loss for one in found), default=np.inf)))
            advance(1)
    found.sort(key=lambda one: one.loss)
    if not np.isfinite(found[0].loss):
        refuse_starts(objective.data, objective.estimated, points[0])
    return found


def descend(objective: Objective, values: Floats, to_beat: float = np.inf) -> Optimum:
    """Finds the local optimum that these parameter values lead to.

    While its loss is below `to_beat` and its runs are short of steps, they are allowed more and the descent goes on.
    """
    trials, found = objective.trials, _in_scale(objective, values)
    while found.loss < to_beat:
        failure = trials.beside(found.box, found.point.z)
        is_tight = (failure and failure.given_up) or trials.is_tight(partial(objective.needs_more_steps, found.values))
        if not (is_tight and trials.extend()):
            break
        found = _in_scale(objective, found.values)
    return found


def _in_scale(objective: Objective, values: Floats) -> Optimum:
    """Finds the local optimum from these values, descending again in new coordinates while their scale is wrong."""
    box = Coordinates.of(objective.estimated).rescaled_for(values, 0 * values)
    for _ in range(_MOST_RESCALINGS):
        objective.coordinates = box
        z = box.at(values) if objective.size <= FEW else approach(objective, box.at(values), box.low, box.high)
        found = Optimum(point := _to_ends(objective, minimise(objective, z, box.low, box.high)), box)
        if point.curvature is None:
            break
        # How far each parameter can move alone before the loss has changed by about 1.
        leeway = box.jacobian(point.z) / np.maximum(np.abs(point.gradient), np.sqrt(np.diag(point.curvature)))
        values = found.values
        if (box := box.rescaled_for(values, leeway)) is found.box:
            break
    return found


def _to_ends(objective: Objective, point: Iterate) -> Iterate:
    """Moves coordinates to the ends of their ranges where that is no worse.

    On a logarithmic scale the gradient towards a tiny end of a range dies away, and a descent stops short of it.
    """
    box = objective.coordinates
    if point.curvature is None:
        return point
    level = (np.abs(point.gradient) < _LEVEL) & (np.diag(point.curvature) < _LEVEL) & (point.gradient * point.z > 0)
    for axis in np.flatnonzero(level & ((box.least >= 0) | (box.most <= 0))):
        z = np.where(np.arange(len(point.z)) == axis, np.clip(0, box.low, box.high), point.z)
        value, gradient = objective(z)
        if value <= point.value:
            point = point._replace(z=z, value=value, gradient=gradient)
    return point
