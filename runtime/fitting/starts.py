"""Where a search or a sampler starts: the best of many points, spread over the ranges and over powers of ten."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from schisto.dsl import Floats

from ..progress_bar import progress
from .coordinates import Coordinates, Estimated, joined
from .trials import Trials

Losses = Callable[[Floats], Floats]  # from rows of values; infinite where there is none
NeedsMoreSteps = Callable[[Floats, float], bool]  # whether a run at these values needs more steps than these

_FACTORS = 10.0 ** np.array([*range(-1, -16, -1), *range(1, 16)])
_SWEEPS = 3
_GAIN = 0.01  # less than this is no reason to go on towards 0, or out along a plateau
_IN_NEED = 512  # points to try where the parameters' own values give nothing


def starting_points(
    losses: Losses,
    needs_more_steps: NeedsMoreSteps,
    estimated: Sequence[Estimated],
    trials: Trials,
    count: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Gives rows of values and their losses: the parameters' own values, then `count` or more others, best first.

    It also sets the allowance of the `trials`. With a `count` of 0 there are others only if they are needed.
    """
    box, own = Coordinates.of(estimated), joined([one.value for one in estimated])
    with progress("first run", None):
        trials.limit(partial(needs_more_steps, own))
        if not np.isfinite(first := losses(own[None])[0]):
            trials.limit()
            count = max(count, _IN_NEED)
    if not count:
        return own[None], np.array([first])
    with progress("choosing starts", None, trials.__str__):
        points = box.inside(box.scatter(estimated, count, random)[1:])
        found = losses(points)
        while trials.given_up and min(first, found.min()) == np.inf and trials.extend():
            found = losses(points)
        for point, loss in (own, first), (points[found.argmin()], found.min()):
            if (scaled := _by_decades(losses, estimated, box, point, loss))[1] < loss:
                points, found = np.vstack([points, scaled[0]]), np.append(found, scaled[1])
    order = np.argsort(found, kind="stable")
    return np.vstack([own, points[order]]), np.append(first, found[order])


def _by_decades(
    losses: Losses, estimated: Sequence[Estimated], box: Coordinates, point: Floats, loss: float
) -> tuple[Floats, float]:
    """Gives a better start and its loss, by trying powers of ten in one widely ranging parameter at a time.

    A range such as 0..1 holds any number of them, and only trying tells whether 0.1 or 1e-9 is meant.
    """
    owners = np.repeat(np.arange(len(estimated)), [one.value.size for one in estimated])
    ends = np.sort(np.abs([box.least, box.most]), axis=0)
    wide = (ends[1] > 1000 * ends[0]) | ((box.least < 0) & (box.most > 0))
    for _ in range(_SWEEPS):
        before = loss
        for owner in np.unique(owners[wide]):
            base = np.where(point != 0, point, np.where(box.most > 0, box.size, -box.size))
            rungs = np.where(wide & (owners == owner), np.clip(np.outer(_FACTORS, base), box.least, box.most), point)
            rungs = rungs[np.sort(np.unique(rungs, axis=0, return_index=True)[1])]
            for rung, found in zip(rungs, losses(rungs), strict=True):
                if found < loss - _GAIN:
                    point, loss = rung, found
        if loss == before:
            break
    return point, loss
