"""Dropping what no result needs. Once it shared a loop with something useful, XLA could no longer see that."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from .code import Block, Operation, Value


def pruned(block: Block) -> Block:
    needed, kept = set(block.results), []
    for operation in reversed(block.operations):
        if wanted := {at for at, value in enumerate(operation.results) if value in needed}:
            if operation.name == "while":
                operation = _loop_of(operation, wanted)
            elif operation.name == "case":
                blocks = [pruned(replace(inner, results=_at(inner.results, wanted))) for inner in operation.blocks]
                operation = replace(operation, results=_at(operation.results, wanted), blocks=blocks)
            needed.update(operation.reads())
            kept.append(operation)
    return replace(block, operations=kept[::-1])


def _loop_of(loop: Operation, wanted: set[int]) -> Operation:
    """The loop that carries only these results, and what they and its condition depend on."""
    condition, whole = pruned(loop.blocks[0]), loop.blocks[1]
    wanted = wanted | _arguments_read(condition)
    while not (read := _arguments_read(body := pruned(replace(whole, results=_at(whole.results, wanted))))) <= wanted:
        wanted |= read
    blocks = [replace(block, arguments=_at(block.arguments, wanted)) for block in (condition, body)]
    return replace(loop, operands=_at(loop.operands, wanted), results=_at(loop.results, wanted), blocks=blocks)


def _arguments_read(block: Block) -> set[int]:
    read = set(replace(block, arguments=()).captured())
    return {at for at, argument in enumerate(block.arguments) if argument in read}


def _at(values: Sequence[Value], positions: Collection[int]) -> list[Value]:
    return [values[at] for at in sorted(positions)]
