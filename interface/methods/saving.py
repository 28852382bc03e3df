"""`save_state`: gathering the last state of every run of a study, and writing it with what is needed to go on."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

from schisto import compiler, runtime
from schisto.dsl import COSTS, Model, depends_on, error, terms

from ..options.keywords import Time
from ..options.resuming import facts_of
from ..options.state_files import StateFile, check_size, write_state
from ..options.study import Study
from ..output import check_destination


class StateSaver:
    """Makes the job of a study's one scenario keep its last states, and writes them when it has run."""

    def __init__(self, study: Study, path: str | os.PathLike[str], at: Time | Sequence[Time] | None) -> None:
        check_destination(Path(path), study.inputs, ["npz"])
        if len(study.cases) > 1:
            raise error("E0926", "`--save-state` works on one scenario at a time", hint="save each to its own file")
        self.study, self.path, self.case = study, Path(path), study.cases[0]
        model, batch, reports = self.case.model, study.batch, study.reports(self.case, at)
        end, is_report = runtime.last_moment(model, study.times(self.case, at), reports)
        self.reports = replace(reports, saved=runtime.target_of(model, end))
        self.states = runtime.SavedStates(end, is_report, batch.runs, batch.count, {}, model.time.stochastic)

    def keeping(self, job: runtime.Job) -> runtime.Job:
        """Give a job that keeps its last states, after a run for any accumulators that its outputs leave out.

        One run with all of them would not do: counting a flow can change the last bit of what it moves.
        """
        job = replace(job, reports=self.reports, ends=self.states)
        everything = list(dict.fromkeys([*job.outputs, *_accumulating(self.case.model)]))
        whole = self.case.program(everything)
        check_size(8 * self.states.count * sum(prod(whole.shape(dims)) for dims in whole.variables.values()))
        if not job.outputs or whole.lasting != self.case.program(job.outputs).lasting:
            outputs = everything or list(self.case.model.variables)
            deque(runtime.run_batch(replace(job, outputs=outputs), self.study.batch, runtime.FailureLog()), 0)
        return job

    def write(self) -> None:
        """Write the states that have been gathered, with the values of each sample."""
        study, time = self.study, self.case.model.time
        used = {"scheme": time.scheme, "step": str(time.step), "stochastic": time.stochastic, "runs": study.batch.runs}
        header = study.provenance() | facts_of(self.case.model) | {"sample_labels": study.labels}
        header["inherited"] = {name: value for name, value in used.items() if study.options.get(name) is not None}
        rows = study.batch.samples(slice(None))
        varied = {one.text: rows[one.cells] for one in study.varied}
        write_state(self.path, StateFile(header, self.states, self.case.settings, varied), study.inputs)


def _accumulating(model: Model) -> list[str]:
    """List outputs that between them read every accumulator and cost."""
    lets = (let for let in model.lets.values() if any(isinstance(p, terms.Tally) for p in compiler.parts(let.value)))
    names = [let.name for let in lets if depends_on(model, let.value).isdisjoint(model.data)]
    return names + [name for name in COSTS if model.has_costs and name not in model.data]
