"""Taking small arrays apart into rows of lanes.

Stacking, slicing and summing over rows then cost nothing, and what is left is arithmetic of one shape, which makes
one loop: a whole Runge-Kutta step, say. Equal operations are merged on the way.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from math import prod
from typing import Any, TypeAlias

import numpy as np
from jax.extend.mlir import ir

from .code import Block, Operation, Value
from .loops import is_cellwise

Rows: TypeAlias = Any  # a NumPy array of values that have the lanes alone, in the shape of the other axes

_MOST_ROWS = 64
_MOST_OPERATIONS = 6000  # with every array taken apart; a larger program would be too slow to compile


def in_rows(body: Block) -> Block:
    shapes = [operation.results[0].shape for operation in body.walk() if is_cellwise(operation)]
    lanes, _ = max(Counter(shape[-1] for shape in shapes if shape).items(), key=lambda pair: pair[::-1], default=(1, 0))
    rows = (prod(shape[:-1]) if shape[-1:] == (lanes,) else 1 for shape in shapes)
    small = lanes > 1 and sum(count if count <= _MOST_ROWS else 1 for count in rows) <= _MOST_OPERATIONS
    return _Writer(lanes, _MOST_ROWS if small else 1).nested(body)


@dataclass
class _Writer:
    """Writes one block anew."""

    lanes: int
    most: int
    known: dict[Value, Value | Rows] = field(default_factory=dict)  # for each old value
    scalars: dict[Value, Value] = field(default_factory=dict)  # for each new array that has one value throughout

    def __post_init__(self) -> None:
        self.operations: list[Operation] = []
        self._made: dict[Hashable, Value] = {}

    def nested(self, block: Block) -> Block:
        """A block whose arguments and results stay whole."""
        inner = self._inner()
        inner.known.update({value: value for value in block.arguments})
        inner.run(block)
        return Block(block.arguments, inner.operations, list(map(inner.whole, block.results)))

    def run(self, block: Block) -> None:
        for old in block.operations:
            if old.name in ("while", "case"):
                (self._while if old.name == "while" else self._case)(old)
            elif len(old.results) == 1 and self._splits(old.results[0]) and (rows := self._by_rows(old)) is not None:
                self.known[old.results[0]] = rows
            elif old.blocks or len(old.results) != 1:
                blocks = [self.nested(inner) for inner in old.blocks]
                self.operations.append(replace(old, operands=list(map(self.whole, old.operands)), blocks=blocks))
                self.known.update({value: value for value in old.results})
            else:
                operands = list(map(self.whole, old.operands))
                self.known[old.results[0]] = self._emit(old.name, operands, old.results[0], **old.attributes)

    def whole(self, old: Value) -> Value:
        found = self.known[old]
        if isinstance(found, Value):
            return found
        rows = [self._reshape(row, (1, self.lanes)) if found.size > 1 else row for row in found.flat]
        if len(rows) > 1:
            first = ir.IntegerAttr.get(ir.IntegerType.get_signless(64), 0)
            rows = [self._emit("concatenate", rows, Value((len(rows), self.lanes), old.element), dimension=first)]
        return self._reshape(rows[0], old.shape)

    def rows(self, old: Value) -> Rows:
        found = self.known[old]
        if not isinstance(found, Value):
            return np.asarray(found)
        return _each(old.shape[:-1], lambda index: self._row(found, index))

    def _splits(self, value: Value) -> bool:
        return value.shape[-1:] == (self.lanes,) and 0 < prod(value.shape[:-1]) <= self.most

    def _emit(self, name: str, operands: Sequence[Value], like: Value, **attributes: Any) -> Value:
        new = Operation(name, operands, [replace(like)], attributes)
        if name == "select" and operands[1] is operands[2]:
            return operands[1]
        if like.shape and operands and all(operand in self.scalars for operand in operands):
            scalars = [self.scalars[operand] for operand in operands]
            if is_cellwise(new):
                return self._everywhere(self._emit(name, scalars, Value((), like.element), **attributes), like.shape)
            if name in ("broadcast_in_dim", "reshape", "slice", "transpose"):
                return self._everywhere(scalars[0], like.shape)
        key = name, *operands, like.shape, like.element, *attributes.items()
        if key not in self._made:
            self._made[key] = new.results[0]
            self.operations.append(new)
            if name == "broadcast_in_dim" and not operands[0].shape:
                self.scalars[new.results[0]] = operands[0]
        return self._made[key]

    def _everywhere(self, scalar: Value, shape: tuple[int, ...]) -> Value:
        nowhere = ir.DenseI64ArrayAttr.get([])
        return self._emit("broadcast_in_dim", [scalar], Value(shape, scalar.element), broadcast_dimensions=nowhere)

    def _reshape(self, value: Value, shape: tuple[int, ...]) -> Value:
        if not shape and value in self.scalars:
            return self.scalars[value]
        return value if value.shape == shape else self._emit("reshape", [value], Value(shape, value.element))

    def _row(self, value: Value, index: Sequence[int]) -> Value:
        """The lanes at an index of the other axes; or, if the index is of all the axes, that cell in every lane."""
        free = value.shape[len(index) :]
        if prod(value.shape) != prod(free):
            start, limit = [*index, *(0 for _ in free)], [*(at + 1 for at in index), *free]
            ends = {"start_indices": start, "limit_indices": limit, "strides": [1] * len(start)}
            like = Value((*(1 for _ in index), *free), value.element)
            value = self._emit("slice", [value], like, **{k: ir.DenseI64ArrayAttr.get(v) for k, v in ends.items()})
        value = self._reshape(value, free)
        return value if free else self._everywhere(value, (self.lanes,))

    def _cellwise(self, old: Operation, operands: Sequence[Value]) -> Value:
        return self._emit(old.name, operands, Value((self.lanes,), old.results[0].element), **old.attributes)

    def _by_rows(self, old: Operation) -> Rows | None:
        """The rows of the result, unless the operation mixes lanes."""
        shape, last = old.results[0].shape[:-1], len(old.results[0].shape) - 1

        def numbers(name: str) -> list[int]:
            return list(old.attributes[name])

        if is_cellwise(old):
            operands = list(map(self.rows, old.operands))
            return _each(shape, lambda index: self._cellwise(old, [rows[index] for rows in operands]))
        if old.name == "broadcast_in_dim":
            return self._broadcast(old.operands[0], numbers("broadcast_dimensions"), shape)
        if not old.operands or not self._splits(source := old.operands[0]):
            return None
        if old.name in ("reshape", "slice", "transpose") and isinstance(self.known[source], Value):
            return None  # what is stored whole is taken apart only where it is used
        match old.name:
            case "reshape":
                return self.rows(source).reshape(shape)
            case "slice":
                ends = map(slice, *map(numbers, ("start_indices", "limit_indices", "strides")))
                return self.rows(source)[(*islice(ends, last), ...)]
            case "transpose" if numbers("permutation")[-1] == last:
                return self.rows(source).transpose(numbers("permutation")[:-1])
            case "concatenate" if (axis := old.attributes["dimension"].value) != last:
                return np.concatenate([self.rows(operand) for operand in old.operands], axis)
            case "pad" if not any(numbers("interior_padding")):
                widths = np.transpose([numbers("edge_padding_low"), numbers("edge_padding_high")])
                if widths.min() < 0 or not last:
                    return None
                rows = np.full(shape, self._row(self.whole(old.operands[1]), ()), object)
                inside = (slice(low, low + size) for low, size in zip(widths[:-1, 0], source.shape, strict=False))
                rows[tuple(inside)] = self.rows(source)
                return rows
            case "reduce" if len(source.shape) - 1 not in (axes := numbers("dimensions")):
                return self._reduce(old, np.moveaxis(self.rows(source), axes, range(len(axes))).reshape(-1, *shape))
        return None

    def _broadcast(self, source: Value, axes: list[int], shape: tuple[int, ...]) -> Rows | None:
        has_lanes = axes[-1:] == [len(shape)] and source.shape[-1] == self.lanes
        sizes = dict(zip(axes, source.shape, strict=True))
        if axes != sorted(axes):
            return None
        if has_lanes:
            rows = self.rows(source)
        else:
            whole = self.whole(source)
            rows = _each(source.shape, lambda index: self._row(whole, index))
        return np.broadcast_to(rows.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)

    def _reduce(self, old: Operation, terms: Rows) -> Rows | None:
        (body,) = old.blocks
        if [(is_cellwise(op), op.operands, op.results) for op in body.operations] != [
            (True, body.arguments, body.results)
        ]:
            return None
        start = self._row(self.whole(old.operands[1]), ())

        def total(index: tuple[int, ...]) -> Value:
            value = start
            for term in terms[(slice(None), *index)]:
                value = self._cellwise(body.operations[0], [value, term])
            return value

        return _each(terms.shape[1:], total)

    def _while(self, old: Operation) -> None:
        """What the loop leaves as it is need not be carried. What it stores into by index stays whole."""
        body = old.blocks[1]
        moving = [at for at, argument in enumerate(body.arguments) if body.results[at] is not argument]
        stored = {op.results[0] for op in body.operations if op.name == "dynamic_update_slice"}
        apart = [self._splits(old.results[at]) and body.results[at] not in stored for at in moving]

        def carried(values: Sequence[Value]) -> list[Value]:
            return [values[at] for at in moving]

        blocks = []
        for block in old.blocks:
            inner = self._inner()
            inner.known.update(zip(block.arguments, (self.known[value] for value in old.operands), strict=True))
            arguments = inner._receive(carried(block.arguments), apart)
            inner.run(block)
            results = inner._send(carried(block.results), apart) if block is body else [inner.whole(block.results[0])]
            blocks.append(Block(arguments, inner.operations, results))
        operands = self._send(carried(old.operands), apart)
        self.known.update(zip(old.results, (self.known[value] for value in old.operands), strict=True))
        self.operations.append(Operation("while", operands, self._receive(carried(old.results), apart), {}, blocks))

    def _case(self, old: Operation) -> None:
        apart, blocks = list(map(self._splits, old.results)), []
        for block in old.blocks:
            inner = self._inner()
            inner.run(block)
            blocks.append(Block((), inner.operations, inner._send(block.results, apart)))
        operands = list(map(self.whole, old.operands))
        self.operations.append(Operation("case", operands, self._receive(old.results, apart), {}, blocks))

    def _inner(self) -> _Writer:
        """Operations are not shared with the block around: a broadcast is better made again than stored."""
        return replace(self)

    def _send(self, values: Sequence[Value], apart: Sequence[bool]) -> list[Value]:
        pairs = zip(values, apart, strict=True)
        return [new for old, split in pairs for new in (self.rows(old).flat if split else [self.whole(old)])]

    def _receive(self, values: Sequence[Value], apart: Sequence[bool]) -> list[Value]:
        received: list[Value] = []
        for old, split in zip(values, apart, strict=True):
            shape = (self.lanes,) if split else old.shape
            new = [Value(shape, old.element) for _ in range(prod(old.shape[:-1]) if split else 1)]
            self.known[old] = np.array(new, object).reshape(old.shape[:-1]) if split else new[0]
            received += new
        return received


def _each(shape: Sequence[int], make: Callable[[tuple[int, ...]], Value]) -> Rows:
    return np.array([make(index) for index in np.ndindex(*shape)], object).reshape(shape)
