"""The parameter sets of a batch. They are made a chunk at a time, so ten million need no memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from schisto import compiler
from schisto.dsl import Floats, in_numpy

from ..case import Case
from ..timing import Schedule
from .saved import SAMPLE, SavedStates

Integers = NDArray[np.int64]


class ParameterSets(Protocol):
    """A source of parameter sets, which gives those with any numbers.

    Values are in the model's unit, with the sets along the first axis.
    """

    @property
    def count(self) -> int:
        """The number of sets."""

    def __call__(self, numbers: Integers | slice) -> dict[compiler.CellKey, Floats]: ...


@dataclass(frozen=True, eq=False)
class ListedSets:
    """Parameter sets that are given in full, as by a table or a sweep."""

    values: Mapping[compiler.CellKey, Floats]
    given: Mapping[compiler.CellKey, Floats] = field(default_factory=dict)  # some of them in their own units, to show

    @property
    def count(self) -> int:
        """The number of sets."""
        return len(next(iter(self.values.values())))

    def __call__(self, numbers: Integers | slice) -> dict[compiler.CellKey, Floats]:
        return {cells: values[numbers] for cells, values in self.values.items()}


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution cut to a range, in the parameter's own unit. A range alone is a uniform distribution."""

    family: str
    args: tuple[Floats, ...]
    shares: tuple[Floats, Floats]  # of the distribution that lie below each end of the range
    shape: tuple[int, ...]
    scale: float  # to the model's unit

    def quantile(self, share: Floats) -> Floats:
        """Gives the value, in the model's unit, below which this share of the truncated distribution lies."""
        low, high = self.shares
        share = low + share * (high - low)
        if self.family == "uniform":
            return np.asarray(self.scale * (self.args[0] + share * (self.args[1] - self.args[0])))
        return np.asarray(self.scale * in_numpy.scipy_quantile(self.family, share, *self.args), float)


@dataclass(frozen=True, eq=False)
class DrawnSets:
    """Parameter sets that are drawn independently from priors.

    Those of one parameter do not depend on which others are drawn, or on how many.
    """

    priors: Mapping[compiler.CellKey, Prior]
    count: int
    seed: int

    def __call__(self, numbers: Integers | slice) -> dict[compiler.CellKey, Floats]:
        chosen, drawn = as_array(numbers, self.count), {}
        for cells, prior in self.priors.items():
            size = prod(prior.shape)
            stream = np.uint64(self.seed ^ compiler.random.stream_id(f"sample {cells}"))
            bits = compiler.random.run_keys(stream, chosen[:, None] * size + np.arange(size))
            drawn[cells] = prior.quantile(((bits >> np.uint64(12)) + 0.5).reshape(-1, *prior.shape) * 2.0**-52)
        return drawn


@dataclass(frozen=True, eq=False)
class Samples:
    """Every combination of the factors' sets, the last factor changing fastest. With none there is one empty set."""

    factors: tuple[ParameterSets, ...] = ()

    @property
    def count(self) -> int:
        """The number of combinations."""
        return prod(factor.count for factor in self.factors)

    @property
    def given(self) -> Mapping[compiler.CellKey, Floats]:
        """The values as the user gave them, if the sets are one list."""
        return self.factors[0].given if len(self.factors) == 1 and isinstance(self.factors[0], ListedSets) else {}

    def __call__(self, numbers: Integers | slice) -> dict[compiler.CellKey, Floats]:
        if len(self.factors) == 1:
            return self.factors[0](numbers)
        rest = as_array(numbers, self.count)
        values: dict[compiler.CellKey, Floats] = {}
        for factor in reversed(self.factors):
            rest, own = np.divmod(rest, factor.count)
            values = factor(own) | values
        return values


@dataclass(frozen=True, eq=False)
class Batch:
    """The runs of a batch. Lane `i` is run `i % runs` of sample `i // runs`.

    A run has the same random numbers in every sample, unless the batch has been made `independent`.
    """

    samples: Samples = field(default_factory=Samples)
    runs: int = 1
    seed: int = 0
    cluster: Any = None  # an address, `local`, or a Dask client
    streams: tuple[int, ...] = ()
    saved: SavedStates | None = None  # what its runs go on from

    @property
    def count(self) -> int:
        """The number of lanes."""
        return self.samples.count * self.runs

    def independent(self, streams: tuple[int, ...] = (0,)) -> Batch:
        """Gives each group of samples, as long as `streams`, random numbers of its own.

        Within a group, the samples with the same entry in `streams` share theirs. An interval over groups then takes
        chance into account, which it would not if every sample replayed the same few runs.
        """
        return replace(self, streams=streams)

    def lanes(self, case: Case, numbers: Integers | slice) -> compiler.RunInputs:
        """Makes the inputs of the lanes with these numbers, with a row for each."""
        each = as_array(numbers, self.count)
        values = self.samples(numbers if self.runs == 1 else each // self.runs)
        keys = self._keys(each) if case.model.time.stochastic else each.view(np.uint64)
        return compiler.RunInputs({cells: value for cells, value in values.items() if case.has(cells)}, {}, {}, keys)

    def inputs(
        self, case: Case, program: compiler.Program, reports: Schedule, numbers: Integers | slice
    ) -> compiler.RunInputs:
        """Makes the inputs of some lanes for a program, with the states that they go on from, if any."""
        lanes = self.lanes(case, numbers)
        if self.saved is None:
            return lanes
        sample, run = np.divmod(as_array(numbers, self.count), self.runs)
        rows = np.asarray(self.samples(sample).get(SAMPLE, 0), int) * self.saved.runs + run % self.saved.runs
        return self.saved.restored(case.model, program, rows, lanes, reports.targets[0] == reports.resumed)

    def case_of(self, case: Case, lane: int) -> Case:
        """Gives a copy of the case, set to the parameter values that one lane of the batch is run with."""
        varied = self.lanes(case, np.array([lane])).varied
        return case.with_values({cells: value[0] for cells, value in varied.items()})

    def _keys(self, lanes: Integers) -> compiler.Array:
        """Gives each lane's random key, from the seed, its run's number and any `streams`."""
        sample, run = np.divmod(lanes, self.runs)
        if self.streams:
            group, member = np.divmod(sample, len(self.streams))
            run += self.runs * (group * (max(self.streams) + 1) + np.array(self.streams)[member])
        return compiler.random.run_keys(np.uint64(self.seed), run)


def as_array(numbers: Integers | slice, count: int) -> Integers:
    """Lists the numbers that a slice takes of `count`. An array is left as it is."""
    return np.arange(*numbers.indices(count)) if isinstance(numbers, slice) else numbers
