"""Maximum likelihood, or the posterior mode: the result of the search, and what is known around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from schisto.dsl import Floats, error, quoted_list, warn

from ..progress_bar import progress
from ..steady.steady_case import on_one_thread
from .coordinates import Coordinates, as_varied
from .data.rows import Flags
from .diagnose import explain_likelihood, warn_if_negative
from .objective import Objective
from .optimiser import Iterate, hessian, polish, standardised
from .profiles import NORMAL_95, BetterOptimumError, Profile
from .search import FEW, Optimum, descend, search

_SAME = 1e-3  # in log-likelihood
_SUSPECT = 1e-4  # an eigenvalue of the standardised Hessian below this may be 0; the profiles decide
_MOST_RESTARTS = 10
_MOST_NAMED = 8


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
    intervals: str  # `profile`, `hessian` or `none`
    box: Coordinates
    z: Floats
    covariances: tuple[Floats, ...]  # independent blocks, of the coordinates, without the directions that have none

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """Puts the estimates of independent fits side by side."""
        first = parts[0]
        arrays = [name for name, value in vars(first).items() if isinstance(value, np.ndarray)]
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays}
        return replace(
            first,
            **columns,
            log_likelihood=sum(part.log_likelihood for part in parts),
            agreeing=min(part.agreeing for part in parts),
            box=Coordinates(*map(np.concatenate, zip(*(part.box for part in parts), strict=True))),
            covariances=tuple(block for part in parts for block in part.covariances),
        )


class _Uncertainty(NamedTuple):
    """What is known around an optimum. The ends of the intervals are in values, with a column for each side."""

    ends: Floats
    is_open: Flags
    errors: Floats
    loose: Flags
    covariance: Floats
    edges: list[tuple[str, Iterate]]  # the points at which profiles ended within the range


def estimate(objective: Objective, starts: int, seed: int, intervals: str) -> Estimates:
    """Finds the best optimum and its `intervals`, searching again whenever a profile finds a better point."""
    return on_one_thread(partial(_estimate, objective, starts, seed, intervals))


def _estimate(objective: Objective, starts: int, seed: int, intervals: str) -> Estimates:
    optima = search(objective, starts, seed)
    best = optima[0]
    for _ in range(_MOST_RESTARTS):
        box = objective.coordinates = best.box
        try:
            return _with_intervals(objective, polish(objective, best.point, box.low, box.high), optima, intervals)
        except BetterOptimumError as better:
            with progress("search from a better point", None, objective.trials.__str__):
                best = descend(objective, box.inside(better.point.z))
    hint = "give more `--starts`, narrow the ranges, or sample with `--method pmcmc`, which needs no gradient"
    raise error("E1265", "the search does not settle: the likelihood has many peaks, or a very narrow ridge", hint=hint)


def _uncertainty(objective: Objective, best: Iterate, *, profiled: bool) -> _Uncertainty:
    """Finds the standard errors at an optimum, and the intervals: by profiles, or else from those errors."""
    box, size = objective.coordinates, objective.size
    with progress("curvature", None, objective.trials.__str__):
        curvature = hessian(objective, best, box.low, box.high, precise=True)

    @cache
    def sides(axis: int) -> list[tuple[Profile, float, bool]]:
        """Each side's profile, the distance to the interval's end, and whether that is only the range's end."""
        both = [Profile(objective, best, curvature, (box.low, box.high), axis, way) for way in (-1, 1)]
        return [(one, *(one.end() if profiled else (min(NORMAL_95 * one.deviation, one.reach), False))) for one in both]

    def is_flat(axis: int) -> bool:
        """A quarter of the way to an interval's end, a parabola has lost 0.12."""
        return any(far > 1e-3 and one.at(min(far / 4, 1.0)).value - best.value < 1e-5 for one, far, _ in sides(axis))

    with progress("intervals", size, objective.trials.__str__) as advance:
        for axis in range(size * profiled):
            sides(axis)
            advance(1)
    on_bound = (best.z <= box.low) | (best.z >= box.high)
    pressed = on_bound & (np.abs(best.gradient) > 1e-3 * np.sqrt(np.abs(np.diag(curvature))) + 1e-9)
    # At a tiny end of a logarithmic scale the gradient is tiny too, but so is the curvature.
    pressed |= on_bound & (np.abs(best.gradient) > np.abs(np.diag(curvature)) / 10)
    inner = np.flatnonzero(~pressed)
    scaled, roots = standardised(curvature[np.ix_(inner, inner)])
    sizes, directions = np.linalg.eigh(scaled)
    suspects = inner[(directions[:, sizes < _SUSPECT] ** 2).sum(1) > 1e-4]
    if profiled or len(suspects) <= FEW:
        suspects = np.array([axis for axis in suspects.tolist() if is_flat(axis)])
    loose = np.isin(np.arange(size), suspects)
    kept = (sizes > 0) & ((sizes >= _SUSPECT) | ((directions[loose[inner]] ** 2).sum(0) < 0.5))
    covariance, basis = np.zeros((size, size)), directions[:, kept]
    covariance[np.ix_(inner, inner)] = (basis / sizes[kept]) @ basis.T / np.outer(roots, roots)
    errors = np.sqrt(np.diag(covariance)) * box.jacobian(best.z)
    errors = np.where(loose, np.inf, np.where(errors > 0, errors, np.nan))
    if not profiled:
        ends = box.shown(best.z)[:, None] + NORMAL_95 * np.outer(errors, [-1, 1])
        is_open = np.column_stack([(best.z <= box.low) | (ends[:, 0] < box.least), best.z >= box.high])
        is_open[:, 1] |= ends[:, 1] > box.most
        is_open |= loose[:, None]
        return _Uncertainty(np.where(is_open, np.c_[box.least, box.most], ends), is_open, errors, loose, covariance, [])
    distances, flags = np.array([[side[1:] for side in sides(axis)] for axis in range(size)]).transpose(2, 0, 1)
    reached = np.where(flags > 0, np.c_[box.low, box.high], best.z[:, None] + distances * [-1, 1])
    edges = [
        (f"the interval of `{name}`", side.nearest(far))
        for axis, name in enumerate(objective.names)
        for side, far, _ in sides(axis)
        if far < side.reach
    ]
    return _Uncertainty(box.shown(reached.T).T, flags > 0, errors, loose, covariance, edges)


def _with_intervals(objective: Objective, best: Iterate, optima: Sequence[Optimum], intervals: str) -> Estimates:
    """Makes the `Estimates` at the optimum `best`, with intervals and standard errors.

    It warns of failing runs, negative sizes, parameters that are undetermined or at a bound, and rivals among `optima`.
    """
    box, size, names = objective.coordinates, objective.size, objective.names
    if intervals == "none":
        blank, no = np.full((size, 2), np.nan), np.zeros((size, 2), bool)
        known = _Uncertainty(blank, no, blank[:, 0], no[:, 0], np.zeros((size, size)), [])
    else:
        known = _uncertainty(objective, best, profiled=intervals == "profile")
    ends, is_open, errors, loose, covariance, edges = known
    values, (low, high), on_bound = box.shown(best.z), ends.T, (best.z <= box.low) | (best.z >= box.high)
    found = objective.evaluate(box.inside(best.z))
    if found.lowest < 0:
        warn_if_negative(objective.data, as_varied(objective.estimated, box.values(best.z)[None]))
    _warn_of_failures(objective, [("the estimate", best), *edges])
    _warn_of_unidentified(names, loose, is_open[:, 0] & is_open[:, 1])
    stopped = np.flatnonzero(on_bound & ~loose).tolist()
    for axis in stopped[:_MOST_NAMED]:
        message = f"the estimate of `{names[axis]}` is at the end of its range, {values[axis]:g}"
        if axis == stopped[:_MOST_NAMED][-1] and len(stopped) > _MOST_NAMED:
            message += f", and so are {len(stopped) - _MOST_NAMED:,} more"
        warn("W1271", message, hint="widen the range if values beyond it make sense")
    for rival in optima:
        there = rival.box.shown(rival.point.z)
        if rival.loss < best.value + NORMAL_95**2 / 2 and np.any(((there < low) | (there > high)) & ~loose):
            warn_of_rival(names, there, rival.loss - best.value)
            break
    agreeing = sum(one.loss < best.value + _SAME for one in optima)
    columns = values, low, high, errors, is_open[:, 0], is_open[:, 1], on_bound
    return Estimates(*columns, found.log_likelihood, agreeing, intervals, box, best.z, (covariance,))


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
