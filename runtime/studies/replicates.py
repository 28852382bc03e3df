"""Batches whose samples have random numbers of their own."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from schisto import compiler

from ..batch.runs import Batch
from ..batch.samples import Integers
from ..case import Case


@dataclass(frozen=True, eq=False)
class IndependentBatch(Batch):
    """Samples come in groups as long as `luck`, and no two groups share random numbers.

    Within a group, the samples with the same entry in `luck` do. An interval over groups then takes chance into
    account, which it would not if every sample replayed the same few runs.
    """

    luck: tuple[int, ...] = (0,)

    @classmethod
    def like(cls, batch: Batch, luck: tuple[int, ...] = (0,)) -> IndependentBatch:
        return cls(**{field.name: getattr(batch, field.name) for field in fields(Batch)}, luck=luck)

    def lanes(self, case: Case, numbers: Integers | slice) -> compiler.RunInputs:
        lanes = super().lanes(case, numbers)
        if not case.model.time.stochastic:
            return lanes
        each = np.arange(*numbers.indices(self.count)) if isinstance(numbers, slice) else numbers
        sample, run = np.divmod(each, self.runs)
        group, member = np.divmod(sample, len(self.luck))
        stream = group * (max(self.luck) + 1) + np.array(self.luck)[member]
        return lanes._replace(key=compiler.random.run_keys(np.uint64(self.seed), stream * self.runs + run))
