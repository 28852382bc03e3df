"""Passing a run's many constant rows as one array. Dispatching a loop takes time for each of its operands."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

from .code import Block, Operation, Value, concatenation, part_of
from .loops import is_view

_FEWEST = 4


def with_packed_constants(body: Block) -> Block:
    """What each outermost loop reads from around it is stacked before it, and read through slices within it."""
    views = {operation.results[0]: operation for operation in body.operations if is_view(operation)}
    operations: list[Operation] = []
    for operation in body.operations:
        if operation.name == "while":
            condition, inner = operation.blocks
            needed = _through(views, inner.captured())
            alike: dict[Any, list[Value]] = defaultdict(list)
            for value in needed:
                if value not in views and len(value.shape) == 1:
                    alike[value.shape, value.element].append(value)
            first, new = [], {}
            for values in (values for values in alike.values() if len(values) >= _FEWEST):
                operations.append(packed := concatenation(values))
                for at, value in enumerate(values):
                    (size,) = value.shape
                    first.append(part_of(packed.results[0], [at * size], [(at + 1) * size]))
                    new[value] = first[-1].results[0]
            for value in needed:
                if value in views and any(source in new for source in views[value].operands):
                    new[value] = replace(value)
                    first.append(replace(views[value], results=[new[value]]))
            inner = replace(inner, operations=first + inner.operations)
            operation = replace(operation, blocks=[condition, _reading(inner, new)])
        operations.append(operation)
    return replace(body, operations=operations)


def _through(views: dict[Value, Operation], values: list[Value]) -> list[Value]:
    """The values and all that they are views of, each after its sources."""
    sources = (_through(views, list(views[value].operands)) if value in views else [] for value in values)
    return list(dict.fromkeys(each for before, value in zip(sources, values, strict=True) for each in (*before, value)))


def _reading(block: Block, new: dict[Value, Value]) -> Block:
    operations = [
        replace(old, operands=[new.get(v, v) for v in old.operands], blocks=[_reading(b, new) for b in old.blocks])
        for old in block.operations
    ]
    return Block(block.arguments, operations, [new.get(value, value) for value in block.results])
