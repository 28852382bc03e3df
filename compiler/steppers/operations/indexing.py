"""Arrays with named axes: broadcasting, indexing and its transpose.

Shifts, renamings and single cells become slices and pads, which are faster than gathers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims, rounding

from ...program.ir import GatherIndex
from ..inputs import Array


def align(value: Array, dims: Dims, wanted: Dims) -> Array:
    """Put an array's axes in the order of `wanted`, with length 1 along those that it lacks."""
    if dims == wanted:
        return value
    order = [dims.index(dim) for dim in wanted if dim in dims]
    if order != sorted(order):
        value = value.transpose([*order, len(dims)])
    return jnp.expand_dims(value, [axis for axis, dim in enumerate(wanted) if dim not in dims])


def spread(value: Array, shape: Sequence[int], lanes: int | None = None) -> Array:
    """Broadcast a value to `shape`, followed by an axis of lanes: by default, as many as it has."""
    return jnp.broadcast_to(value, (*shape, value.shape[-1] if lanes is None else lanes))


def take(
    value: Array,
    dims: Dims,
    indices: Sequence[GatherIndex],
    computed: Sequence[Array],
    wanted: Dims,
    sizes: Mapping[str, int],
) -> Array:
    """Index an array along named dimensions. A computed position that is out of range reads NaN."""
    positions = _positions(indices, computed, sizes)
    value = _take(value, dims, indices, positions, wanted, sizes)
    for outside in _outside(indices, positions, wanted):
        value = jnp.where(outside, jnp.nan, value)
    return value


def place(
    value: Array,
    dims: Dims,
    indices: Sequence[GatherIndex],
    computed: Sequence[Array],
    wanted: Dims,
    sizes: Mapping[str, int],
) -> Array:
    """Add values into an array over `wanted` at their positions, as the transpose of `take`.

    A lane is NaN if a computed position puts a value other than 0 out of range.
    """
    positions = _positions(indices, computed, sizes)
    lanes = max(array.shape[-1] for array in (value, *positions))
    value = spread(value, value.shape[:-1], lanes)
    whole = jax.ShapeDtypeStruct((*(sizes[dim] for dim in wanted), lanes), value.dtype)
    (placed,) = jax.linear_transpose(lambda x: _take(x, wanted, indices, positions, dims, sizes), whole)(value)
    for outside in _outside(indices, positions, dims):
        lost = (outside & (value != 0)).reshape(-1, lanes).any(0)
        placed = jnp.where(align(lost, (), wanted), jnp.nan, placed)
    return placed


def _positions(indices: Sequence[GatherIndex], computed: Sequence[Array], sizes: Mapping[str, int]) -> list[Array]:
    """Give each index's positions as integers, with -1 for a computed one that is not whole or not in range."""
    remaining = iter(computed)
    positions: list[Array] = []
    for index in indices:
        if index.positions is None:
            position = jax.lax.stop_gradient(next(remaining))
            whole = jnp.round(position)
            valid = (jnp.abs(position - whole) < rounding.OF_INDEX) & (whole >= 0) & (whole < sizes[index.dim])
            positions.append(jnp.where(valid, whole, -1).astype(jnp.int32))
        else:
            positions.append(np.frombuffer(index.positions, np.int32).reshape(*(sizes[dim] for dim in index.dims), 1))
    return positions


def _outside(indices: Sequence[GatherIndex], positions: list[Array], dims: Dims) -> list[Array]:
    pairs = zip(indices, positions, strict=True)
    return [align(position < 0, index.dims, dims) for index, position in pairs if index.positions is None]


def _take(
    value: Array,
    dims: Dims,
    indices: Sequence[GatherIndex],
    positions: list[Array],
    wanted: Dims,
    sizes: Mapping[str, int],
) -> Array:
    """Index an array linearly in `value`, reading 0 where a position is out of range."""
    # An indexed axis is renamed first, because its dimension may come back with a position.
    dims = tuple(f"{dim}'" if any(index.dim == dim for index in indices) else dim for dim in dims)
    for index, position in zip(indices, positions, strict=True):
        axis = dims.index(f"{index.dim}'")
        rest = dims[:axis] + dims[axis + 1 :]
        if index.positions is not None and _is_run(position) and not set(index.dims) & set(rest):
            value = _window(value, axis, position.ravel())
            value, dims = (
                (value, (*dims[:axis], *index.dims, *dims[axis + 1 :])) if index.dims else (value.squeeze(axis), rest)
            )
            continue
        joint = (*rest, *(dim for dim in index.dims if dim not in rest))
        value = _select(align(value, dims, (dims[axis], *joint)), align(position, index.dims, joint))
        dims = joint
    return spread(align(value, dims, wanted), [sizes[dim] for dim in wanted])


def _is_run(position: Array) -> bool:
    """Tell whether the positions count up by one. The compiler has made -1 of any below that."""
    flat = position.ravel()
    return position.ndim <= 2 and np.array_equal(flat, np.maximum(np.arange(len(flat)) + flat[-1] - len(flat) + 1, -1))


def _window(value: Array, axis: int, run: Array) -> Array:
    """Slice an axis at the consecutive positions `run`, with 0 for those beyond its ends."""
    stop = int(run[-1]) + 1
    start, size = stop - len(run), value.shape[axis]
    low, high = min(max(start, 0), size), min(max(stop, 0), size)
    before = min(len(run), max(0, -start))
    padding = [(0, 0, 0)] * value.ndim
    padding[axis] = before, len(run) - before - (high - low), 0
    inside = jax.lax.slice_in_dim(value, low, high, axis=axis)
    return inside if high - low == len(run) else jax.lax.pad(inside, np.zeros((), value.dtype), padding)


def _select(value: Array, position: Array) -> Array:
    """Index along the first axis, at positions that broadcast against the other axes."""
    return jnp.take_along_axis(value, position[None], axis=0, fill_value=0.0, wrap_negative_indices=False)[0]
