"""A StableHLO function as plain Python objects, with its calls written out: read from MLIR, and written back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jax.extend.mlir import ir


@dataclass(eq=False)
class Value:
    shape: tuple[int, ...]
    element: Any  # its MLIR type; None for a token


@dataclass(eq=False)
class Operation:
    name: str  # without its dialect, if that is StableHLO
    operands: Sequence[Value]
    results: Sequence[Value]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    blocks: Sequence[Block] = ()

    def reads(self) -> list[Value]:
        """The operands, and what its blocks take from around them."""
        return [*self.operands, *(value for block in self.blocks for value in block.captured())]


@dataclass(eq=False)
class Block:
    arguments: Sequence[Value]
    operations: list[Operation]
    results: Sequence[Value]

    def captured(self) -> list[Value]:
        own = {*self.arguments, *(value for operation in self.operations for value in operation.results)}
        read = [*(value for operation in self.operations for value in operation.reads()), *self.results]
        return [value for value in dict.fromkeys(read) if value not in own]

    def walk(self) -> Iterator[Operation]:
        for operation in self.operations:
            yield operation
            for block in operation.blocks:
                yield from block.walk()


def concatenation(values: Sequence[Value]) -> Operation:
    """Along the first axis."""
    whole = Value((sum(value.shape[0] for value in values), *values[0].shape[1:]), values[0].element)
    return Operation(
        "concatenate", values, [whole], {"dimension": ir.IntegerAttr.get(ir.IntegerType.get_signless(64), 0)}
    )


def part_of(value: Value, start: Sequence[int], limit: Sequence[int]) -> Operation:
    ends = {"start_indices": start, "limit_indices": limit, "strides": [1] * len(start)}
    part = Value(tuple(high - low for low, high in zip(start, limit, strict=True)), value.element)
    return Operation("slice", [value], [part], {name: ir.DenseI64ArrayAttr.get(each) for name, each in ends.items()})


def read(function: Any, functions: Mapping[str, Any]) -> Block:
    """`functions` are those that it may call, by name."""

    def copy(source: Any, values: dict[Any, Value], into: list[Operation]) -> list[Value]:
        *body, last = (view.operation for view in source.operations)
        for old in body:
            operands = [values[operand] for operand in old.operands]
            if old.name == "func.call":
                callee = functions[old.attributes["callee"].value].regions[0].blocks[0]
                results = copy(callee, dict(zip(callee.arguments, operands, strict=True)), into)
            elif old.name == "chlo.square":
                into.append(Operation("multiply", operands * 2, results := _values(old.results)))
            else:
                results, blocks = _values(old.results), [block(region.blocks[0], values) for region in old.regions]
                attributes = {name: old.attributes[name] for name in old.attributes}
                into.append(Operation(old.name.removeprefix("stablehlo."), operands, results, attributes, blocks))
            values.update(zip(old.results, results, strict=True))
        return [values[operand] for operand in last.operands]

    def block(source: Any, values: dict[Any, Value]) -> Block:
        new = Block(_values(source.arguments), [], ())
        values.update(zip(source.arguments, new.arguments, strict=True))
        new.results = copy(source, values, new.operations)
        return new

    return block(function.regions[0].blocks[0], {})


def write(body: Block, function: Any) -> None:
    """Replaces the body of `function`."""
    values: dict[Value, Any] = {}

    def fill(target: Any, block: Block, ending: str) -> None:
        values.update(zip(block.arguments, target.arguments, strict=True))
        with ir.InsertionPoint(target):
            for old in block.operations:
                name, operands = old.name if "." in old.name else f"stablehlo.{old.name}", old.operands
                new = ir.Operation.create(
                    name, _types(old.results), [values[v] for v in operands], dict(old.attributes), [], len(old.blocks)
                )
                for region, inner in zip(new.regions, old.blocks, strict=True):
                    fill(region.blocks.append(*_types(inner.arguments)), inner, f"{name.partition('.')[0]}.return")
                values.update(zip(old.results, new.results, strict=True))
            ir.Operation.create(ending, [], [values[value] for value in block.results])

    target = function.regions[0].blocks[0]
    for old in reversed(list(target.operations)):
        old.erase()
    fill(target, body, "func.return")


def _values(values: Iterable[Any]) -> list[Value]:
    return [Value(tuple(value.type.shape), value.type.element_type) for value in values]


def _types(values: Iterable[Value]) -> list[Any]:
    return [
        ir.Type.parse("!mhlo.token") if v.element is None else ir.RankedTensorType.get(v.shape, v.element)
        for v in values
    ]
