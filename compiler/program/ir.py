"""A program: the equations as a flat graph of array operations, free of sympy and of JAX.

The model's numbers are kept apart from the graph, so programs that differ only in numbers share one executable.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

from schisto.dsl import Dims, Floats, hidden_name, terms

NodeOp: TypeAlias = terms.Operation | terms.Reducer | Literal[
    "literal", "number", "array", "missing", "read", "row", "input", "solved", "unknown", "spread", "stack", "take",
    "place", "rank", "root", "draw", "record", "delay", "window", "escape", "remainder", "nan", "^ of many",
    "rt", "new", "per head",
]  # fmt: skip
Assignments: TypeAlias = Mapping[str, int]  # a node for each variable; all read the state before any is assigned

TIME, REPEAT, ROW = hidden_name("t"), hidden_name("repeat"), hidden_name("row")
IF_WANTED = "?"  # before the family of a `draw` whose last operand marks the cells that are read
SWITCHES = ("<", "<=", "floor", "rank")
MANY = 24  # like variables or operations, from which on they are treated as one array


class ProgramNode(NamedTuple):
    """An operation on earlier nodes. Its value has an axis for each of `dims`, and a last one for the lanes."""

    op: NodeOp
    args: tuple[int, ...]
    dims: Dims
    data: Any
    dynamic: bool  # whether it changes during a run
    unknowns: tuple[str, ...]  # of the roots that it lies within


class GatherIndex(NamedTuple):
    """One pick of a `take` or a `place`. `positions` are 32-bit integers, or None if a node computes them."""

    dim: str
    dims: Dims
    positions: bytes | None


class InputSlot(NamedTuple):
    """Where a parameter or an initial value lies among the settings, and in the graph."""

    offset: int  # in the flat vector of settings
    dims: Dims  # in the declared order
    node: int  # of its value at the start


class Lasting(NamedTuple):
    """The name under which an entry of the state is saved, and whether a run can be resumed only if it was."""

    name: str
    is_needed: bool  # or else it starts afresh, as a draw or the memory of a new `when` can


@dataclass(frozen=True)
class Trigger:
    """Something that happens at `times`, or every `period` from `times[0]`, or when `condition` turns true.

    One with `kinds` is a table. Its times have a first axis of rows, and each row makes one of the `updates`.
    """

    name: str
    updates: tuple[Assignments, ...]
    times: tuple[int, ...] = ()
    period: int | None = None
    until: int | None = None
    condition: int | None = None
    routine: bool = False  # a step of the grid, which is no cause to expect a fresh transient
    kinds: tuple[int, ...] = ()  # for each row, which update

    @property
    def changes(self) -> list[str]:
        """List the entries of the state that a firing changes: its own, and the variables that it assigns."""
        return [self.name, *(name for update in self.updates for name in update)]


@dataclass(frozen=True)
class Program:
    """A model as a list of nodes, with the nodes that each part of a run assigns or reads. A stepper runs it."""

    nodes: tuple[ProgramNode, ...]
    sizes: Mapping[str, int]
    inputs: Mapping[str, InputSlot]
    variables: Mapping[str, Dims]
    packs: Mapping[str, tuple[str, ...]]  # variables that hold several of the equations', one a row
    compartments: tuple[str, ...]
    lasting: Mapping[str, Lasting]  # for each variable or member of a pack, and each `when`; not a control's flag
    continuous: bool
    clock: tuple[int, ...]  # after k steps, t is (first + k * second) / third: exact but for one rounding
    initial: Assignments
    refresh: tuple[Assignments, ...]  # before a report
    outputs: Assignments
    marks: Assignments  # after a report
    closing: Trigger | None  # under `ode`, the end of a step of the grid, which comes before a report
    triggers: tuple[Trigger, ...]
    tables: Mapping[tuple[str, ...], Trigger]  # by the names of the `triggers` whose work each does in a run
    before_triggers: tuple[Assignments, ...]  # the held draws that `when` events read
    before_firing: tuple[Assignments, ...]  # those that timed events read, which are made only if one is due
    step: tuple[Assignments, ...]
    rhs: Assignments
    channels: Assignments  # the rates of an exact simulation's jumps
    jump: Assignments  # the effect of one
    shortfalls: tuple[int, ...]  # tracked for negative values as compartments are, before each step
    switches: tuple[int, ...]  # the comparisons and roundings at which `rhs` or a condition can jump
    hybrid: bool  # whether rates change between the jumps of an exact simulation
    finite_gradient: frozenset[int]  # nodes within branches, whose infinite derivatives must not reach a gradient
    numbers: Floats
    arrays: tuple[Floats, ...]
    names: Mapping[int, str]  # the modeller's, for messages

    @cached_property
    def structure(self) -> str:
        """Hash everything but the numbers, so that programs with equal hashes can share an executable."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        parts |= {"numbers": len(self.numbers), "arrays": [a.shape for a in self.arrays], "names": None}
        parts["finite_gradient"] = sorted(self.finite_gradient)
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @cached_property
    def agenda(self) -> tuple[Trigger, ...]:
        """List the triggers in order, with each table in place of its rows."""
        tables = {name: table for names, table in self.tables.items() for name in names}
        standing = (tables.get(trigger.name, trigger) for trigger in self.triggers)
        return tuple({trigger.name: trigger for trigger in standing}.values())

    @cached_property
    def traceable(self) -> list[list[int]]:
        """List the nodes that have a value in any state, in groups with the same dimensions."""
        groups: dict[Dims, list[int]] = {}
        absent: set[int] = set()
        for number, node in enumerate(self.nodes):
            unheld = node.op == "read" and node.data not in self.variables and node.data not in (TIME, REPEAT)
            by_row = node.op == "draw" and isinstance(node.data[1], tuple)
            if unheld or by_row or not absent.isdisjoint(node.args):
                absent.add(number)
            elif not node.unknowns:
                groups.setdefault(node.dims, []).append(number)
        return list(groups.values())

    @cached_property
    def unknowns(self) -> dict[str, Dims]:
        """Map each `?` that the program reads to its dimensions."""
        return {node.data: node.dims for node in self.nodes if node.op == "solved"}

    def shape(self, dims: Dims) -> tuple[int, ...]:
        """Give the lengths of some dimensions."""
        return tuple(self.sizes[dim] for dim in dims)


def cone(nodes: Sequence[ProgramNode], roots: Iterable[int]) -> set[int]:
    """Collect the `roots` and every node that they read, directly or not."""
    reached: set[int] = set()
    pending = list(roots)
    while pending:
        if (node := pending.pop()) not in reached:
            reached.add(node)
            pending += nodes[node].args
    return reached
