"""From a run's Dataset to rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from schisto.dsl import cell_name

from .table import Column, Table

if TYPE_CHECKING:
    from xarray import Dataset, Variable

Result: TypeAlias = "Table | Dataset | Iterable[Table | Dataset]"

_LEADING = ("scenario", "sample", "run", "statistic", "time")
_BLOCK_ROWS = 2**17


def table_of(dataset: Dataset) -> Table:
    """One row for each scenario, sample, run, time and cell. Outputs with the same dimensions share rows."""
    leading = {dim: dataset.sizes[dim] for dim in _LEADING if dim in dataset.dims}
    groups = _groups(dataset)
    ends = np.cumsum([0, *(math.prod(sizes.values()) for sizes, _ in groups)]).tolist()
    shape = (*leading.values(), ends[-1])  # the rows of all groups lie side by side along the last axis

    def repeated(variable: Variable) -> NDArray[Any]:
        return np.broadcast_to(_spread(variable, leading)[..., None], shape).reshape(-1)

    def placed(variables: Mapping[int, Variable]) -> NDArray[Any]:
        """A column that has a value only in the rows of some groups."""
        parts = {group: _spread(variable, leading | groups[group][0]) for group, variable in variables.items()}
        if len(groups) == 1:
            return parts[0].reshape(-1)
        dtype = next(iter(parts.values())).dtype
        values, empty = np.full(shape, "" if dtype.kind == "O" else 0, dtype), np.ones(shape, bool)
        for group, part in parts.items():
            start, end = ends[group : group + 2]
            values[..., start:end], empty[..., start:end] = part.reshape((*shape[:-1], end - start)), False
        return np.ma.MaskedArray(values.reshape(-1), empty.reshape(-1))

    columns: dict[str, Column] = {}
    for dim in _LEADING:
        if dim in leading or dim in dataset.coords:
            columns[dim] = repeated(dataset[dim].variable)
        if dim == "sample":
            columns |= {name: repeated(variable) for name, variable in _varied(dataset)}
    for dim in dict.fromkeys(dim for sizes, _ in groups for dim in sizes):
        columns[dim] = placed({g: dataset[dim].variable for g, (sizes, _) in enumerate(groups) if dim in sizes})
    group_of = {name: group for group, (_, names) in enumerate(groups) for name in names}
    for name in map(str, dataset.data_vars):
        columns[name] = placed({group_of[name]: dataset.variables[name]})
    return Table(columns, provenance=dataset.attrs)


def provenance_of(result: Table | Dataset) -> Mapping[str, str]:
    return (result if isinstance(result, Table) else Table({}, provenance=result.attrs)).provenance


def _groups(dataset: Dataset) -> list[tuple[dict[str, int], list[str]]]:
    """For each set of dimensions that outputs have of their own: their sizes, and those outputs."""
    groups: dict[frozenset[str], tuple[dict[str, int], list[str]]] = {}
    for name in dataset.data_vars:
        sizes = {str(dim): size for dim, size in dataset.variables[name].sizes.items() if dim not in _LEADING}
        groups.setdefault(frozenset(sizes), (sizes, []))[1].append(str(name))
    return list(groups.values()) or [({}, [])]


def _varied(dataset: Dataset) -> Iterator[tuple[str, Variable]]:
    """The parameters that differ between samples. One with dimensions gives a column for each of its cells."""
    for name in dataset.coords:
        variable = dataset.variables[name]
        if name not in _LEADING and "sample" in variable.dims:
            dims = [str(dim) for dim in variable.dims if dim not in _LEADING]
            for cell in product(*(enumerate(dataset[dim].values.tolist()) for dim in dims)):
                labels = ((dim, label) for dim, (_, label) in zip(dims, cell, strict=True))
                positions = {dim: position for dim, (position, _) in zip(dims, cell, strict=True)}
                yield cell_name(str(name), labels), variable.isel(positions)


def _spread(variable: Variable, sizes: Mapping[str, int]) -> NDArray[Any]:
    """The values along exactly these dimensions, without copying."""
    values = np.asarray(variable.values)
    if values.dtype.kind in "UT":
        values = values.astype(object)  # a row then costs a pointer, however long the label
    values = values.transpose([variable.dims.index(dim) for dim in sizes if dim in variable.dims])
    values = values.reshape([size if dim in variable.dims else 1 for dim, size in sizes.items()])
    return np.broadcast_to(values, tuple(sizes.values()))


def chunks_of(result: Result) -> Iterator[Table | Dataset]:
    if isinstance(result, Table) or hasattr(result, "data_vars"):
        return iter([result])  # type: ignore[list-item]  # xarray is not imported just to test for a Dataset
    return iter(result)


def tables_of(result: Result) -> Iterator[Table]:
    """The rows of a result as tables with the same columns: at least one, and none made larger than it need be."""
    names = None
    for chunk in chunks_of(result):
        for table in [chunk] if isinstance(chunk, Table) else map(table_of, _blocks(chunk)):
            names = names or list(table.columns)
            if list(table.columns) != names:
                raise ValueError(f"the chunks of a result differ in their columns: {names}, {list(table.columns)}")
            yield table
    if names is None:
        yield Table({})


def _blocks(dataset: Dataset) -> Iterator[Dataset]:
    splittable = [dim for dim in _LEADING if dataset.sizes.get(dim, 1) != 1]
    cells = sum(math.prod(sizes.values()) for sizes, _ in _groups(dataset))
    rows = cells * math.prod(dataset.sizes[dim] for dim in splittable)
    if rows <= _BLOCK_ROWS or not splittable:
        yield dataset
        return
    dim, size = splittable[0], dataset.sizes[splittable[0]]
    labelled = dataset if dim in dataset.coords else dataset.assign_coords({dim: np.arange(size)})
    step = max(1, _BLOCK_ROWS * size // rows)
    for start in range(0, size, step):
        yield from _blocks(labelled.isel({dim: slice(start, start + step)}))
