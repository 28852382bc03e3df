"""Comparing programmes: the efficient frontier, net benefit, and paired differences with their tests."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schisto.dsl import Floats

_ROUNDING = 1e-9  # of the largest cost or effect: smaller differences are ties


class Frontier(NamedTuple):
    """Each programme's incremental cost-effectiveness ratio, and whether it is efficient or dominated."""

    icer: Floats  # against the next cheaper efficient programme; NaN for the cheapest, and off the frontier
    efficient: NDArray[np.bool_]
    dominated: NDArray[np.bool_]  # by one programme. What is neither this nor efficient, a mix of two dominates.


def frontier(burden: Floats, cost: Floats) -> Frontier:
    """Finds the efficient frontier of programmes, for which less burden and less cost are better.

    Programmes that tie share a place, and one with a NaN has none.
    """
    known = np.isfinite(burden) & np.isfinite(cost)
    better, dearer = -_differences(burden, known), _differences(cost, known)  # the row, against the column
    dominated = known & ((better <= 0) & (dearer >= 0) & ((better < 0) | (dearer > 0))).any(1)
    tied = (better == 0) & (dearer == 0)

    def ratio(one: int, other: int) -> float:
        return float(dearer[one, other] / better[one, other])

    hull: list[int] = []
    for one in sorted(map(int, np.flatnonzero(known & ~dominated)), key=cost.__getitem__):
        if hull and tied[one, hull[-1]]:
            continue
        while len(hull) > 1 and ratio(hull[-1], hull[-2]) > ratio(one, hull[-1]) * (1 + _ROUNDING):
            hull.pop()
        hull.append(one)
    icer = np.full(len(cost), np.nan)
    for cheaper, one in pairwise(hull):
        icer[tied[one]] = ratio(one, cheaper)
    return Frontier(icer, tied[hull].any(0), dominated)


def _differences(values: Floats, known: NDArray[np.bool_]) -> Floats:
    """Gives the matrix of differences between all pairs: 0 within rounding, and NaN unless both are `known`."""
    gaps = np.subtract.outer(values, values)
    gaps[np.abs(gaps) <= _ROUNDING * np.abs(values[known]).max(initial=0)] = 0
    return np.where(np.outer(known, known), gaps, np.nan)


class Acceptability(NamedTuple):
    """What a choice among programmes is worth, with a row for each price of a unit of burden averted."""

    net_benefit: Floats  # the mean for each programme, against the first
    probability_best: Floats
    evpi: Floats  # the expected value of perfect information


def acceptability(burden: Floats, cost: Floats, prices: Floats) -> Acceptability:
    """Weighs programmes at each price, from their burden and cost in each draw, which are of shape (programme, draw).

    Programmes that tie in a draw share it, and one that is NaN is never best.
    """
    averted, extra = burden[0] - burden, cost - cost[0]
    rows = []
    for price in prices:
        benefit = price * averted - extra
        most, mean = np.nanmax(benefit, 0), benefit.mean(1)
        is_best = benefit >= most - _ROUNDING * np.nanmax(price * np.abs(averted) + np.abs(extra), 0)
        regret = np.where(is_best, 0.0, most - benefit)[np.nanargmax(mean)]
        rows.append((mean + 0.0, (is_best / is_best.sum(0)).mean(1), regret.mean()))
    return Acceptability(*map(np.array, zip(*rows, strict=True)))


class Mean(NamedTuple):
    """A sample mean, with its 95% confidence interval and p-value."""

    value: Floats
    low: Floats
    high: Floats
    p: Floats  # two-sided, that the mean is 0


def mean_of(draws: Floats) -> Mean:
    """Computes the mean over the last axis, with Student's 95% interval and test."""
    from scipy import special

    count = draws.shape[-1]
    mean, spread = draws.mean(-1), draws.std(-1, ddof=1) / np.sqrt(count)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(mean == 0, 0.0, np.abs(mean) / spread)
    half = special.stdtrit(count - 1, 0.975) * spread
    return Mean(mean, mean - half, mean + half, 2 * special.stdtr(count - 1, -statistic))


def holm(p: Floats) -> Floats:
    """Adjusts p-values for multiple tests by Holm's step-down method. A NaN is no test."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(1, np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)))
    return adjusted
