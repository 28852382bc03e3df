"""Results as arrays with named dimensions, for one scenario and for several."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from schisto.dsl import Dims, Floats, Model, error

from ..output import Arrays, NamedArray
from .outputs import Output
from .study import Study

if TYPE_CHECKING:
    import xarray


def batch_sizes(study: Study) -> dict[str, int]:
    """Give the sizes of the dimensions `sample` and `run`, or of those of them that a study's results have."""
    sizes = {"sample": study.batch.samples.count} if study.has_samples else {}
    return sizes | ({"run": study.batch.runs} if study.options.get("runs") is not None else {})


def sample_coords(study: Study, chosen: slice = slice(None)) -> dict[str, Any]:
    """Make the coordinates of some samples: their numbers, their labels and the values that they vary."""
    samples = study.batch.samples
    if not study.has_samples:
        return {}
    numbers, values = np.arange(*chosen.indices(samples.count)), samples(chosen)
    coords: dict[str, Any] = {"sample": numbers}
    for name, texts in study.labels.items():
        coords[name] = "sample", np.array(texts, object)[numbers // (samples.count // len(texts))]
    for one in study.varied:
        dims = one.target.dims
        as_given = one.cells in samples.given and not one.target.is_label
        shown = samples.given[one.cells][chosen] if as_given else one.in_own_unit(values[one.cells])
        coords[one.text] = ("sample", *dims), shown, {"units": one.target.unit.text}
        coords |= dimension_coords(one.model, dims)
    return coords


def dimension_coords(model: Model, dims: Iterable[str]) -> dict[str, Any]:
    """Give the coordinates of some of a model's dimensions."""
    return {dim: np.array(model.dims[dim].coordinates) for dim in dims}


def arrays_of(
    outputs: Mapping[str, Output], values: Mapping[str, Floats], leading: Dims, coords: Mapping[str, Any]
) -> Arrays:
    """Label compiled outputs, whose `values` have the `leading` axes and then their own in the compiled order."""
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
    return Arrays(variables, coords)


def joined(study: Study, parts: Sequence[Arrays], **options: object) -> Arrays:
    """Join the results of each scenario as `over_scenarios` does, but without xarray unless they must be aligned."""
    first, names = parts[0], np.array([model.scenario for model in study.models], object)
    if not are_alike(parts):
        return Arrays.of(over_scenarios(study, [part.dataset() for part in parts], **options))
    attrs = first.attrs | study.provenance(**options)
    if not study.several:
        return Arrays(first.data, {**first.coords, "scenario": names[0]}, attrs)
    data = {
        name: NamedArray(("scenario", *one.dims), np.stack([part.data[name].values for part in parts]), one.attrs)
        for name, one in first.data.items()
    }
    others = {name: one for name, one in first.coords.items() if name != "scenario"}
    return Arrays(data, {"scenario": names, **others}, attrs)


def are_alike(parts: Sequence[Arrays]) -> bool:
    """Tell whether results differ in nothing but the values of their variables."""

    def layout(part: Arrays) -> list[object]:
        return [(name, one.dims, one.values.shape, one.values.dtype) for name, one in (part.data | part.coords).items()]

    first, *others = parts
    return all(
        layout(part) == layout(first)
        and all(np.array_equal(one.values, first[name].values) for name, one in part.coords.items())
        for part in others
    )


def over_scenarios(study: Study, parts: Sequence[xarray.Dataset], **options: object) -> xarray.Dataset:
    """Join a Dataset for each scenario into one, with provenance. A time or a cell that one lacks is NaN."""
    import xarray

    names = np.array([model.scenario for model in study.models], object)
    if study.several:
        parts = [part.expand_dims(scenario=names[i : i + 1]) for i, part in enumerate(parts)]
        whole = xarray.concat(parts, "scenario", "all", "minimal", "override", join="outer", combine_attrs="override")
    else:
        whole = parts[0].assign_coords(scenario=names[0])
    whole.attrs = {**parts[0].attrs, **study.provenance(**options)}
    return whole
