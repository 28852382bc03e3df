"""A function of arrays as nested regions of operations, and the removal of those that no result needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
DType = np.dtype[Any]


class UnsupportedError(Exception):
    """The function uses something that this back end cannot compile."""


@dataclass(eq=False, slots=True)
class Tensor:
    """An array in the graph. A constant that is `unset` may hold anything, so nothing need copy it."""

    shape: Shape
    dtype: DType
    constant: NDArray[Any] | None = None
    unset: bool = False

    @property
    def size(self) -> int:
        """Count its elements."""
        return prod(self.shape)

    @property
    def long_axes(self) -> Shape:
        """Give its shape without the axes of length 1."""
        return tuple(size for size in self.shape if size != 1)


@dataclass(eq=False, slots=True)
class Operation:
    """A primitive of JAX, by its name and with its parameters; or a `call` of a `function`, which is a `Region`."""

    name: str
    inputs: Sequence[Tensor]
    outputs: Sequence[Tensor]
    parameters: Mapping[str, Any]

    def reads(self) -> Sequence[Tensor]:
        """List the values that it needs."""
        return self.inputs


@dataclass(eq=False, slots=True)
class Carried:
    """A value that control flow hands on. The regions read it as `inside`, which starts as `initial`, if it has one."""

    output: Tensor
    initial: Tensor | None = None
    inside: Tensor | None = None


@dataclass(eq=False)
class ControlFlow:
    """A loop that runs its one body while `test` holds; or without a test, a branch to the body that `selector` picks.

    Each body has a result for each of `carried`, and may read any value of the regions around it.
    """

    carried: list[Carried]
    bodies: Sequence[Region]
    test: Region | None = None
    selector: Tensor | None = None

    @property
    def regions(self) -> Sequence[Region]:
        """List its bodies, and its test if it has one."""
        return [*self.bodies, self.test] if self.test else self.bodies

    @cached_property
    def captured(self) -> list[Tensor]:
        """List the values from around it that its regions read."""
        own = {one.inside for one in self.carried}
        read = (value for region in self.regions for value in region.captured())
        return [value for value in dict.fromkeys(read) if value not in own]

    @property
    def outputs(self) -> Sequence[Tensor]:
        """List the values that it gives."""
        return [one.output for one in self.carried]

    def reads(self) -> Sequence[Tensor]:
        """List the values that it needs: its selector, its initial values, and those that it captures."""
        return [*filter(None, [self.selector, *(one.initial for one in self.carried)]), *self.captured]


@dataclass(eq=False)
class Region:
    """A list of operations with their results: a function, a body or a test. Only a function has `parameters`."""

    parameters: Sequence[Tensor] = ()
    operations: list[Operation | ControlFlow] = field(default_factory=list)
    results: Sequence[Tensor] = ()

    def reads(self) -> Iterator[Tensor]:
        """Yield each value that an operation or a result needs, once for every use."""
        for operation in self.operations:
            yield from operation.reads()
        yield from self.results

    def captured(self) -> Iterator[Tensor]:
        """Yield the values that it reads but does not compute, other than constants."""
        own = {value for operation in self.operations for value in operation.outputs}
        return (value for value in self.reads() if value not in own and value.constant is None)


def prune(function: Region) -> Region:
    """Remove, in place, the operations and the values carried by loops on which no result depends."""
    needs: dict[Tensor | None, Sequence[Tensor | None]] = {}

    def note(region: Region) -> None:
        for operation in region.operations:
            if isinstance(operation, Operation):
                needs.update(dict.fromkeys(operation.outputs, operation.inputs))
                continue
            decides = operation.test.results[0] if operation.test else operation.selector
            for number, one in enumerate(operation.carried):
                needs[one.output] = [decides, one.initial, *(body.results[number] for body in operation.bodies)]
                if one.inside:
                    needs[one.inside] = [one.output]
            for inner in operation.regions:
                note(inner)

    def sweep(region: Region) -> None:
        region.operations = [operation for operation in region.operations if not live.isdisjoint(operation.outputs)]
        for operation in region.operations:
            if isinstance(operation, ControlFlow):
                kept = [number for number, one in enumerate(operation.carried) if one.output in live]
                operation.carried = [operation.carried[number] for number in kept]
                for body in operation.bodies:
                    body.results = [body.results[number] for number in kept]
                for inner in operation.regions:
                    sweep(inner)

    note(function)
    live: set[Tensor | None] = set()
    pending: list[Tensor | None] = list(function.results)
    while pending:
        if (value := pending.pop()) not in live:
            live.add(value)
            pending += needs.get(value, ())
    sweep(function)
    return function
