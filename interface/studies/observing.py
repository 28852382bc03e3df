"""What a sensitivity analysis looks at in one scenario: an output at some times or at rest, or R0."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from schisto import runtime
from schisto.compiler import CellKey
from schisto.dsl import Floats, Model, error, hidden_name

from ..options.datasets import dimension_coords
from ..options.keywords import Time, listed
from ..options.outputs import Output
from ..options.study import MOST_BYTES, Study
from ..options.targets import InputCells
from .questions import Subject, as_notes, moment


class OutputValues(NamedTuple):
    """A row for each lane. The output is in its own unit, and the inputs are in the model's."""

    values: Floats  # (lane, output)
    slopes: Floats  # (lane, output, input)
    inputs: Floats  # (lane, input)
    absent: Mapping[CellKey, str]  # the inputs that turned out to have no gradient, each with the reason
    notes: list[str]


class Observer:
    def __init__(self, study: Study, case: runtime.Case, of: str, at: Time | Sequence[Time] | None) -> None:
        self.study, self.case, model = study, case, case.model
        self.reports: runtime.Schedule | None = None
        self.sizes: dict[str, int] = {}  # of the times, if there are several, and of the output's cells
        self.coords: dict[str, object] = {}
        self.is_r0 = _is_r0(model, of)
        if self.is_r0:
            from ..steady.reproduction import reproduction_name

            self.subject, self.title = Subject(Output(model, "r0"), {}), reproduction_name(model)
        elif is_at_rest(model, of, at):
            from ..steady.equilibria import resting_outputs

            self.subject = Subject.named(model, of)
            self.title = f"{self.subject.text} at rest"
            resting_outputs(model, self.subject.output.name)  # which refuses an accumulator
        else:
            repeated = study.options.get("every") is not None and not listed(at)
            self.reports = study.reports(case, None) if repeated else study.last_or(case, at)
            self.subject, times = Subject.named(model, of), self.reports.times
            self.title = f"{self.subject.text} {moment(model, times)}"
            self.sizes = {"time": len(times)} if len(times) > 1 else {}
            self.coords = {"time": times if self.sizes else times[0]}
        dims = self.subject.dims
        if clash := next((dim for dim in dims if dim in ("parameter", "value", "output", "time")), None):
            hint = "rename the dimension, or ask about one cell"
            raise error("E0930", f"results have a column `{clash}` of their own", hint=hint)
        self.sizes |= dict(zip(dims, model.shape(dims), strict=True))
        self.coords |= dimension_coords(model, dims)

    def attrs(self, method: str, notes: Iterable[str]) -> dict[str, str]:
        """Those of the results."""
        unknowns = {"unknowns": "held" if self.case.hold else "solved again"} if self.case.model.unknowns else {}
        return {"of": self.subject.text, "title": self.title, "method": method, "notes": as_notes(notes), **unknowns}

    def __call__(
        self, batch: runtime.Batch, perturbed: Sequence[InputCells], failure_log: runtime.FailureLog
    ) -> OutputValues:
        name, wrt = self.subject.output.name, {one.cells: one.shape for one in perturbed}
        inputs, cells = sum(map(prod, wrt.values())), prod(self.case.model.shape(self.subject.output.dims))
        check_room(batch.count * (1 + inputs) * self.sizes.get("time", 1) * cells)
        absent, notes = {}, []
        if self.reports is None:
            from ..steady.gradients import each_sample

            each = each_sample(replace(self.study, batch=batch), self.case, None if self.is_r0 else name, perturbed)
            found = {name: np.array([one.value for one in each])[:, None]}
            found[hidden_name("gradient")] = np.array([one.derivatives for one in each])[:, None]
            found[hidden_name("inputs")] = np.array([one.inputs for one in each])
            absent = {cells: reason for one in each for cells, reason in one.left_out.items()}
            notes = [each[0].note] * (len(each) == 1)
        else:
            job = runtime.Job(self.case, [name], self.reports)
            if wrt:
                job = replace(job, perturbed=list(wrt), make=partial(runtime.Gradients.of_output, of=name, wrt=wrt))
            found = runtime.collect(runtime.run_batch(job, batch, failure_log), batch.count)
        values = self.subject.picked(found[name], 2).reshape(batch.count, -1)
        if not wrt:
            return OutputValues(values, np.empty((*values.shape, 0)), np.empty((batch.count, 0)), absent, notes)
        slopes = self.subject.picked(found[hidden_name("gradient")], 2, 1).reshape(*values.shape, inputs)
        return OutputValues(values, slopes, found[hidden_name("inputs")], absent, notes)


def is_at_rest(model: Model, of: str, at: Time | Sequence[Time] | None) -> bool:
    return list(map(str, listed(at))) == ["rest"] or _is_r0(model, of)


def _is_r0(model: Model, of: str) -> bool:
    """A declared `r0` hides the reproduction number."""
    return of in ("r0", "R0") and model.declared(of) is None


def check_room(values: int) -> None:
    """Working on results takes a few copies of them."""
    if 32 * values > MOST_BYTES:
        hint = "ask for fewer samples, times or parameters"
        raise error("E0931", f"the results would take {32 * values / 2**30:,.0f} GB of memory", hint=hint)
