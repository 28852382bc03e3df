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
from ..options.keywords import Time
from ..options.ranges import read_wrt
from ..options.study import Study
from ..options.targets import InputCells
from ..output import Arrays
from .observing import Observer
from .questions import cell_names, each_cell, join_notes, name_list

_RANKED_BY = 1024  # of a batch's sets


def local_sensitivity(study: Study, of: str, at: Time | Sequence[Time] | None) -> Arrays:
    """Compute the gradient and elasticity of the output `of` for each parameter, the largest elasticity first."""
    failure_log = runtime.FailureLog()
    asked = [varied.input for varied in read_wrt(study.cases, study.wrt)] if study.wrt else None
    parts = [_of_case(Observer(study, case, of, at), asked, failure_log) for case in study.cases]
    failure_log.report()
    notes = join_notes(part.attrs["notes"] for part in parts)
    results = joined(study, parts, of=of, at=at)
    return ranked(results, "elasticity", "gradient").with_attrs(notes=notes)


def ranked(results: Arrays, *measures: str) -> Arrays:
    """Sort the parameters by the greatest size of the first measure, then of the next. Rounding breaks no tie."""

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
    """Make `rows` into `rows[order]` in place, since fresh memory for a large batch costs more than its gradients."""
    left = {at for at, source in enumerate(order) if source != at}
    while left:
        at = first = left.pop()
        spare = rows[first].copy()
        while order[at] != first:
            rows[at], at = rows[order[at]], order[at]
            left.remove(at)
        rows[at] = spare


def _of_case(observer: Observer, asked: list[InputCells] | None, failure_log: runtime.FailureLog) -> Arrays:
    """Compute one scenario's gradients and elasticities, for the inputs `asked` or else its parameters, with notes."""
    study, case, subject, model = observer.study, observer.case, observer.subject, observer.case.model
    if asked:
        inputs = [one for one in asked if case.has(one.cells)]
    else:
        given = (p for p in model.parameters.values() if case.hold or not isinstance(p.value, checked.Unknown))
        public = (p.public for p in given if not (p.dims and _is_drawn(p)))
        inputs = [InputCells.named([model], name) for name in dict.fromkeys(public)]
    caveats = gradient_caveats(case, subject.output.name, inputs)
    chosen = caveats.differentiable()
    names = cell_names(chosen)
    result, gradients, values, absent, notes = observer.observe(study.batch, chosen, failure_log)
    caveats = replace(caveats, absent={**caveats.absent, **absent})
    kept = caveats.differentiable()
    for line in caveats.about_absent() if asked else ():
        warn("W1207", f"there is no gradient for {line}", hint="compare values with `--sweep`, or use `--method sobol`")
    finite = np.isfinite(gradients)
    if not finite.all() and (lost := (~finite & np.isfinite(result)[..., None]).any((0, 1))).any():
        message = (
            f"the gradient for {name_list(names[lost])} is not a number, or is infinite, although the run succeeded"
        )
        warn("W1207", message, hint="it overflowed, or a stiff step could not be differentiated: try `--sweep`")

    with np.errstate(invalid="ignore", over="ignore"):
        elasticity = gradients * values[:, None]
        elasticity /= np.where(result == 0, np.nan, result)[..., None]
    elasticity += 0.0  # no negative zero
    scales = each_cell(chosen, (one.scale for one in chosen))
    values /= scales
    gradients *= scales
    size = f", where it is {result.item():.6g}" if result.size == len(study.cases) == 1 else ""
    heading = f"Gradients of {observer.title}{size}. An elasticity is its change in % for 1% more of a parameter."
    notes = [heading, *_about_units(kept), *notes, *unknowns_notes(study, case), *caveats.notes()]
    notes += [f"Where {subject.text} is 0 it has no elasticity."] * (not result.all())

    batch = batch_sizes(study)
    dims = batch | observer.sizes
    variables = {
        "value": ((*batch, "parameter"), values.reshape(*batch.values(), -1)),
        "gradient": ((*dims, "parameter"), gradients.reshape(*dims.values(), -1)),
        "elasticity": ((*dims, "parameter"), elasticity.reshape(*dims.values(), -1)),
        "output": (tuple(dims), result.reshape(tuple(dims.values()))),
    }
    coords = {key: value for key, value in sample_coords(study).items() if key not in variables} | observer.coords
    results = Arrays(variables, coords | {"parameter": names}, observer.attrs("local", notes))
    return results.picked(parameter=each_cell(chosen, (one in kept for one in chosen))) if absent else results


def _is_drawn(parameter: checked.Parameter) -> bool:
    return any(isinstance(part, terms.Draw) for part in compiler.parts(parameter.value))


def _about_units(inputs: Sequence[InputCells]) -> list[str]:
    """Note the parameters' units if they differ, so that two rows cannot be mistaken for alike."""
    units = [one.target.unit.text for one in inputs]
    if len(distinct := list(dict.fromkeys(filter(None, units)))) < 2:
        return []
    each = (
        f"{unit} for {name_list((one.text for one in inputs if one.target.unit.text == unit), 6)}" for unit in distinct
    )
    return [f"Each parameter is in its own unit: {'; '.join(each)}."]


@dataclass(frozen=True)
class GradientCaveats:
    """Which inputs have no gradient or a misleading one, and why. `thresholds` is whether the state meets any."""

    inputs: Sequence[InputCells]
    absent: Mapping[CellKey, str]  # those without a gradient, each with the reason
    partial: Mapping[CellKey, str]  # those whose gradient misses a part of their effect
    thresholds: bool

    def differentiable(self) -> list[InputCells]:
        """List the inputs that have a gradient. It is an error if none has."""
        if chosen := [one for one in self.inputs if one.cells not in self.absent]:
            return chosen
        if not self.inputs:
            hint = "name a parameter of this scenario, or an initial value, with `--wrt`"
            raise error("E0932", "there is no parameter to take a gradient for", hint=hint)
        raise self.refusal()

    def refusal(self) -> ModelError:
        """Make the error for asking about inputs that have no gradient."""
        hint = "compare its values with `run --sweep`, or with `sensitivity --method sobol`"
        return error("E0932", f"there is no gradient for {'; '.join(self.about_absent())}", hint=hint)

    def about_absent(self) -> list[str]:
        """Name the inputs without a gradient, in a line for each reason."""
        return self._listed(self.absent)

    def notes(self) -> list[str]:
        """Write every caveat as a note for the results."""
        notes = [f"No gradient for {line}." for line in self.about_absent()]
        notes += [f"The gradient misses any jump due to {line}." for line in self._listed(self.partial)]
        threshold = "The model compares its state with a threshold: gradients miss any jump when the outcome changes."
        return notes + [threshold] * self.thresholds

    def _listed(self, reasons: Mapping[CellKey, str]) -> list[str]:
        return [
            f"{name_list(one.text for one in self.inputs if reasons.get(one.cells) == reason)} ({reason})"
            for reason in dict.fromkeys(reasons.values())
        ]


def gradient_caveats(case: runtime.Case, of: str, inputs: Sequence[InputCells]) -> GradientCaveats:
    """Find the inputs whose gradient for the output `of` does not exist, or misses a part of their effect."""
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
    return GradientCaveats(inputs, absent, misleading, jumps.thresholds)


def unknowns_notes(study: Study, case: runtime.Case) -> list[str]:
    """Say whether each `?` is held or solved again, if the model has any; or that a saved state is held."""
    if study.resumed is not None:
        return [f"The state saved at {float(study.resumed):g} is held: a parameter acts only from then on."]
    if not case.model.unknowns:
        return []
    if case.hold:
        return ["The unknowns are held at the file's values; without --hold they are solved again."]
    return ["The unknowns are solved again as each parameter changes; --hold keeps them at the file's values."]
