"""Results as netCDF-4, which keeps a Dataset's dimensions. Chunks are placed by their labels as they come."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from schisto.dsl import need_extra

from .arrays import Arrays
from .flatten import Chunk
from .table import FORMAT_VERSION, Table, as_text

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_GROWING = ("scenario", "sample", "run", "row")
_VALUES_IN_A_BLOCK = 2**16


def write_netcdf(chunks: Iterator[Chunk], path: Path) -> None:
    """Write the chunks of a result to one netCDF file, which grows along `scenario`, `sample`, `run` or `row`."""
    datasets = _datasets(chunks)
    first = next(datasets)
    second = next(datasets, None)
    axes = {dim: _GrowingAxis() for dim in _GROWING if dim in first.dims and second is not None}
    with need_extra("h5netcdf", "files").File(path, "w") as file:
        file.dimensions = {str(dim): None if dim in axes else size for dim, size in first.sizes.items()}
        file.attrs.update(_attributes({**first.attrs, "format_version": FORMAT_VERSION}))
        variables = {name: _create(file, str(name), first, bool(axes)) for name in first.variables}
        corners = set()
        for dataset in chain([first] if second is None else [first, second], datasets):
            places = {dim: axis.place(dataset[dim].values) for dim, axis in axes.items()}
            if (corner := tuple((place.start, place.stop) for place in places.values())) in corners:
                raise ValueError("chunks must differ in their labels along a dimension `scenario`, `sample` or `run`")
            corners.add(corner)
            for dim, axis in axes.items():
                file.resize_dimension(dim, axis.size)
            for name, stored in variables.items():
                variable = dataset.variables[name].transpose(*first.variables[name].dims)
                if variable.size:
                    stored[tuple(places.get(str(dim), slice(None)) for dim in variable.dims)] = _storable(variable)


class _GrowingAxis:
    """A dimension of the file that grows as chunks come."""

    def __init__(self) -> None:
        self._starts: dict[Any, int] = {}  # of each stretch, by its first label: all labels would take too much room
        self.size = 0

    def place(self, labels: NDArray[Any]) -> slice:
        """Give the positions of a chunk's labels: where they were seen before, or else at the end."""
        start = self._starts.setdefault(tuple(labels[:1].tolist()), self.size)
        self.size = max(self.size, start + len(labels))
        return slice(start, start + len(labels))


def _datasets(chunks: Iterator[Chunk]) -> Iterator[Dataset]:
    """Convert chunks to Datasets. A table becomes variables along `row`, with NaN or "" for an empty cell."""
    import xarray

    rows = 0
    for chunk in chain([next(chunks, Table({}))], chunks):
        if isinstance(chunk, Table):
            columns = {}
            for name, cells in chunk.cells().items():
                values, gap = (
                    (np.array(cells.as_text(), object), "") if cells.values.dtype == object else (cells.values, np.nan)
                )
                columns[name] = ("row", np.where(cells.empty, gap, values) if cells.empty.any() else values)
            rows += chunk.length
            yield xarray.Dataset(columns, {"row": np.arange(rows - chunk.length, rows)}, dict(chunk.provenance))
        else:
            yield chunk.dataset() if isinstance(chunk, Arrays) else chunk


def _create(file: Any, name: str, dataset: Dataset, grows: bool) -> Any:
    variable = dataset.variables[name]
    dtype, options = _storable(variable).dtype, dict[str, Any]()
    if dtype.kind == "f" and name not in dataset.dims:
        options["fillvalue"] = np.nan
    if grows and variable.ndim:
        block = [max(1, size) for size in variable.shape]
        for axis in range(len(block)):
            block[axis] = max(1, min(block[axis], _VALUES_IN_A_BLOCK // math.prod(block[axis + 1 :])))
        options["chunks"] = tuple(block)
    if dtype.kind == "O":
        dtype = need_extra("h5py", "files").string_dtype()
    # In the file, a slash would begin a group.
    stored = file.create_variable(name.replace("/", "∕"), tuple(map(str, variable.dims)), dtype, **options)
    stored.attrs.update(_attributes(variable.attrs))
    if variable.dtype.kind == "b":
        stored.attrs["dtype"] = "bool"
    if name in dataset.data_vars:
        labels = (str(other) for other in dataset[name].coords if other not in dataset.dims)
        if coordinates := " ".join(label.replace("/", "∕") for label in labels if " " not in label):
            stored.attrs["coordinates"] = coordinates
    return stored


def _storable(variable: Variable) -> NDArray[Any]:
    values = np.asarray(variable.values)
    if values.dtype.kind in "biuf":
        return values.astype("i1") if values.dtype.kind == "b" else values
    return values.astype(str).astype(object)


def _attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def fits(value: object) -> bool:
        return isinstance(value, float | np.number) or (type(value) is int and abs(value) < 2**63)

    return {str(key): value if fits(value) else as_text(value) for key, value in attributes.items()}
