"""Which steady state is meant where a model has several. The exact and the numerical solvers both choose here.

A rank is compared field by field, and the greater is preferred.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from schisto.dsl import Floats

T = TypeVar("T")


class StartRank(NamedTuple):
    """Orders the solutions for the unknowns, which put the start of a run at a steady state."""

    infected: bool
    isolated: bool = True
    stable: bool = True


class EndRank(NamedTuple):
    """Orders the equilibria at which an output might be read as its value at rest."""

    stable: bool
    infected: bool


class DiseaseFreeRank(NamedTuple):
    """Orders the states without infection at which R0 might be taken."""

    groups: int  # that are not empty
    stable: bool  # while infection stays away
    size: float


def preferred(
    solutions: Sequence[T], rank: Callable[[T], tuple[float, ...]], far: Callable[[T], float] = lambda _: 0.0
) -> list[T]:
    """Keeps the solutions of the highest rank, and of those the least `far`. Several remain only if they tie."""
    ranks = list(map(rank, solutions))
    best = [one for one, own in zip(solutions, ranks, strict=True) if own == max(ranks)]
    distances = list(map(far, best))
    return [one for one, own in zip(best, distances, strict=True) if own <= min(distances) + 1e-9]


def distance(near: Floats, values: Floats) -> float:
    """Measures how far values are from the modeller's guesses, by ratios where it can. A guess of NaN is none."""
    with np.errstate(all="ignore"):
        by_ratio, otherwise = np.log(np.abs(values / near)) ** 2, 1e3 + np.arcsinh(np.abs(values - near))
        return float(np.nansum(np.where(values * near > 0, by_ratio, otherwise)))
