"""Local sensitivity: gradients and elasticities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray

from schisto import compiler, runtime
from schisto.dsl import Floats, Model, error, terms
from schisto.dsl import model as checked

from .datasets import batch_sizes, dimension_coords, over_scenarios, sample_coords
from .options import Time, Wrt
from .outputs import Output, find_outputs
from .ranges import read_wrt
from .study import Study
from .targets import Input


def gradients(study: Study, of: str, at: Time | Sequence[Time] | None, wrt: Wrt | None) -> xarray.Dataset:
    trouble = runtime.Trouble()
    asked = [varied.input for varied in read_wrt(study.cases, wrt)] if wrt else None
    outputs = [find_outputs([model], of)[0] for model in study.models]
    parts = [
        _of_case(study, case, *found.values(), at, asked, trouble)
        for case, found in zip(study.cases, outputs, strict=True)
    ]
    trouble.report()
    notes = "\n".join(dict.fromkeys(note for part in parts for note in part.attrs["notes"].splitlines()))
    return ranked(over_scenarios(study, parts, of=of, at=at, wrt=wrt)).assign_attrs(notes=notes)


def ranked(results: xarray.Dataset) -> xarray.Dataset:
    """The largest elasticities first, and among equal ones the largest gradients."""

    def size(name: str) -> Floats:
        values = np.abs(results[name].transpose("parameter", ...).values).reshape(results.sizes["parameter"], -1)
        return np.asarray(np.fmax.reduce(values, axis=1, initial=0.0))

    return results.isel(parameter=np.lexsort((-size("gradient"), -size("elasticity"))))


def _of_case(
    study: Study,
    case: runtime.Case,
    output: Output,
    at: Time | Sequence[Time] | None,
    asked: list[Input] | None,
    trouble: runtime.Trouble,
) -> xarray.Dataset:
    model, reports = case.model, study.last_or(case, at)
    chosen, notes = differentiable(case, asked)
    wrt = {one.cells: one.shape for one in chosen}
    make = partial(runtime.Gradients.of_output, of=output.name, wrt=wrt)
    job = runtime.Job(case, [output.name], reports, list(wrt), make)
    found = runtime.collect(runtime.run_batch(job, study.batch, trouble), study.batch.count)
    scales = np.concatenate([np.full(one.shape, one.scale).ravel() for one in chosen])
    result, values = output.arranged(found[output.name], 2), found["#inputs"] / scales
    slopes = output.arranged(found["#gradient"], 2, 1) * scales
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = (
            np.expand_dims(values, tuple(range(1, result.ndim))) / np.where(result == 0, np.nan, result)[..., None]
        )

    sizes, times = batch_sizes(study), {"time": len(reports.times)} if len(reports.times) > 1 else {}
    dims = {**sizes, **times, **dict(zip(output.dims, model.shape(output.dims), strict=True))}
    variables = {
        "value": ((*sizes, "parameter"), values.reshape(*sizes.values(), -1)),
        "gradient": ((*dims, "parameter"), slopes.reshape(*dims.values(), -1)),
        "elasticity": ((*dims, "parameter"), (slopes * relative + 0.0).reshape(*dims.values(), -1)),
        "output": (tuple(dims), result.reshape(tuple(dims.values()))),
    }
    coords = {
        "parameter": np.array([name for one in chosen for name in one.cell_names()], object),
        "time": reports.times if times else reports.times[0],
        **dimension_coords(model, output.dims),
        **sample_coords(study),
    }
    return xarray.Dataset(variables, coords, {"of": output.name, "notes": "\n".join(notes)})


def differentiable(case: runtime.Case, asked: list[Input] | None) -> tuple[list[Input], list[str]]:
    """The inputs that have a gradient, by default of all parameters; and notes on what is shown and what is not."""
    model, notes = case.model, []
    unknown = [
        name
        for name, one in (*model.parameters.items(), *model.variables.items())
        if isinstance(one.value, checked.Unknown)
    ]
    if unknown and case.hold:
        notes.append("The unknowns are held at the file's values; without --hold they are solved again.")
    elif unknown:
        notes.append("The unknowns are solved again as each parameter changes; --hold keeps them at the file's values.")
    names = dict.fromkeys(p.public for p in model.parameters.values() if case.hold or p.name not in unknown)
    inputs = [one for one in asked if case.has(one.cells)] if asked else [Input.named([model], name) for name in names]
    discrete = _discrete(model)
    reasons = {one.cells: discrete[one.cells[0]] for one in inputs if one.cells[0] in discrete}
    reasons |= runtime.without_gradient(case, [one.cells for one in inputs if one.cells not in reasons])
    for reason in dict.fromkeys(reasons.values()):
        left_out = ", ".join(one.text for one in inputs if reasons.get(one.cells) == reason)
        notes.append(f"Left out: {left_out} ({reason}).")
    if not (chosen := [one for one in inputs if one.cells not in reasons]):
        raise error(
            "E0932", "nothing here has a gradient", hint=" ".join(notes) or "name an initial value with `--wrt`"
        )
    return chosen, notes


def _discrete(model: Model) -> dict[str, str]:
    """The parameters whose effect comes in jumps, each with the reason."""
    found = dict.fromkeys(
        compiler.shaping_parameters(model, "stages", "dwell"), "it sets a whole number of stages or steps"
    )
    picks = (pick for part in compiler.parts(model) for pick in getattr(part, "picks", ()))
    keys = {pick.position.name for pick in picks if isinstance(pick.position, terms.Name)} & set(model.parameters)
    found |= dict.fromkeys(keys, "it is an index")
    return found | {p.public: "it is a label" for p in model.parameters.values() if p.is_label}
