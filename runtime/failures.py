"""Failed and negative runs. A batch carries one flag a lane; the first flagged lane is run again to explain it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from schisto.compiler import Status
from schisto.dsl import Diagnostic, ModelError, ModelWarning

from .batch.samples import Batch
from .case import Case
from .simulation import Outcome
from .timing import Schedule


class FailureLog:
    """Counts the runs that failed or went negative, and keeps the first of each kind to explain."""

    def __init__(self) -> None:
        self.total, self.given_up = 0, False
        self.counts = {"failed": 0, "negative": 0}
        self._first: dict[str, tuple[Case, Sequence[str], Schedule, Batch, int]] = {}

    def note(
        self, case: Case, outputs: Sequence[str], reports: Schedule, batch: Batch, first: int, outcome: Outcome
    ) -> None:
        """Counts the failed and negative runs in a chunk, whose first lane has the number `first`."""
        failed = outcome.status != 0
        self.total += len(failed)
        self.given_up |= Status.GIVEN_UP in outcome.status
        for kind, flags in (("failed", failed), ("negative", ~failed & (outcome.lowest < 0))):
            if count := int(np.count_nonzero(flags)):
                self.counts[kind] += count
                self._first.setdefault(kind, (case, outputs, reports, batch, first + int(np.argmax(flags))))

    def report(self) -> None:
        """Raises an error if every run failed, and otherwise warns of those that failed or went negative."""
        for kind, (case, outputs, reports, batch, lane) in self._first.items():
            from .diagnose import explain

            own = batch.case_of(case, lane)
            inputs = partial(batch.inputs, own, reports=reports, numbers=np.array([lane]))
            found = explain(own, outputs, reports, inputs, negative=kind == "negative")
            if found is None:
                continue
            found = replace(found, message=found.message + self._which(kind, case, batch, lane))
            if self.counts["failed"] == self.total:
                raise ModelError(found)
            warnings.warn(ModelWarning(self._as_warning(found) if kind == "failed" else found), stacklevel=2)

    def _which(self, kind: str, case: Case, batch: Batch, lane: int) -> str:
        """Writes the end of a message that says which run a lane is, such as ` (sample 3, run 0)`, or else ""."""
        parts = [f"scenario {case.model.scenario}"] if case.model.scenario != "baseline" else []
        parts += [f"sample {lane // batch.runs}"] if batch.samples.factors else []
        parts += [f"run {lane % batch.runs}"] if batch.runs > 1 else []
        others = f"; {self.counts[kind]:,} of {self.total:,} runs" if self.total > 1 and kind == "negative" else ""
        return f" ({', '.join(parts) or 'scenario baseline'}{others})" if parts or others else ""

    def _as_warning(self, first: Diagnostic) -> Diagnostic:
        """Turns the error of the first failed run into a warning that counts all the failed runs."""
        count = f"{self.counts['failed']:,} of {self.total:,} runs failed, and their results are NaN"
        return replace(first, code="W1012", message=f"{count}. The first: {first.message}")
