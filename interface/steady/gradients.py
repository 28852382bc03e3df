"""R0, and the value of an output at rest, as the target of a batch or of `sensitivity`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray

from schisto import runtime
from schisto.dsl import ModelError, error, warn

from ..api.datasets import dimension_coords, over_scenarios, sample_coords
from ..api.gradients import differentiable, ranked
from ..api.options import Wrt
from ..api.outputs import Output, find_outputs
from ..api.ranges import read_wrt
from ..api.study import Study
from ..api.targets import Input
from .equilibria import resting_outputs

if TYPE_CHECKING:
    from schisto.dsl import Floats


def is_at_rest(study: Study, of: str, at: object) -> bool:
    """Whether `of` and `at` name one of the two targets here. A declared `r0` hides the built-in one."""
    at = at[0] if isinstance(at, list | tuple) and len(at) == 1 else at
    return (isinstance(at, str) and at.strip() == "rest") or _is_r0(study.cases[0], of)


def _is_r0(case: runtime.Case, of: str) -> bool:
    return of in ("r0", "R0") and case.model.declared(of) is None


def rest_values(study: Study, of: str) -> xarray.Dataset:
    """`value`, along `sample` and the output's dimensions. It is NaN where a sample has none."""
    parts = []
    for case in study.cases:
        output, found = _target(case, of), _each_sample(study, case, of, [])
        dims = (*_sizes(study), *output.dims)
        values = output.arranged(np.array([one.value for one in found]), 1)
        coords = {**dimension_coords(case.model, output.dims), **sample_coords(study)}
        parts.append(xarray.Dataset({"value": (dims, values if study.varied else values[0])}, coords))
    return over_scenarios(study, parts, of=of)


def rest_gradients(study: Study, of: str, wrt: Wrt | None) -> xarray.Dataset:
    """The same Dataset as for an output at a time."""
    asked = [varied.input for varied in read_wrt(study.cases, wrt)] if wrt else None
    parts = [_of_case(study, case, of, asked) for case in study.cases]
    notes = "\n".join(dict.fromkeys(note for part in parts for note in part.attrs["notes"].splitlines()))
    return ranked(over_scenarios(study, parts, of=of, at="rest", wrt=wrt)).assign_attrs(notes=notes)


def _sizes(study: Study) -> dict[str, int]:
    return {"sample": study.batch.samples.count} if study.varied else {}


def _target(case: runtime.Case, of: str) -> Output:
    if _is_r0(case, of):
        return Output(case.model, "r0")
    return find_outputs([case.model], resting_outputs(case.model, of))[0].popitem()[1]


def _each_sample(study: Study, case: runtime.Case, of: str, wrt: Sequence[Input]) -> list[runtime.Slopes]:
    name, batch = None if _is_r0(case, of) else _target(case, of).name, replace(study.batch, runs=1)
    found: list[runtime.Slopes | ModelError] = []
    with runtime.progress(case.model.scenario, batch.count) as advance:
        for sample, solved in runtime.solved_samples(case, batch):
            try:
                if isinstance(solved, ModelError):
                    raise solved
                found.append(runtime.slopes_at_rest(sample, solved, name, [one.cells for one in wrt]))
            except ModelError as failure:
                found.append(failure)
            advance(1)
    failures = [one for one in found if isinstance(one, ModelError)]
    if len(failures) == len(found):
        raise failures[0]
    if failures:
        first = failures[0].diagnostics[0]
        count = f"{len(failures):,} of {len(found):,} samples failed, and their results are NaN"
        warn("W1012", f"{count}. The first: {first.message}", first.span, first.hint)
    like = next(one for one in found if not isinstance(one, ModelError))
    blank = runtime.Slopes(like.value * np.nan, like.slopes * np.nan, like.inputs * np.nan, {})
    return [blank if isinstance(one, ModelError) else one for one in found]


def _of_case(study: Study, case: runtime.Case, of: str, asked: list[Input] | None) -> xarray.Dataset:
    output, (chosen, notes) = _target(case, of), differentiable(case, asked)
    found = _each_sample(study, case, of, chosen)
    reasons = {cells: reason for one in found for cells, reason in one.left_out.items()}
    for reason in dict.fromkeys(reasons.values()):
        notes.append(
            f"Left out: {', '.join(one.text for one in chosen if reasons.get(one.cells) == reason)} ({reason})."
        )
    notes += [found[0].note] if found[0].note and not study.varied else []
    kept = np.concatenate([np.full(one.shape, one.cells not in reasons).ravel() for one in chosen])
    if not kept.any():
        raise error("E0932", "nothing here has a gradient", hint=" ".join(notes))
    scales = np.concatenate([np.full(one.shape, one.scale).ravel() for one in chosen])
    result = output.arranged(np.array([one.value for one in found]), 1)
    slopes = output.arranged(np.array([one.slopes for one in found]), 1, 1) * scales
    values = np.array([one.inputs for one in found]) / scales
    relative = np.expand_dims(values, tuple(range(1, result.ndim))) / np.where(result == 0, np.nan, result)[..., None]

    def variable(dims: tuple[str, ...], array: Floats) -> tuple[tuple[str, ...], Floats]:
        return (*_sizes(study), *dims), array if study.varied else array[0]

    variables = {
        "value": variable(("parameter",), values),
        "gradient": variable((*output.dims, "parameter"), slopes + 0.0),
        "elasticity": variable((*output.dims, "parameter"), slopes * relative + 0.0),
        "output": variable(output.dims, result),
    }
    coords = {
        "parameter": np.array([name for one in chosen for name in one.cell_names()], object),
        **dimension_coords(case.model, output.dims),
        **sample_coords(study),
    }
    return xarray.Dataset(variables, coords, {"of": output.name, "notes": "\n".join(notes)}).isel(parameter=kept)
