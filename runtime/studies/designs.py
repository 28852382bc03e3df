"""Sampling designs: the parameter sets at which global sensitivity methods run a model.

Each cell of a parameter is one input, and one column.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from schisto.compiler import CellKey
from schisto.dsl import Floats

from ..batch.samples import Integers, Prior, as_array

PriorsByCells = Mapping[CellKey, Prior]

MOST_INPUTS = 10_000  # Sobol's sequence is tabulated for twice as many dimensions, and a few more


@dataclass(frozen=True, eq=False)
class Design:
    """A sampling design: groups of `size` parameter sets, one group for each row of `first`.

    Alone, those rows are the sets.
    """

    priors: PriorsByCells
    first: Floats
    size: int = 1

    @property
    def count(self) -> int:
        """The number of parameter sets in all groups."""
        return len(self.first) * self.size

    def rows(self, group: Integers, member: Integers) -> Floats:
        """Gives the parameter set for each pair of a group and a member of it."""
        return self.first[group]

    def __call__(self, numbers: Integers | slice) -> dict[CellKey, Floats]:
        return by_parameter(self.priors, self.rows(*np.divmod(as_array(numbers, self.count), self.size)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Saltelli(Design):
    """Saltelli's design for Sobol indices: A, then B, then A with each of B's columns in turn.

    A further member is A again, for B's random numbers.
    """

    second: Floats

    def rows(self, group: Integers, member: Integers) -> Floats:
        swapped = (member[:, None] == 1) | (member[:, None] == 2 + np.arange(self.first.shape[1]))
        return np.where(swapped, self.second[group], self.first[group])


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories(Design):
    """Morris's design: paths from `first` to `second`, on which each input changes at its turn."""

    second: Floats
    turns: Integers
    steps: Floats  # as shares of the ranges, with their signs

    def rows(self, group: Integers, member: Integers) -> Floats:
        return np.where(self.turns[group] < member[:, None], self.second[group], self.first[group])


def sobol_points(count: int, dimensions: int, seed: int) -> Floats:
    """Gives the first `count` points of a scrambled Sobol sequence, strictly inside the unit cube."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, bits=40, rng=np.random.default_rng(seed))
    # No point may lie on a face, where a prior's quantile is infinite.
    points: Floats = engine.random_base2((count - 1).bit_length())[:count] + 2.0**-41
    return points


def space_filling(priors: PriorsByCells, count: int, seed: int) -> Design:
    """Makes a design that spreads `count` parameter sets over the priors by a Sobol sequence."""
    return Design(priors, _values(priors, sobol_points(count, inputs_of(priors), seed)))


def latin_hypercube(priors: PriorsByCells, count: int, seed: int) -> Design:
    """Makes a design with one parameter set in each of `count` equally likely strata of every input."""
    random, inputs = np.random.default_rng(seed), inputs_of(priors)
    strata = random.permuted(np.tile(np.arange(count)[:, None], inputs), axis=0)
    return Design(priors, _values(priors, (strata + random.uniform(1e-9, 1, strata.shape)) / count))


def saltelli(priors: PriorsByCells, count: int, seed: int, with_chance: bool) -> Saltelli:
    """Makes Saltelli's design of `count` groups; `with_chance` adds a member for the effect of random numbers."""
    inputs = inputs_of(priors)
    first, second = (_values(priors, half) for half in np.hsplit(sobol_points(count, 2 * inputs, seed), 2))
    return Saltelli(priors, first, inputs + 2 + with_chance, second=second)


def trajectories(priors: PriorsByCells, count: int, seed: int) -> Trajectories:
    """Makes Morris's design of `count` paths on four levels.

    An input without bounds spans the middle 95% of its prior.
    """
    random, inputs = np.random.default_rng(seed), inputs_of(priors)
    levels = random.permuted(np.tile(np.arange(max(count, 4))[:, None] % 4, inputs), axis=0)[:count]
    start, end = levels / 3, (levels + 2) % 4 / 3
    bounded = np.isfinite(_values(priors, np.repeat([[0.0], [1.0]], inputs, 1))).all(0)
    first, second = (_values(priors, np.where(bounded, share, 0.025 + 0.95 * share)) for share in (start, end))
    turns = random.permuted(np.tile(np.arange(inputs), (count, 1)), axis=1)
    return Trajectories(priors, first, inputs + 1, second=second, turns=turns, steps=end - start)


def inputs_of(priors: PriorsByCells) -> int:
    """Counts the scalar inputs: one for each cell of each parameter."""
    return sum(prod(prior.shape) for prior in priors.values())


def by_parameter(priors: PriorsByCells, rows: Floats) -> dict[CellKey, Floats]:
    """Cuts rows of scalar inputs into an array for each parameter, in its own shape."""
    ends = np.cumsum([prod(prior.shape) for prior in priors.values()])
    pieces = zip(priors.items(), np.hsplit(rows, ends[:-1]), strict=True)
    return {cells: piece.reshape(len(rows), *prior.shape) for (cells, prior), piece in pieces}


def _values(priors: PriorsByCells, shares: Floats) -> Floats:
    """Converts rows of probabilities to rows of parameter values, by the quantiles of each input's prior."""
    columns = [priors[cells].quantile(share) for cells, share in by_parameter(priors, shares).items()]
    return np.hstack([column.reshape(len(shares), -1) for column in columns])


@dataclass(frozen=True, eq=False)
class CountPrior(Prior):
    """A prior whose values are rounded to whole numbers, for a count.

    Under a uniform one, every whole number of the range is as likely.
    """

    def quantile(self, share: Floats) -> Floats:
        if self.family != "uniform":
            return np.maximum(1, np.round(super().quantile(share)))
        low, high = np.ceil(self.args[0]), np.floor(self.args[1])
        return np.asarray(np.minimum(high, np.floor(low + share * (high - low + 1))))
