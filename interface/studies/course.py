"""The course of an optimum over its run: what the arguments set at each time, and the outcome so far."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from math import ceil
from typing import Any

import numpy as np

from schisto import runtime
from schisto.dsl import cell_name

from ..options.outputs import find_outputs
from .questions import Subject

_MOMENTS = 400


def course_of(
    case: runtime.Case, batch: runtime.Batch, arguments: list[str], subject: Subject, end: float
) -> Mapping[str, Any]:
    """Runs a programme to the time `end`, and gives a Dataset's variables for its course. With samples they are means.

    There are none if the `arguments` set nothing that varies over time.
    """
    case, names = runtime.studies.with_course(case, arguments)
    model, start = case.model, case.model.time.start
    if not names or (length := Fraction(end).limit_denominator(10**6) - start) <= 0:
        return {}
    step = model.time.step if model.time.step and model.time.scheme != "ode" else length / _MOMENTS
    step *= ceil(length / step / _MOMENTS)
    reports = runtime.schedule(model, [start + min(step * n, length) for n in range(ceil(length / step) + 1)])
    outputs = [runtime.studies.ACCOUNT, *names]
    found = runtime.collect(
        runtime.run_batch(runtime.Job(case, outputs, reports), batch, runtime.FailureLog()), batch.count
    )
    series = {}
    for name, output in find_outputs([model], names)[0].items():
        values, unit = output.arranged(found[name].mean(0), 1), f" ({output.unit.text})" * bool(output.unit.text)
        for at in np.ndindex(values.shape[1:]):
            cell = [(dim, model.dims[dim].coordinates[n]) for dim, n in zip(output.dims, at, strict=True)]
            series[cell_name(name, cell) + unit] = values[:, *at]
    return {
        "moment": ("moment", reports.times),
        "setting": ("setting", np.array(list(series), object)),
        "course": (("setting", "moment"), np.array(list(series.values()))),
        "outcome": ("moment", found[outputs[0]].mean(0)[:, 0] / float(subject.output.unit.scale)),
    }
