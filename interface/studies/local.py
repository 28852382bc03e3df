"""Local sensitivity: gradients and elasticities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray

from schisto import compiler, runtime
from schisto.compiler import Cells
from schisto.dsl import Floats, error, warn
from schisto.dsl import model as checked

from ..api.datasets import batch_sizes, dimension_coords, over_scenarios, sample_coords
from ..api.options import Time, Wrt, listed
from ..api.ranges import read_wrt
from ..api.running import MOST_BYTES
from ..api.study import Study
from ..api.targets import Input
from .questions import Subject, as_notes, moment, some

_RANKED_BY = 1024  # of a batch's sets


def gradients(study: Study, of: str, at: Time | Sequence[Time] | None, wrt: Wrt | None) -> xarray.Dataset:
    trouble = runtime.Trouble()
    asked = [varied.input for varied in read_wrt(study.cases, wrt)] if wrt else None
    parts = [_of_case(study, case, Subject.named(case.model, of), at, asked, trouble) for case in study.cases]
    trouble.report()
    notes = as_notes(part.attrs["notes"] for part in parts)
    results = over_scenarios(study, parts, of=of, at=at, wrt=wrt)
    return ranked(results, "elasticity", "gradient").assign_attrs(notes=notes)


def ranked(results: xarray.Dataset, *measures: str) -> xarray.Dataset:
    """By the greatest size of the first measure, then of the next. What is 0 but for rounding ties."""

    def size(name: str) -> Floats:
        leading = results[name].isel({dim: slice(_RANKED_BY) for dim in ("sample", "run")}, missing_dims="ignore")
        values = np.abs(leading.transpose("parameter", ...).values).reshape(results.sizes["parameter"], -1)
        sizes = np.fmax.reduce(values, axis=1, initial=0.0)
        return np.round(sizes / (sizes[np.isfinite(sizes)].max(initial=0) or 1), 12)  # type: ignore[no-any-return]

    return results.isel(parameter=np.lexsort([-size(name) for name in reversed(measures)]))


def reports_of(study: Study, case: runtime.Case, at: Time | Sequence[Time] | None) -> runtime.Schedule:
    if study.options.get("every") is not None and not listed(at):
        return study.reports(case, None)
    return study.last_or(case, at)


def own_axes(subject: Subject, reports: runtime.Schedule) -> tuple[dict[str, int], dict[str, object]]:
    """The sizes and coordinates of the time, if there are several, and of the output's cells."""
    model, times = subject.output.model, reports.times
    if clash := next((dim for dim in subject.dims if dim in ("parameter", "value", "output", "time")), None):
        hint = "rename the dimension, or ask about one cell"
        raise error("E0930", f"results have a column `{clash}` of their own", hint=hint)
    sizes = {"time": len(times)} if len(times) > 1 else {}
    coords = {"time": times if sizes else times[0], **dimension_coords(model, subject.dims)}
    return sizes | dict(zip(subject.dims, model.shape(subject.dims), strict=True)), coords


def check_room(values: int) -> None:
    if 8 * values > MOST_BYTES / 4:
        hint = "ask for fewer samples, times or parameters, or for one cell of the output"
        raise error("E0931", f"the results would take {32 * values / 2**30:,.0f} GB of memory", hint=hint)


def _of_case(
    study: Study,
    case: runtime.Case,
    subject: Subject,
    at: Time | Sequence[Time] | None,
    asked: list[Input] | None,
    trouble: runtime.Trouble,
) -> xarray.Dataset:
    name, reports, batch = subject.output.name, reports_of(study, case, at), batch_sizes(study)
    chosen, notes = differentiable(case, name, asked)
    sizes, coords = own_axes(subject, reports)
    wrt = {one.cells: one.shape for one in chosen}
    scales = np.concatenate([np.full(one.shape, one.scale).ravel() for one in chosen])
    check_room(study.batch.count * len(scales) * int(np.prod(list(sizes.values()))))
    job = runtime.Job(case, [name], reports, list(wrt), partial(runtime.Gradients.of_output, of=name, wrt=wrt))
    found = runtime.collect(runtime.run_batch(job, study.batch, trouble), study.batch.count)

    result, values, slopes = subject.picked(found[name], 2), found["#inputs"], subject.picked(found["#gradient"], 2, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        elasticity = slopes * np.expand_dims(values, tuple(range(1, result.ndim)))
        elasticity /= np.where(result == 0, np.nan, result)[..., None]
    elasticity += 0.0  # no negative zero
    values /= scales
    slopes *= scales
    if not result.all():
        notes.append(f"Where {subject.text} is 0 it has no elasticity.")
    heading = f"Gradients of {subject.text} {moment(case.model, reports.times)}"
    heading += f", where it is {result.item():.6g}" if result.size == len(study.cases) == 1 else ""
    notes.insert(0, f"{heading}. An elasticity is its change in % for 1% more of a parameter.")

    dims = batch | sizes
    variables = {
        "value": ((*batch, "parameter"), values.reshape(*batch.values(), -1)),
        "gradient": ((*dims, "parameter"), slopes.reshape(*dims.values(), -1)),
        "elasticity": ((*dims, "parameter"), elasticity.reshape(*dims.values(), -1)),
        "output": (tuple(dims), result.reshape(tuple(dims.values()))),
    }
    coords = {key: value for key, value in sample_coords(study).items() if key not in variables} | coords
    coords["parameter"] = np.array([cell for one in chosen for cell in one.cell_names()], object)
    return xarray.Dataset(variables, coords, {"of": subject.text, "method": "local", "notes": as_notes(notes)})


def differentiable(case: runtime.Case, of: str, asked: list[Input] | None) -> tuple[list[Input], list[str]]:
    """The inputs that have a gradient, by default of all parameters; and notes on what is shown and what is not."""
    model = case.model
    if asked:
        inputs = [one for one in asked if case.has(one.cells)]
    else:
        given = (p for p in model.parameters.values() if case.hold or not isinstance(p.value, checked.Unknown))
        inputs = [Input.named([model], name) for name in dict.fromkeys(p.public for p in given)]
    doubts = doubts_about(case, of, inputs)
    notes = [*about_unknowns(case), *doubts.notes]
    if not (chosen := [one for one in inputs if one.cells not in doubts.absent]):
        hint = " ".join(doubts.notes) or "name a parameter or an initial value with `--wrt`"
        raise error("E0932", f"nothing that is varied in the scenario `{model.scenario}` has a gradient", hint=hint)
    for line in doubts.notes if asked and doubts.absent else ():
        if line.startswith("No gradient"):
            warn("W1207", line.rstrip("."), hint="compare values with `--sweep`, or use `--method sobol`")
    return chosen, notes


class Doubts(NamedTuple):
    absent: Mapping[Cells, str]  # the inputs without a gradient, each with the reason
    partial: Mapping[Cells, str]  # those whose gradient misses a part of their effect
    notes: list[str]


def doubts_about(case: runtime.Case, of: str, inputs: Sequence[Input]) -> Doubts:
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
    notes = [
        f"{heading} {some(one.text for one in inputs if reasons.get(one.cells) == reason)} ({reason})."
        for heading, reasons in (("No gradient for", absent), ("The gradient misses any jump due to", misleading))
        for reason in dict.fromkeys(reasons.values())
    ]
    if jumps.thresholds:
        notes.append("The model compares its state with a threshold: gradients miss any jump when the outcome changes.")
    return Doubts(absent, misleading, notes)


def about_unknowns(case: runtime.Case) -> list[str]:
    declared = (*case.model.parameters.values(), *case.model.variables.values())
    if not any(isinstance(one.value, checked.Unknown) for one in declared):
        return []
    if case.hold:
        return ["The unknowns are held at the file's values; without --hold they are solved again."]
    return ["The unknowns are solved again as each parameter changes; --hold keeps them at the file's values."]
