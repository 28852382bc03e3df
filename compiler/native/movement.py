"""Operations that move the elements of arrays: rearranging, joining, and indexing at computed places.

Every computed index is clamped here, so no input can make the code leave its arrays.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from .assembly import BOOL, INDEX, Register, literal
from .graph import Operation, Shape, Tensor
from .storage import Storage
from .views import View

_COMBINATIONS = {"scatter": "", "scatter-add": "add", "scatter-mul": "mul", "scatter-min": "min", "scatter-max": "max"}
_VIEWING = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack")
_COPYING = ("concatenate", "stack", "pad", "dynamic_slice", "dynamic_update_slice", "gather")
MOVING = frozenset([*_VIEWING, *_COPYING, *_COMBINATIONS])


def move(storage: Storage, operation: Operation) -> list[View]:
    """Emit one of the `MOVING` operations, and return the views of its outputs."""
    name, (first, *others), output = operation.name, operation.inputs, operation.outputs[0]
    parameters, memory = operation.parameters, storage.memory
    match name:
        case "concatenate" | "stack":
            return [_joined(storage, operation.inputs, output, parameters.get("dimension", parameters.get("axis", 0)))]
        case "pad":
            return [_padded(storage, first, others[0], output, parameters["padding_config"])]
        case "dynamic_slice":
            return [_window(storage, memory.in_memory(storage.view(first)), others, output.shape)]
        case "dynamic_update_slice":
            whole = storage.changeable(first, output)
            storage.write(_window(storage, whole, others[1:], others[0].shape), others[0])
            return [whole]
        case "gather":
            return [_gathered(storage, first, others[0], output, parameters)]
    if name in _COMBINATIONS:
        return [_scattered(storage, operation)]
    return _viewed(storage, name, storage.view(first), operation.outputs, parameters)


def as_elementwise(operation: Operation) -> Operation | None:
    """Give a copy in place of an operation that only adds or drops axes of length 1, so that it need not end a loop."""
    source, output = operation.inputs[0], operation.outputs[0]
    transposes = operation.name == "reshape" and operation.parameters.get("dimensions")
    keeps_order = operation.name in ("broadcast_in_dim", "reshape", "squeeze") and not transposes
    return replace(operation, name="copy") if keeps_order and source.long_axes == output.long_axes else None


def _viewed(
    storage: Storage, name: str, view: View, outputs: Sequence[Tensor], parameters: Mapping[str, Any]
) -> list[View]:
    """Give the results of a broadcast, transpose, slice, reversal, split or reshape as views, copying if need be."""
    shape, rank, memory = outputs[0].shape, len(view.shape), storage.memory
    match name:
        case "broadcast_in_dim":
            return [view.broadcast(shape, parameters["broadcast_dimensions"])]
        case "transpose":
            return [view.axes(parameters["permutation"])]
        case "slice":
            return [view.sliced(parameters["start_indices"], shape, parameters["strides"])]
        case "rev":
            steps = [-1 if axis in parameters["dimensions"] else 1 for axis in range(rank)]
            starts = [(size - 1) * (step < 0) for size, step in zip(shape, steps, strict=True)]
            return [view.sliced(starts, shape, steps)]
        case "split" | "unstack":
            return _parts(view, outputs, parameters["axis"])
    view = view.axes(parameters["dimensions"]) if name == "reshape" and parameters.get("dimensions") else view
    if (result := view.reshaped(shape)) is None:
        small = memory.is_small(view.shape)
        dense = memory.in_registers(memory.read(view), view.shape, view.dtype) if small else memory.copied(view)
        result = View.dense(dense.store, dense.pointer, view.dtype, shape)
    return [result]


def _parts(whole: View, parts: Sequence[Tensor], axis: int) -> list[View]:
    """Cut a view along an axis into consecutive parts, which may lack that axis."""
    strides, lacking = list(whole.strides), len(parts[0].shape) < len(whole.shape)
    stride = strides.pop(axis) if lacking else strides[axis]
    starts = accumulate((1 if lacking else part.shape[axis] for part in parts), initial=0)
    return [whole.laid_out(part.shape, strides, start * stride) for part, start in zip(parts, starts, strict=False)]


def _joined(storage: Storage, parts: Sequence[Tensor], output: Tensor, axis: int) -> View:
    """Emit the joining of parts along an axis, and return the view of the result."""
    memory = storage.memory
    if not memory.is_small(output.shape):
        whole = storage.buffer_for(output)
        for part, target in zip(parts, _parts(whole, parts, axis), strict=True):
            if not part.unset:
                storage.write(target, part)
        return whole
    shape = (*output.shape[:axis], -1, *output.shape[axis + 1 :])
    across = axis == len(output.shape) - 1 or memory.width(output.shape) == 1
    grids = [_grid(storage, storage.view(part), shape, across) for part in parts if part.size]
    return _from_grid(storage, np.concatenate(grids, axis), output, across)


def _grid(storage: Storage, view: View, shape: Shape, as_scalars: bool) -> Any:
    """Put the registers of a small array in a NumPy array of that shape, where the lanes may have become one entry."""
    memory = storage.memory
    if not as_scalars:
        return np.fromiter(memory.read(view), object).reshape(*shape[:-1], 1)
    return np.fromiter(memory.read(view.laid_out((*view.shape, 1), (*view.strides, 0))), object).reshape(shape)


def _from_grid(storage: Storage, grid: Any, output: Tensor, as_scalars: bool) -> View:
    memory = storage.memory
    rows = grid.reshape(-1, memory.width(output.shape) if as_scalars else 1)
    return memory.in_registers([memory.code.vector(list(row)) for row in rows], output.shape, output.dtype)


def _padded(storage: Storage, source: Tensor, filler: Tensor, output: Tensor, edges: Sequence[Sequence[int]]) -> View:
    """Emit JAX's `pad`, with the (low, high, interior) `edges` of each axis, and return the view of the result."""
    memory, steps = storage.memory, [int(between) + 1 for _, _, between in edges]
    lows = [int(low) for low, _, _ in edges]
    firsts = [max(0, -(low // step)) for low, step in zip(lows, steps, strict=True)]
    ends = [-((low - size) // step) for low, size, step in zip(lows, output.shape, steps, strict=True)]
    shape = tuple(max(0, min(size, end) - first) for size, end, first in zip(source.shape, ends, firsts, strict=True))
    starts = [low + first * step for low, first, step in zip(lows, firsts, steps, strict=True)]
    kept, background = storage.view(source).sliced(firsts, shape), storage.view(filler).broadcast(output.shape)
    if not kept.size:
        return background
    if not memory.is_small(output.shape):
        memory.copy(whole := storage.buffer_for(output), background)
        memory.copy(whole.sliced(starts, shape, steps), kept)
        return whole
    across = memory.width(output.shape) == 1 or shape[-1] != output.shape[-1]
    grid = _grid(storage, background, output.shape, across)
    places = tuple(slice(at, at + step * size, step) for at, step, size in zip(starts, steps, shape, strict=True))
    grid[(*places, ...)] = _grid(storage, kept, shape, across)
    return _from_grid(storage, grid, output, across)


def _clamped(storage: Storage, index: Register, most: int) -> Register:
    arithmetic = storage.arithmetic
    index = arithmetic.converted(index, INDEX if index.dtype.kind == "i" else np.dtype("u8"))
    if not most or index.value is not None:
        return literal(min(max(index.value or 0, 0), most))
    return arithmetic.converted(arithmetic("clamp", literal(0, index.dtype), index, literal(most, index.dtype)), INDEX)


def _shifted(storage: Storage, view: View, starts: Sequence[Register], strides: Sequence[int]) -> View:
    pairs = list(zip(starts, strides, strict=True))
    view = view.laid_out(view.shape, view.strides, sum((start.value or 0) * stride for start, stride in pairs))
    return storage.memory.moved(view, [(start.text, stride) for start, stride in pairs if start.value is None])


def _window(storage: Storage, whole: View, starts: Sequence[Tensor], shape: Shape) -> View:
    room = [size - length for size, length in zip(whole.shape, shape, strict=True)]
    clamped = [_clamped(storage, storage.scalar(start), most) for start, most in zip(starts, room, strict=True)]
    return _shifted(storage, whole.laid_out(shape, whole.strides), clamped, whole.strides)


def _windows(
    storage: Storage, table: View, indices: Tensor, listed: View, numbers: Sequence[Sequence[int]]
) -> Iterator[tuple[View, View, Register]]:
    """Yield for each index of a gather or scatter its window of the table, its row of `listed`, and if in range."""
    window_axes, dropped, indexed, table_batch, index_batch = numbers
    memory, arithmetic, positions = storage.memory, storage.arithmetic, storage.view(indices)
    rank = len(positions.shape) - 1
    listed = listed.axes([*(axis for axis in range(len(listed.shape)) if axis not in window_axes), *window_axes])
    kept = [axis for axis in range(len(table.shape)) if axis not in (*dropped, *table_batch)]
    lengths, batch = dict(zip(kept, listed.shape[rank:], strict=True)), dict(zip(index_batch, table_batch, strict=True))
    strides = [table.strides[batch[axis]] if axis in batch else 0 for axis in range(rank)]
    windows = table.laid_out(listed.shape, [*strides, *(table.strides[axis] for axis in kept)])
    for window, row, index in memory.by_element([windows, listed, positions], rank):
        starts, inside = [], literal(1, BOOL)
        for number, axis in enumerate(indexed):
            asked = memory.load(index.laid_out((), (), number * index.strides[0]))
            starts.append(_clamped(storage, asked, table.shape[axis] - lengths.get(axis, 1)))
            inside = arithmetic("and", inside, arithmetic("eq", starts[-1], arithmetic.converted(asked, INDEX)))
        yield _shifted(storage, window, starts, [table.strides[axis] for axis in indexed]), row, inside


def _gathered(storage: Storage, source: Tensor, indices: Tensor, output: Tensor, parameters: Mapping[str, Any]) -> View:
    """Emit JAX's `gather`, and return the view of the result."""
    memory, result = storage.memory, storage.buffer_for(output)
    table, fills = memory.in_memory(storage.view(source)), parameters["mode"].name == "FILL_OR_DROP"
    for window, row, inside in _windows(storage, table, indices, result, parameters["dimension_numbers"]):
        for target, piece in memory.by_vector([row, window]):
            found = memory.load(piece)
            if fills:
                found = storage.arithmetic("select_n", inside, literal(parameters["fill_value"], output.dtype), found)
            memory.store(target, found)
    return result


def _scattered(storage: Storage, operation: Operation) -> View:
    """Emit one of JAX's scatters, in place if it can be, and return the view of the result."""
    (source, indices, updates), parameters = operation.inputs, operation.parameters
    memory, combination = storage.memory, _COMBINATIONS[operation.name]
    result = storage.changeable(source, operation.outputs[0])
    for window, row, inside in _windows(
        storage, result, indices, storage.view(updates), parameters["dimension_numbers"]
    ):
        with memory.code.only_if(literal(1, BOOL) if parameters["mode"].name == "CLIP" else inside):
            for target, piece in memory.by_vector([window, row], once=True):
                new = memory.load(piece)
                memory.store(target, storage.arithmetic(combination, memory.load(target), new) if combination else new)
    return result
