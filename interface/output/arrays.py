"""Results as arrays with named dimensions: what a Dataset holds, without the second that it takes to import xarray."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from xarray import Dataset


class NamedArray(NamedTuple):
    """Values with a name for each axis, like an `xarray.Variable`."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any] = {}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, by name."""
        return dict(zip(self.dims, self.values.shape, strict=True))

    def picked(self, index: Mapping[str, Any]) -> NamedArray:
        """Index by position along named dimensions. A number drops its dimension; only one index may be an array."""
        dims = tuple(dim for dim in self.dims if not isinstance(index.get(dim), int))
        return NamedArray(dims, self.values[(*(index.get(dim, slice(None)) for dim in self.dims), ...)], self.attrs)

    def spread(self, sizes: Mapping[str, int]) -> NDArray[Any]:
        """Broadcast the values to exactly these dimensions, without copying."""
        values = self.values.transpose([self.dims.index(dim) for dim in sizes if dim in self.dims])
        values = values.reshape([size if dim in self.dims else 1 for dim, size in sizes.items()])
        return np.broadcast_to(values, tuple(sizes.values()))


class Arrays:
    """Named arrays with coordinates and attributes: a light stand-in for an `xarray.Dataset`.

    It is made as a Dataset is: from `(dims, values)`, or `(dims, values, attrs)`, or a coordinate's bare values.
    """

    def __init__(self, data: Mapping[Any, Any], coords: Mapping[Any, Any], attrs: Mapping[Any, Any] = {}) -> None:
        self.data, self.coords = ({name: _array(name, one) for name, one in each.items()} for each in (data, coords))
        self.attrs = dict(attrs)

    @classmethod
    def of(cls, results: Arrays | Dataset) -> Arrays:
        """Convert a Dataset, or pass on what is converted already."""
        if isinstance(results, Arrays):
            return results
        every = {name: (one.dims, one.values, one.attrs) for name, one in results.variables.items()}
        data, coords = ({name: every[name] for name in names} for names in (results.data_vars, results.coords))
        return cls(data, coords, results.attrs)

    def dataset(self) -> Dataset:
        """Convert to an `xarray.Dataset`."""
        import xarray

        data, coords = ({name: tuple(one) for name, one in each.items()} for each in (self.data, self.coords))
        return xarray.Dataset(data, coords, self.attrs)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, by name."""
        return {dim: size for one in (*self.data.values(), *self.coords.values()) for dim, size in one.sizes.items()}

    def __getitem__(self, name: str) -> NamedArray:
        """Give a variable or a coordinate. A dimension without a coordinate counts from 0."""
        return self.data.get(name) or self.coords.get(name) or NamedArray((name,), np.arange(self.sizes[name]))

    def picked(self, **index: Any) -> Arrays:
        """Index every array by position along named dimensions, as `Dataset.isel` does."""
        data, coords = ({name: one.picked(index) for name, one in each.items()} for each in (self.data, self.coords))
        return Arrays(data, coords, self.attrs)

    def with_attrs(self, **attrs: Any) -> Arrays:
        """Give the same arrays with more attributes."""
        return Arrays(self.data, self.coords, self.attrs | attrs)


def _array(name: str, given: Any) -> NamedArray:
    if not isinstance(given, tuple):
        given = (name,) * np.ndim(given), given
    dims, values, *attrs = given
    return NamedArray((dims,) if isinstance(dims, str) else tuple(dims), np.asarray(values), *attrs)
