"""Gathering arithmetic on arrays of one shape into one loop with several results.

XLA gives each result a loop of its own, repeats in each what they share, and copies the state at every step because
one loop overwrites what the next would read. One loop keeps it all in registers, as C written by hand does.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

from jax.extend.mlir import ir

from .code import Block, Operation, Value

# What has an instruction for vectors. One call of a library's function would make the whole loop go cell by cell.
_VECTORISED = frozenset(
    """abs add and bitcast_convert ceil compare convert floor is_finite maximum minimum multiply negate not or
    round_nearest_even select shift_left shift_right_arithmetic shift_right_logical sign sqrt subtract xor""".split()  # noqa: SIM905
)
_ON_FLOATS = {"divide": ("f32", "f64"), "exponential": ("f32",), "log": ("f32",)}
CELLWISE = _VECTORISED | {*_ON_FLOATS, "remainder", "power", "log_plus_one", "exponential_minus_one", "sine", "cosine"}
CONTROL = ("while", "case")
_VIEWS = ("broadcast_in_dim", "reshape", "slice", "dynamic_slice")
_SHORTEST = 8  # for a loop with one result, which XLA might otherwise join to a sum or a store
_LONGEST = 1500  # operations in a loop; past this LLVM's time grows faster than their number


def in_loops(block: Block, views: Mapping[Value, Operation]) -> Block:
    """Works from the results backwards, so that nothing is computed earlier, and kept longer, than it must be."""
    operations = block.operations
    views = {**views, **{op.results[0]: op for op in operations if is_view(op)}}
    for operation in operations:
        if operation.name in CONTROL:
            operation.blocks = [in_loops(inner, views) for inner in operation.blocks]
    makers = {value: number for number, operation in enumerate(operations) for value in operation.results}
    sources = [{makers[value] for value in operation.reads() if value in makers} for operation in operations]
    readers = Counter(source for each in sources for source in each)
    ready: dict[tuple[int, ...] | None, list[int]] = defaultdict(list)

    def release(number: int) -> None:
        heapq.heappush(ready[_loop_shape(operations[number])], -number)

    for number in range(len(operations)):
        if not readers[number]:
            release(number)
    needed, done = set(block.results), []
    while waiting := [shape for shape, numbers in ready.items() if numbers]:
        # What is cheap goes first, which lets the loops over the largest arrays gather the most.
        shape = min(waiting, key=lambda shape: -1 if shape is None else prod(shape))
        group: list[Operation] = []
        while ready[shape] and len(group) < _LONGEST:
            number = -heapq.heappop(ready[shape])
            group.append(operations[number])
            for source in sources[number]:
                readers[source] -= 1
                if not readers[source]:
                    release(source)
        results = [value for operation in group for value in operation.results if value in needed]
        if shape and (len(results) > 1 or len(group) >= _SHORTEST):
            group = _loop(group[::-1], results, views)[::-1]
        needed.update(value for operation in group for value in operation.reads())
        done += group
    return Block(block.arguments, done[::-1], block.results)


def is_cellwise(operation: Operation) -> bool:
    return operation.name in CELLWISE and all(v.shape == operation.results[0].shape for v in operation.operands)


def is_view(operation: Operation) -> bool:
    """Not what would let XLA simplify an operand away, such as a constant condition: it refuses an unread one."""
    result = operation.results[0]
    if operation.name == "constant":
        return not result.shape and str(result.element) != "i1"
    return operation.name in _VIEWS and all(operand.shape != result.shape for operand in operation.operands[:1])


def _loop_shape(operation: Operation) -> tuple[int, ...] | None:
    if not is_cellwise(operation) or not prod((result := operation.results[0]).shape):
        return None
    fits = operation.name in _VECTORISED or str(result.element) in _ON_FLOATS.get(operation.name, ())
    return result.shape if fits else None


def _loop(operations: list[Operation], results: Sequence[Value], views: Mapping[Value, Operation]) -> list[Operation]:
    """The loop, which reads through views without storing them, after a fence on each of its operands.

    XLA's own passes do not expect a loop that they have not made, and can abort. They do not look past a dependency.
    """
    inside: dict[Value, Value] = {}
    operands: list[Value] = []
    body: list[Operation] = []

    def within(value: Value) -> Value:
        if value not in inside:
            if value in views:
                add(views[value])
            else:
                inside[value] = replace(value)
                operands.append(value)
        return inside[value]

    def add(old: Operation) -> None:
        new = replace(old, operands=list(map(within, old.operands)), results=[replace(old.results[0])])
        if old.name == "select" and old.operands[0] in operands:
            # XLA's verifier aborts on a condition that has a layout, as an operand does, if the choices have none.
            (flags, *choices), byte = new.operands, ir.IntegerType.get_signless(8)
            body.append(Operation("convert", [flags], [numbers := replace(flags, element=byte)]))
            body.append(Operation("convert", [numbers], [again := replace(flags)]))
            new.operands = [again, *choices]
        inside[old.results[0]] = new.results[0]
        body.append(new)

    for operation in operations:
        add(operation)
    block = Block([inside[value] for value in operands], body, [inside[value] for value in results])
    token = Operation("mhlo.create_token", [], [Value((), None)])
    fences = [Operation("mhlo.add_dependency", [value, *token.results], [replace(value)]) for value in operands]
    kind = {"fusion_kind": ir.Attribute.parse("#mhlo<fusion_kind kLoop>")}
    return [token, *fences, Operation("mhlo.fusion", [fence.results[0] for fence in fences], results, kind, [block])]
