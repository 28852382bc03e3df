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
from .questions import Subject, describe_times, join_notes


class OutputValues(NamedTuple):
    """An output and its gradients, with a row for each lane. It is in its own unit, and the inputs in the model's."""

    values: Floats  # (lane, output)
    gradients: Floats  # (lane, output, input)
    inputs: Floats  # (lane, input)
    absent: Mapping[CellKey, str]  # the inputs that turned out to have no gradient, each with the reason
    notes: list[str]


class Observer:
    """Computes the output that a sensitivity analysis is of, in one scenario, for any batch of parameter sets."""

    def __init__(self, study: Study, case: runtime.Case, of: str, at: Time | Sequence[Time] | None) -> None:
        self.study, self.case, model = study, case, case.model
        self.reports: runtime.Schedule | None = None
        self.sizes: dict[str, int] = {}  # of the times, if there are several, and of the output's cells
        self.coords: dict[str, object] = {}
        self.is_r0 = is_r0(model, of)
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
            self.reports = study.reports(case, None) if repeated else study.reports_or_end(case, at)
            self.subject, times = Subject.named(model, of), self.reports.times
            self.title = f"{self.subject.text} {describe_times(model, times)}"
            self.sizes = {"time": len(times)} if len(times) > 1 else {}
            self.coords = {"time": times if self.sizes else times[0]}
        dims = self.subject.dims
        if clash := next((dim for dim in dims if dim in ("parameter", "value", "output", "time")), None):
            hint = "rename the dimension, or ask about one cell"
            raise error("E0930", f"results have a column `{clash}` of their own", hint=hint)
        self.sizes |= dict(zip(dims, model.shape(dims), strict=True))
        self.coords |= dimension_coords(model, dims)

    def attrs(self, method: str, notes: Iterable[str]) -> dict[str, str]:
        """Give the attributes of the analysis's results: what it is of, its method and its notes."""
        unknowns = {"unknowns": "held" if self.case.hold else "solved again"} if self.case.model.unknowns else {}
        return {"of": self.subject.text, "title": self.title, "method": method, "notes": join_notes(notes), **unknowns}

    def observe(
        self, batch: runtime.Batch, perturbed: Sequence[InputCells], failure_log: runtime.FailureLog
    ) -> OutputValues:
        """Compute the output for each lane of a batch, with its gradient for each `perturbed` input."""
        name, wrt = self.subject.output.name, {one.cells: one.shape for one in perturbed}
        inputs, cells = sum(map(prod, wrt.values())), prod(self.case.model.shape(self.subject.output.dims))
        check_memory(batch.count * (1 + inputs) * self.sizes.get("time", 1) * cells)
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
        gradients = self.subject.picked(found[hidden_name("gradient")], 2, 1).reshape(*values.shape, inputs)
        return OutputValues(values, gradients, found[hidden_name("inputs")], absent, notes)


def is_at_rest(model: Model, of: str, at: Time | Sequence[Time] | None) -> bool:
    """Tell whether `of` and `at` ask about R0 or an equilibrium, and not about a run."""
    return list(map(str, listed(at))) == ["rest"] or is_r0(model, of)


def is_r0(model: Model, of: str) -> bool:
    """Tell whether `of` means the reproduction number, which a declared `r0` hides."""
    return of in ("r0", "R0") and model.declared(of) is None


def check_memory(values: int) -> None:
    """Refuse results with so many values that the few copies which we work on would not fit in memory."""
    if 32 * values > MOST_BYTES:
        hint = "ask for fewer samples, times or parameters"
        raise error("E0931", f"the results would take {32 * values / 2**30:,.0f} GB of memory", hint=hint)
