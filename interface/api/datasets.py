"""Results as xarray Datasets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from schisto.dsl import Dims, Floats, Model, error

from .outputs import Output
from .study import Study


def batch_sizes(study: Study) -> dict[str, int]:
    """The dimensions that a batch's lanes fold into."""
    sizes = {"sample": study.batch.samples.count} if study.varied else {}
    return sizes | ({"run": study.batch.runs} if study.options.get("runs") is not None else {})


def sample_coords(study: Study, chosen: slice = slice(None)) -> dict[str, Any]:
    """The numbers of some samples, and the values of the parameters that they vary."""
    samples = study.batch.samples
    if not study.varied:
        return {}
    numbers, values = np.arange(*chosen.indices(samples.count)), samples(chosen)
    coords: dict[str, Any] = {"sample": numbers}
    for name, texts in study.labels.items():
        coords[name] = "sample", np.array(texts, object)[numbers // (samples.count // len(texts))]
    for one in study.varied:
        dims = one.target.dims
        as_given = one.cells in samples.given and not one.target.is_label
        shown = samples.given[one.cells][chosen] if as_given else one.shown(values[one.cells])
        coords[one.text] = ("sample", *dims), shown, {"units": one.target.unit.text}
        coords |= dimension_coords(one.model, dims)
    return coords


def dimension_coords(model: Model, dims: Iterable[str]) -> dict[str, Any]:
    return {dim: np.array(model.dims[dim].coordinates) for dim in dims}


def dataset_of(
    outputs: Mapping[str, Output], values: Mapping[str, Floats], leading: Dims, coords: Mapping[str, Any]
) -> xarray.Dataset:
    """`values` have the `leading` axes, then their own in the compiled order."""
    coords, variables = dict(coords), {}
    for name, output in outputs.items():
        if clash := next((own for own in (name, *output.dims) if own in (*leading, "scenario")), None):
            declared = output.model.declared(name) or output.model.time
            hint = "rename it, or choose the outputs with `--output`"
            raise error("E0930", f"results have a column `{clash}` of their own", declared.span, hint)
        about = {"long_name": output.description, "units": output.unit.text}
        shown = output.shown(values[name], len(leading))
        variables[name] = (*leading, *output.dims), shown, {key: text for key, text in about.items() if text}
        coords.pop(name, None)
        coords |= dimension_coords(output.model, output.dims)
    return xarray.Dataset(variables, coords)


def over_scenarios(study: Study, parts: Sequence[xarray.Dataset], **options: object) -> xarray.Dataset:
    """One Dataset from one for each case. Where a scenario lacks a time or an output, it is NaN."""
    names = np.array([model.scenario for model in study.models], object)
    if study.several:
        parts = [part.expand_dims(scenario=names[i : i + 1]) for i, part in enumerate(parts)]
        whole = xarray.concat(parts, "scenario", "all", "minimal", "override", join="outer", combine_attrs="override")
    else:
        whole = parts[0].assign_coords(scenario=names[0])
    whole.attrs = {**parts[0].attrs, **study.provenance(**options)}
    return whole
