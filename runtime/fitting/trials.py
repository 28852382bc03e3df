"""The runs that a search tries: how many steps one may take before it is given up, and which have failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from schisto.dsl import Floats

from .coordinates import Coordinates

_FEWEST_STEPS = 20_000  # well above what the explicit integrator takes to find a model stiff
_MARGIN = 10  # a trial may take this many times the steps of a run that matters
_MOST_GROWTH = 100
_BESIDE = 1e-4  # in coordinates


class Failure(NamedTuple):
    """The values at which a run failed, and whether that was by using up its steps."""

    values: Floats
    given_up: bool


@dataclass
class Trials:
    """The record of a search's runs, and the number of steps that each may take.

    Steps are counted and not timed, so a fit gives the same answer on a busy machine.
    """

    allowance: float = np.inf  # steps of the integrator, or jumps of an exact simulation, in one run
    ceiling: float = np.inf
    count: int = 0
    given_up: int = 0
    failures: list[Failure] = field(default_factory=list)

    @classmethod
    def without_ceiling(cls) -> Trials:
        """Makes trials whose limit on steps starts low and can always rise, for a search with no run to go by."""
        return cls(_FEWEST_STEPS)

    def __str__(self) -> str:
        return f"{self.count:,} trials" + f", {self.given_up:,} given up" * bool(self.given_up)

    def note(self, values: Floats, *, failed: bool, given_up: bool) -> None:
        """Counts one run, and keeps its values if it failed while the steps of a run were limited."""
        self.count, self.given_up = self.count + 1, self.given_up + given_up
        if failed and self.allowance < np.inf:
            self.failures.append(Failure(values, given_up))

    def limit(self, needs_more_steps: Callable[[float], bool] | None = None) -> None:
        """Sets the steps that a run may take, with a margin over the model's own run, and how far that may rise.

        `needs_more_steps(n)` tells whether the model's own run needs more than `n`. Without it the limit is the lowest.
        """
        self.allowance = _FEWEST_STEPS
        while needs_more_steps and needs_more_steps(self.allowance / _MARGIN):
            self.allowance *= _MARGIN
        self.ceiling = _MOST_GROWTH * self.allowance

    def is_tight(self, needs_more_steps: Callable[[float], bool]) -> bool:
        """Tells whether a run needs over a tenth of the steps allowed, by asking `needs_more_steps`."""
        return needs_more_steps(self.allowance / _MARGIN)

    def extend(self) -> bool:
        """Allows runs ten times as many steps and forgets those given up; or gives False if at the ceiling."""
        if self.allowance >= self.ceiling:
            return False
        self.allowance *= _MARGIN
        self.failures = [failure for failure in self.failures if not failure.given_up]
        return True

    def beside(self, box: Coordinates, z: Floats) -> Failure | None:
        """Finds a failed run so near the search coordinates `z` that it may have stopped a search there, or None."""
        if not self.failures:
            return None
        distances = np.abs(box.at(np.array([failure.values for failure in self.failures])) - z).max(1)
        return self.failures[int(distances.argmin())] if distances.min() < _BESIDE else None
