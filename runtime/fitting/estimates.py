"""Maximum likelihood, or the posterior mode: the result of the search, and what is known around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from schisto.dsl import Floats, error, quoted_list, warn

from ..progress_bar import progress
from .coordinates import Coordinates, as_varied
from .data.rows import Flags
from .diagnose import explain_likelihood, warn_if_negative
from .objective import Objective
from .optimiser import Iterate, hessian, polish, standardised
from .profiles import NORMAL_95, BetterOptimumError, Profile
from .search import Optimum, descend, search

_SAME = 1e-3  # in log-likelihood
_SUSPECT = 1e-4  # an eigenvalue of the standardised Hessian below this may be 0; the profiles decide
_MOST_RESTARTS = 10


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimate, interval and standard error of each estimated cell, in its own unit."""

    estimate: Floats
    low: Floats
    high: Floats
    std_error: Floats  # NaN for an estimate pressed against its range, and infinite for one that the data leave free
    open_low: Flags
    open_high: Flags
    on_bound: Flags
    log_likelihood: float
    agreeing: int  # the starts that led here
    box: Coordinates
    z: Floats
    covariance: Floats  # of the coordinates, without the directions that have none


def estimate(objective: Objective, starts: int, seed: int) -> Estimates:
    """Finds the best optimum and its profile intervals, searching again whenever a profile finds a better point."""
    optima = search(objective, starts, seed)
    best = optima[0]
    for _ in range(_MOST_RESTARTS):
        box = objective.coordinates = best.box
        try:
            return _with_intervals(objective, polish(objective, best.point, box.low, box.high), optima)
        except BetterOptimumError as better:
            with progress("search from a better point", None, objective.trials.__str__):
                best = descend(objective, box.inside(better.point.z))
    hint = "give more `--starts`, narrow the ranges, or sample with `--method pmcmc`, which needs no gradient"
    raise error("E1265", "the search does not settle: the likelihood has many peaks, or a very narrow ridge", hint=hint)


def _with_intervals(objective: Objective, best: Iterate, optima: Sequence[Optimum]) -> Estimates:
    """Makes the `Estimates` at the optimum `best`, with profile intervals and standard errors.

    It warns of failing runs, negative sizes, parameters that are undetermined or at a bound, and rivals among `optima`.
    """
    box, size, names = objective.coordinates, objective.size, objective.names
    curvature = hessian(objective, best, box.low, box.high, precise=True)
    profile = partial(Profile, objective, best, curvature, (box.low, box.high))
    profiles = [[profile(axis, -1), profile(axis, 1)] for axis in range(size)]
    with progress("intervals", size, objective.trials.__str__) as advance:
        ends = np.zeros((size, 2, 2))
        for axis, sides in enumerate(profiles):
            ends[axis] = [side.end() for side in sides]
            advance(1)
    distances, is_open = ends[..., 0], ends[..., 1] > 0

    def is_flat(axis: int) -> bool:
        """A quarter of the way to an interval's end, a parabola has lost 0.12."""
        sides = zip(profiles[axis], distances[axis], strict=True)
        return any(far > 1e-3 and side.at(min(far / 4, 1.0)).value - best.value < 1e-5 for side, far in sides)

    on_bound = (best.z <= box.low) | (best.z >= box.high)
    pressed = on_bound & (np.abs(best.gradient) > 1e-3 * np.sqrt(np.abs(np.diag(curvature))) + 1e-9)
    # At a tiny end of a logarithmic scale the gradient is tiny too, but so is the curvature.
    pressed |= on_bound & (np.abs(best.gradient) > np.abs(np.diag(curvature)) / 10)
    inner = np.flatnonzero(~pressed)
    scaled, roots = standardised(curvature[np.ix_(inner, inner)])
    sizes, directions = np.linalg.eigh(scaled)
    suspects = inner[(directions[:, sizes < _SUSPECT] ** 2).sum(1) > 1e-4]
    loose = np.isin(np.arange(size), [axis for axis in suspects if is_flat(axis)])
    kept = (sizes > 0) & ((sizes >= _SUSPECT) | ((directions[loose[inner]] ** 2).sum(0) < 0.5))
    covariance, basis = np.zeros((size, size)), directions[:, kept]
    covariance[np.ix_(inner, inner)] = (basis / sizes[kept]) @ basis.T / np.outer(roots, roots)
    errors = np.sqrt(np.diag(covariance)) * box.jacobian(best.z)
    errors = np.where(loose, np.inf, np.where(errors > 0, errors, np.nan))

    values = box.shown(best.z)
    low = box.shown(np.where(is_open[:, 0], box.low, best.z - distances[:, 0]))
    high = box.shown(np.where(is_open[:, 1], box.high, best.z + distances[:, 1]))
    found = objective.evaluate(box.inside(best.z))
    if found.lowest < 0:
        warn_if_negative(objective.data, as_varied(objective.estimated, box.values(best.z)[None]))
    edges = [("the estimate", best)] + [
        (f"the interval of `{names[side.axis]}`", side.nearest(distance))
        for sides, far in zip(profiles, distances, strict=True)
        for side, distance in zip(sides, far, strict=True)
        if distance < side.reach
    ]
    _warn_of_failures(objective, edges)
    _warn_of_unidentified(names, loose, is_open[:, 0] & is_open[:, 1])
    for axis in np.flatnonzero(on_bound & ~loose).tolist():
        message = f"the estimate of `{names[axis]}` is at the end of its range, {values[axis]:g}"
        warn("W1271", message, hint="widen the range if values beyond it make sense")
    for rival in optima:
        there = rival.box.shown(rival.point.z)
        if rival.loss < best.value + NORMAL_95**2 / 2 and np.any(((there < low) | (there > high)) & ~loose):
            warn_of_rival(names, there, rival.loss - best.value)
            break
    agreeing = sum(one.loss < best.value + _SAME for one in optima)
    flags = is_open[:, 0], is_open[:, 1], on_bound
    return Estimates(values, low, high, errors, *flags, found.log_likelihood, agreeing, box, best.z, covariance)


def _warn_of_failures(objective: Objective, edges: Sequence[tuple[str, Iterate]]) -> None:
    """Warns of each estimate or end of an interval that was set by failing runs, and not by the data."""
    trials, box = objective.trials, objective.coordinates
    for subject, point in edges:
        if not (failure := trials.beside(box, point.z)):
            continue
        if failure.given_up:
            cause = f"a run takes more than {trials.allowance:,.0f} steps, and is given up"
            hint = "narrow the ranges; or start from those values with `--set` and `--wrt`, which allows more steps"
        else:
            found = explain_likelihood(objective.data, as_varied(objective.estimated, failure.values[None]))
            cause = found.message if found else "the likelihood has no gradient"
            hint = "narrow the ranges to where the model works, or mend it there"
        there = _listed(objective.names, failure.values)
        warn("W1280", f"{subject} is stopped by runs that fail, and not by the data. At {there}, {cause}", hint=hint)
        if point is edges[0][1]:
            return  # its intervals end there too


def _listed(names: Sequence[str], values: Floats) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in list(zip(names, values, strict=True))[:8])


def warn_of_rival(names: Sequence[str], values: Floats, loss: float) -> None:
    """Warns of another optimum, outside the intervals, that fits almost as well."""
    there = _listed(names, values)
    message = f"another optimum, outside the intervals, is only {loss:.2g} worse in log-likelihood: {there}"
    warn("W1273", message, hint="narrow the ranges to the one that makes sense")


def _warn_of_unidentified(names: Sequence[str], loose: Flags, unbounded: Flags) -> None:
    """Warns of parameters that the data do not determine: `loose` ones have a flat profile, `unbounded` no ends."""

    def listed(flags: Flags) -> str:
        return quoted_list(compress(names, flags))

    hint = "fix one with `--set`, give it a prior, or observe something else"
    if loose.sum() > 1:
        warn("W1270", f"the data cannot tell {listed(loose)} apart: other values fit just as well", hint=hint)
    if (silent := (unbounded & ~loose) | (loose & (loose.sum() == 1))).any():
        message = f"the data do not determine {listed(silent)}: values far from the estimate fit about as well"
        warn("W1270", message, hint=hint.replace("one", "it"))
