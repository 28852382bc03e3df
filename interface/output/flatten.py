"""From a run's arrays to rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from schisto.dsl import cell_name

from .arrays import Arrays, NamedArray
from .table import Column, Table

if TYPE_CHECKING:
    from xarray import Dataset

Chunk: TypeAlias = "Table | Arrays | Dataset"
Result: TypeAlias = "Chunk | Iterable[Chunk]"

_LEADING = ("scenario", "sample", "run", "statistic", "time")
_BLOCK_ROWS = 2**17


def table_of(results: Arrays | Dataset) -> Table:
    """Flatten results to a row for each scenario, sample, run, time and cell. Outputs of like shape share rows."""
    arrays = Arrays.of(results)
    leading = {dim: arrays.sizes[dim] for dim in _LEADING if dim in arrays.sizes}
    groups = _groups(arrays)
    ends = np.cumsum([0, *(math.prod(sizes.values()) for sizes, _ in groups)]).tolist()
    shape = (*leading.values(), ends[-1])  # the rows of all groups lie side by side along the last axis

    def repeated(variable: NamedArray) -> NDArray[Any]:
        return np.broadcast_to(_spread(variable, leading)[..., None], shape).reshape(-1)

    def placed(variables: Mapping[int, NamedArray]) -> NDArray[Any]:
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
        if dim in leading or dim in arrays.coords:
            columns[dim] = repeated(arrays[dim])
        if dim == "sample":
            columns |= {name: repeated(variable) for name, variable in _varied(arrays)}
    for dim in dict.fromkeys(dim for sizes, _ in groups for dim in sizes):
        columns[dim] = placed({g: arrays[dim] for g, (sizes, _) in enumerate(groups) if dim in sizes})
    group_of = {name: group for group, (_, names) in enumerate(groups) for name in names}
    for name in arrays.data:
        columns[name] = placed({group_of[name]: arrays[name]})
    return Table(columns, provenance=arrays.attrs)


def provenance_of(result: Chunk) -> Mapping[str, str]:
    """Give what a result records of its origin, as text."""
    return (result if isinstance(result, Table) else Table({}, provenance=result.attrs)).provenance


def _groups(arrays: Arrays) -> list[tuple[dict[str, int], list[str]]]:
    """Group the outputs by the dimensions that they have of their own: the sizes of those, and the outputs' names."""
    groups: dict[frozenset[str], tuple[dict[str, int], list[str]]] = {}
    for name in arrays.data:
        sizes = {dim: size for dim, size in arrays[name].sizes.items() if dim not in _LEADING}
        groups.setdefault(frozenset(sizes), (sizes, []))[1].append(name)
    return list(groups.values()) or [({}, [])]


def _varied(arrays: Arrays) -> Iterator[tuple[str, NamedArray]]:
    """Yield the parameters that differ between samples. One with dimensions gives a column for each of its cells."""
    for name in arrays.coords:
        variable = arrays[name]
        if name not in _LEADING and "sample" in variable.dims:
            dims = [dim for dim in variable.dims if dim not in _LEADING]
            for cell in product(*(enumerate(arrays[dim].values.tolist()) for dim in dims)):
                labels = ((dim, label) for dim, (_, label) in zip(dims, cell, strict=True))
                positions = {dim: position for dim, (position, _) in zip(dims, cell, strict=True)}
                yield cell_name(name, labels), variable.picked(positions)


def _spread(variable: NamedArray, sizes: Mapping[str, int]) -> NDArray[Any]:
    """Broadcast a variable, with text as objects: a row then costs a pointer, however long the label."""
    is_text = variable.values.dtype.kind in "UT"
    return (variable._replace(values=variable.values.astype(object)) if is_text else variable).spread(sizes)


def chunks_of(result: Result) -> Iterator[Chunk]:
    """Iterate over the chunks of a result. One that came whole is its only chunk."""
    if isinstance(result, Table | Arrays) or hasattr(result, "data_vars"):
        return iter([result])  # type: ignore[list-item]  # xarray is not imported just to test for a Dataset
    return iter(result)


def tables_of(result: Result) -> Iterator[Table]:
    """Yield the rows of a result as tables with the same columns: at least one, and none larger than it need be."""
    names = None
    for chunk in chunks_of(result):
        for table in [chunk] if isinstance(chunk, Table) else map(table_of, _blocks(Arrays.of(chunk))):
            names = names or list(table.columns)
            if list(table.columns) != names:
                raise ValueError(f"the chunks of a result differ in their columns: {names}, {list(table.columns)}")
            yield table
    if names is None:
        yield Table({})


def _blocks(arrays: Arrays) -> Iterator[Arrays]:
    """Split results along their leading dimensions, into parts of at most about `_BLOCK_ROWS` rows."""
    splittable = [dim for dim in _LEADING if arrays.sizes.get(dim, 1) != 1]
    cells = sum(math.prod(sizes.values()) for sizes, _ in _groups(arrays))
    rows = cells * math.prod(arrays.sizes[dim] for dim in splittable)
    if rows <= _BLOCK_ROWS or not splittable:
        yield arrays
        return
    dim, size = splittable[0], arrays.sizes[splittable[0]]
    labelled = Arrays(arrays.data, {**arrays.coords, dim: arrays[dim]}, arrays.attrs)
    step = max(1, _BLOCK_ROWS * size // rows)
    for start in range(0, size, step):
        yield from _blocks(labelled.picked(**{dim: slice(start, start + step)}))
