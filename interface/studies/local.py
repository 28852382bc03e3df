"""Local sensitivity: gradients and elasticities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schisto import compiler, runtime
from schisto.compiler import CellKey
from schisto.dsl import Floats, ModelError, error, terms, warn
from schisto.dsl import model as checked

from ..options.datasets import batch_sizes, joined, sample_coords
from ..options.keywords import Time, Wrt
from ..options.ranges import read_wrt
from ..options.study import Study
from ..options.targets import InputCells
from ..output import Arrays
from .observing import Observer
from .questions import as_notes, cell_names, each_cell, some

_RANKED_BY = 1024  # of a batch's sets


def gradients(study: Study, of: str, at: Time | Sequence[Time] | None, wrt: Wrt | None) -> Arrays:
    failure_log = runtime.FailureLog()
    asked = [varied.input for varied in read_wrt(study.cases, wrt)] if wrt else None
    parts = [_of_case(Observer(study, case, of, at), asked, failure_log) for case in study.cases]
    failure_log.report()
    notes = as_notes(part.attrs["notes"] for part in parts)
    results = joined(study, parts, of=of, at=at, wrt=wrt)
    return ranked(results, "elasticity", "gradient").with_attrs(notes=notes)


def ranked(results: Arrays, *measures: str) -> Arrays:
    """By the greatest size of the first measure, then of the next. What is 0 but for rounding ties."""

    def size(name: str) -> Floats:
        leading = results[name].picked({dim: slice(_RANKED_BY) for dim in ("sample", "run")})
        values = np.abs(np.moveaxis(leading.values, leading.dims.index("parameter"), 0))
        values = values.reshape(len(values), -1)
        sizes = np.fmax.reduce(values, axis=1, initial=0.0)
        return np.round(sizes / (sizes[np.isfinite(sizes)].max(initial=0) or 1), 12)  # type: ignore[no-any-return]

    order = np.lexsort([-size(name) for name in reversed(measures)])
    large = {name: one for name, one in results.data.items() if one.dims[:1] == ("sample",) and "parameter" in one.dims}
    for dims, values, _ in large.values():
        _reorder(np.moveaxis(values, dims.index("parameter"), 0), order.tolist())
    data = {name: large.get(name) or one.picked({"parameter": order}) for name, one in results.data.items()}
    return Arrays(data, {name: one.picked({"parameter": order}) for name, one in results.coords.items()}, results.attrs)


def _reorder(rows: Floats, order: Sequence[int]) -> None:
    """Makes it `rows[order]` in place, since fresh memory for a large batch costs more than its gradients."""
    left = {at for at, source in enumerate(order) if source != at}
    while left:
        at = first = left.pop()
        spare = rows[first].copy()
        while order[at] != first:
            rows[at], at = rows[order[at]], order[at]
            left.remove(at)
        rows[at] = spare


def _of_case(observer: Observer, asked: list[InputCells] | None, failure_log: runtime.FailureLog) -> Arrays:
    study, case, subject, model = observer.study, observer.case, observer.subject, observer.case.model
    if asked:
        inputs = [one for one in asked if case.has(one.cells)]
    else:
        given = (p for p in model.parameters.values() if case.hold or not isinstance(p.value, checked.Unknown))
        public = (p.public for p in given if not (p.dims and _is_drawn(p)))
        inputs = [InputCells.named([model], name) for name in dict.fromkeys(public)]
    doubts = doubts_about(case, subject.output.name, inputs)
    chosen = doubts.differentiable()
    names = cell_names(chosen)
    result, slopes, values, absent, notes = observer(study.batch, chosen, failure_log)
    doubts = replace(doubts, absent={**doubts.absent, **absent})
    kept = doubts.differentiable()
    for line in doubts.about_absent() if asked else ():
        warn("W1207", f"there is no gradient for {line}", hint="compare values with `--sweep`, or use `--method sobol`")
    finite = np.isfinite(slopes)
    if not finite.all() and (lost := (~finite & np.isfinite(result)[..., None]).any((0, 1))).any():
        message = f"the gradient for {some(names[lost])} is not a number, or is infinite, although the run succeeded"
        warn("W1207", message, hint="it overflowed, or a stiff step could not be differentiated: try `--sweep`")

    with np.errstate(invalid="ignore", over="ignore"):
        elasticity = slopes * values[:, None]
        elasticity /= np.where(result == 0, np.nan, result)[..., None]
    elasticity += 0.0  # no negative zero
    scales = each_cell(chosen, (one.scale for one in chosen))
    values /= scales
    slopes *= scales
    size = f", where it is {result.item():.6g}" if result.size == len(study.cases) == 1 else ""
    heading = f"Gradients of {observer.title}{size}. An elasticity is its change in % for 1% more of a parameter."
    notes = [heading, *_about_units(kept), *notes, *about_unknowns(case), *doubts.notes()]
    notes += [f"Where {subject.text} is 0 it has no elasticity."] * (not result.all())

    batch = batch_sizes(study)
    dims = batch | observer.sizes
    variables = {
        "value": ((*batch, "parameter"), values.reshape(*batch.values(), -1)),
        "gradient": ((*dims, "parameter"), slopes.reshape(*dims.values(), -1)),
        "elasticity": ((*dims, "parameter"), elasticity.reshape(*dims.values(), -1)),
        "output": (tuple(dims), result.reshape(tuple(dims.values()))),
    }
    coords = {key: value for key, value in sample_coords(study).items() if key not in variables} | observer.coords
    results = Arrays(variables, coords | {"parameter": names}, observer.attrs("local", notes))
    return results.picked(parameter=each_cell(chosen, (one in kept for one in chosen))) if absent else results


def _is_drawn(parameter: checked.Parameter) -> bool:
    return any(isinstance(part, terms.Draw) for part in compiler.parts(parameter.value))


def _about_units(inputs: Sequence[InputCells]) -> list[str]:
    """Only where they differ, so that two rows could be mistaken for alike."""
    units = [one.target.unit.text for one in inputs]
    if len(distinct := list(dict.fromkeys(filter(None, units)))) < 2:
        return []
    each = (f"{unit} for {some((one.text for one in inputs if one.target.unit.text == unit), 6)}" for unit in distinct)
    return [f"Each parameter is in its own unit: {'; '.join(each)}."]


@dataclass(frozen=True)
class Doubts:
    inputs: Sequence[InputCells]
    absent: Mapping[CellKey, str]  # those without a gradient, each with the reason
    partial: Mapping[CellKey, str]  # those whose gradient misses a part of their effect
    thresholds: bool

    def differentiable(self) -> list[InputCells]:
        if chosen := [one for one in self.inputs if one.cells not in self.absent]:
            return chosen
        if not self.inputs:
            hint = "name a parameter of this scenario, or an initial value, with `--wrt`"
            raise error("E0932", "there is no parameter to take a gradient for", hint=hint)
        raise self.refusal()

    def refusal(self) -> ModelError:
        hint = "compare its values with `run --sweep`, or with `sensitivity --method sobol`"
        return error("E0932", f"there is no gradient for {'; '.join(self.about_absent())}", hint=hint)

    def about_absent(self) -> list[str]:
        return self._listed(self.absent)

    def notes(self) -> list[str]:
        notes = [f"No gradient for {line}." for line in self.about_absent()]
        notes += [f"The gradient misses any jump due to {line}." for line in self._listed(self.partial)]
        threshold = "The model compares its state with a threshold: gradients miss any jump when the outcome changes."
        return notes + [threshold] * self.thresholds

    def _listed(self, reasons: Mapping[CellKey, str]) -> list[str]:
        return [
            f"{some(one.text for one in self.inputs if reasons.get(one.cells) == reason)} ({reason})"
            for reason in dict.fromkeys(reasons.values())
        ]


def doubts_about(case: runtime.Case, of: str, inputs: Sequence[InputCells]) -> Doubts:
    jumps = runtime.studies.find_jumps(case.model, of, case.hold)
    shaping = compiler.shaping_parameters(case.model, "stages")
    absent, misleading = {}, {}
    for one in inputs:
        name = one.cells[0]
        if one.target.is_label:
            absent[one.cells] = "a label"
        elif jumps.only(name) or name in shaping:
            absent[one.cells] = f"acts only through {jumps.causes[name]}" if jumps.only(name) else "a number of stages"
        elif name in jumps.causes:
            misleading[one.cells] = f"also acts through {jumps.causes[name]}"
    absent |= runtime.without_gradient(case, [one.cells for one in inputs if one.cells not in absent])
    return Doubts(inputs, absent, misleading, jumps.thresholds)


def about_unknowns(case: runtime.Case) -> list[str]:
    if not case.model.unknowns:
        return []
    if case.hold:
        return ["The unknowns are held at the file's values; without --hold they are solved again."]
    return ["The unknowns are solved again as each parameter changes; --hold keeps them at the file's values."]
