"""`run`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from math import prod

import numpy as np
import xarray

from schisto import runtime
from schisto.dsl import Floats, error

from .datasets import batch_sizes, dataset_of, over_scenarios, sample_coords
from .options import Time
from .outputs import find_outputs
from .study import Study

MOST_BYTES = 8 << 30  # of results that are held in memory
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
STATISTICS = ("mean", "sd", *(f"{100 * share:g}%" for share in QUANTILES))


def run(
    study: Study, names: Sequence[str] | str | None, at: Time | Sequence[Time] | None, summary: bool
) -> xarray.Dataset:
    trouble, parts, sizes = runtime.Trouble(), [], batch_sizes(study)
    for case, outputs in zip(study.cases, find_outputs(study.models, names), strict=True):
        reports = study.reports(case, at)
        cells = sum(prod(case.model.shape(output.dims)) for output in outputs.values())
        if (size := 8 * len(study.cases) * study.batch.count * len(reports.times) * cells) > MOST_BYTES:
            hint = "ask for fewer outputs or times, with `--output` and `--at`"
            raise error("E0931", f"the results would take {size / 2**30:,.0f} GB of memory", hint=hint)
        chunks = runtime.run_batch(runtime.Job(case, list(outputs), reports), study.batch, trouble)
        values = runtime.collect(chunks, study.batch.count)
        if summary:
            values = {name: _summarised(rows) for name, rows in values.items()}
            leading, coords = ["statistic"], {"statistic": np.array(STATISTICS, object)}
        else:
            values = {name: rows.reshape(*sizes.values(), *rows.shape[1:]) for name, rows in values.items()}
            leading, coords = (
                list(sizes),
                sample_coords(study) | ({"run": np.arange(sizes["run"])} if "run" in sizes else {}),
            )
        parts.append(dataset_of(outputs, values, (*leading, "time"), coords | {"time": reports.times}))
    trouble.report()
    return over_scenarios(study, parts, outputs=names, at=at, summary=summary or None)


def _summarised(rows: Floats) -> Floats:
    """Over the runs that did not fail."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        rows = rows[~np.isnan(rows.reshape(len(rows), -1)[:, 0])]
        quantiles = (
            np.quantile(rows, QUANTILES, axis=0) if len(rows) else np.full((len(QUANTILES), *rows.shape[1:]), np.nan)
        )
        return np.stack([rows.mean(0), rows.std(0, ddof=1), *quantiles])
