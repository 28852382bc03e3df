"""Computes R0, or an output at an equilibrium, for each sample of a batch, with any gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import SupportsFloat

import numpy as np
import xarray

from schisto import runtime
from schisto.dsl import Floats, ModelError, warn

from ..options.datasets import over_scenarios, sample_coords
from ..options.study import Study
from ..options.targets import InputCells


def r0_of_batch(study: Study) -> xarray.Dataset:
    """Computes R0 for each sample, as a Dataset of `value` along `sample`. It is NaN where a sample has none."""
    values = ([one.value for one in each_sample(study, case, None, [])] for case in study.cases)
    return over_scenarios(study, [xarray.Dataset({"value": ("sample", each)}, sample_coords(study)) for each in values])


def answers_of_batch(
    study: Study, answer: Callable[[runtime.Case], SupportsFloat], question: str, subject: object
) -> xarray.Dataset:
    """Computes some other answer about R0 for each sample, as `r0_of_batch` does R0. One that has none is NaN."""
    batch, parts = replace(study.batch, runs=1), []
    for case in study.cases:
        found: list[float | ModelError] = []
        with runtime.progress(case.model.scenario, batch.count) as advance:
            for lane in range(batch.count):
                try:
                    found.append(float(answer(batch.case_of(case, lane))))
                except ModelError as failure:
                    found.append(failure)
                advance(1)
        _report_failures(found)
        values = [np.nan if isinstance(one, ModelError) else one for one in found]
        parts.append(xarray.Dataset({"value": ("sample", values)}, sample_coords(study)))
    return over_scenarios(study, parts).assign_attrs({question: str(subject)})


def r0_of_lanes(study: Study, case: runtime.Case) -> Floats:
    """Computes R0 for each lane of the study's batch, in which the runs of a sample share theirs."""
    return np.repeat([one.value for one in each_sample(study, case, None, [])], study.batch.runs)


def each_sample(
    study: Study, case: runtime.Case, of: str | None, wrt: Sequence[InputCells]
) -> list[runtime.SteadyGradient]:
    """Computes, for each sample, the output `of` at rest and its gradient for `wrt`. With `of` None it is R0.

    Samples that fail give NaN and one warning, unless all do.
    """
    batch = replace(study.batch, runs=1)
    quick = np.full(batch.count, np.nan) if of or wrt else runtime.r0_in_lanes(case, batch)
    none, left = np.zeros(0), np.flatnonzero(np.isnan(quick))
    found: list[runtime.SteadyGradient | ModelError] = [runtime.SteadyGradient(x, none, none, {}) for x in quick]
    if 0 < len(left) < batch.count:
        batch = replace(batch, samples=runtime.Samples((runtime.ListedSets(batch.samples(left)),)))
    with runtime.progress(case.model.scenario, len(left)) as advance:
        for number, (sample, solved) in zip(left, runtime.solved_samples(case, batch), strict=False):
            try:
                if isinstance(solved, ModelError):
                    raise solved
                found[number] = runtime.steady_gradient(sample, solved, of, [one.cells for one in wrt])
            except ModelError as failure:
                found[number] = failure
            advance(1)
    _report_failures(found)
    like = next(one for one in found if not isinstance(one, ModelError))
    blank = runtime.SteadyGradient(like.value * np.nan, like.derivatives * np.nan, like.inputs * np.nan, {})
    return [blank if isinstance(one, ModelError) else one for one in found]


def _report_failures(found: Sequence[object]) -> None:
    """Warns once of the samples that failed, or raises the first one's error if all did."""
    failures = [one for one in found if isinstance(one, ModelError)]
    if len(failures) == len(found):
        raise failures[0]
    if failures:
        first = failures[0].diagnostics[0]
        count = f"{len(failures):,} of {len(found):,} samples failed, and their results are NaN"
        warn("W1012", f"{count}. The first: {first.message}", first.span, first.hint)
