"""The text of one LLVM function: typed registers, instructions, loops and branches."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .graph import DType

BOOL, BYTE, INDEX, DOUBLE = map(np.dtype, ("?", "u1", "i8", "f8"))


@cache
def type_of(dtype: DType, width: int) -> str:
    """Spell LLVM's type for a number of this type, or for a vector of `width` of them."""
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    scalar = f"i{bits}" if dtype.kind != "f" else "double" if bits == 64 else "float"
    return f"<{width} x {scalar}>" if width > 1 else scalar


@dataclass(eq=False, slots=True)
class Register:
    """One number, or a vector of `width` of them. A literal knows its `value`."""

    text: str
    dtype: DType
    width: int = 1
    value: Any = None

    @property
    def type(self) -> str:
        """Spell its type in LLVM."""
        return type_of(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.width)} {self.text}"


def literal(value: Any, dtype: DType = INDEX) -> Register:
    """Make a register that holds a known number."""
    if dtype.kind == "f":
        return Register("0x" + struct.pack(">d", value).hex().upper(), dtype, value=value)
    return Register(str(int(value)), dtype, value=int(value))


class Assembly:
    """The instructions of one function, in order. One without effects is not repeated where an equal one has run."""

    def __init__(self, declarations: dict[str, str]) -> None:
        self.declarations, self.lines, self.label = declarations, list[str](), "entry"
        self.work, self._repeats = 0, 1  # about how many instructions have run since they were last counted
        self._names, self._known = 0, dict[str, str]()

    def name(self, kind: str = "%v") -> str:
        """Make a new name for a register, or with the kind `L` for a label."""
        self._names += 1
        return f"{kind}{self._names}"

    def effect(self, instruction: str) -> None:
        """Add an instruction that has no result, such as a store."""
        self.work += self._repeats
        self.lines.append(instruction)

    def fresh(self, instruction: str) -> str:
        """Add an instruction that must run even if an equal one has, such as a load, and name its result."""
        self._names += 1
        self.work += self._repeats
        self.lines.append(f"%v{self._names} = {instruction}")
        return f"%v{self._names}"

    def pure(self, instruction: str) -> str:
        """Add an instruction without effects unless an equal one has run, and name its result."""
        if (name := self._known.get(instruction)) is None:
            name = self._known[instruction] = self.fresh(instruction)
        return name

    def compute(self, instruction: str, dtype: DType, width: int = 1) -> Register:
        """Add an instruction without effects, and give its result as a typed register."""
        return Register(self.pure(instruction), dtype, width)

    def charge(self, work: int) -> None:
        """Count work that no instruction here shows, such as that of a function which is called."""
        self.work += work * self._repeats

    def external(self, name: str, result: DType, arguments: Sequence[Register], attributes: str = "") -> Register:
        """Call an intrinsic of LLVM, or a function of the C library."""
        kind = type_of(result, width := arguments[0].width)
        self.declarations[name] = f"declare {kind} @{name}({', '.join(one.type for one in arguments)}) {attributes}"
        return self.compute(f"call {kind} @{name}({', '.join(map(str, arguments))})", result, width)

    def widened(self, register: Register, width: int) -> Register:
        """Make a vector of that width from a register, repeating its entries if it has too few."""
        if register.width == width:
            return register
        if register.value is not None and register.width == 1:
            return Register(f"splat ({register})", register.dtype, width, register.value)
        if register.width == 1:
            kind, order = type_of(register.dtype, width), "zeroinitializer"
            source = f"{kind} " + self.pure(f"insertelement {kind} poison, {register}, i32 0")
        else:
            kind, source = register.type, str(register)
            order = f"<{', '.join(f'i32 {lane % register.width}' for lane in range(width))}>"
        return self.compute(f"shufflevector {source}, {kind} poison, <{width} x i32> {order}", register.dtype, width)

    def lane(self, register: Register, number: int) -> Register:
        """Extract one entry of a vector. A scalar stands for all its entries."""
        if register.width == 1:
            return register
        return self.compute(f"extractelement {register}, i32 {number}", register.dtype)

    def vector(self, scalars: Sequence[Register]) -> Register:
        """Join scalars into a vector."""
        dtype, whole = scalars[0].dtype, "poison"
        if len(scalars) == 1:
            return scalars[0]
        if all(one.value is not None for one in scalars):
            return Register(f"<{', '.join(map(str, scalars))}>", dtype, len(scalars))
        for number, scalar in enumerate(scalars):
            whole = self.pure(f"insertelement {type_of(dtype, len(scalars))} {whole}, {scalar}, i32 {number}")
        return Register(whole, dtype, len(scalars))

    def enter(self, label: str, jump: str = "") -> None:
        """End this block with the jump, by default to the label, and start the block with that label."""
        self.lines += [jump or f"br label %{label}", f"{label}:"]
        self.label = label

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Enclose instructions that may not run, so that later ones cannot reuse their results."""
        known = len(self._known)
        yield
        while len(self._known) > known:
            self._known.popitem()

    def merged(self, arrivals: Sequence[tuple[str, Sequence[Register]]]) -> list[Register]:
        """Add the phi nodes that start a block, and give the registers of whichever labelled block led to it."""
        return [
            Register(self.fresh(_phi(arrivals, number)), first.dtype, first.width)
            for number, first in enumerate(arrivals[0][1])
        ]

    @contextmanager
    def looping(self, state: list[Register]) -> Iterator[str]:
        """Start a block that will be jumped back to, and give its label.

        The body finds the carried registers in `state`, leaves the next ones there, and must end with that jump.
        """
        first, top = (self.label, list(state)), self.name("L")
        self.enter(top)
        at, names = len(self.lines), [self.name() for _ in state]
        self.lines.append("")
        state[:] = (Register(name, one.dtype, one.width) for name, one in zip(names, first[1], strict=True))
        with self.scope():
            yield top
        arrivals = first, (self.label, state)
        self.lines[at] = "\n".join(f"{name} = {_phi(arrivals, number)}" for number, name in enumerate(names))

    @contextmanager
    def counting(self, stop: int, step: int, state: list[Register]) -> Iterator[str]:
        """Enclose the body of a loop from 0 to below a positive `stop`. It gives the counter, and carries `state`."""
        carried, outer, after = [literal(0), *state], self._repeats, self.name("L")
        with self.looping(carried) as top:
            state[:], self._repeats = carried[1:], outer * -(-stop // step)
            yield carried[0].text
            carried[:] = self.compute(f"add nuw {carried[0]}, {step}", INDEX), *state
            more, self._repeats = self.pure(f"icmp ult {carried[0]}, {stop}"), outer
        self.enter(after, f"br i1 {more}, label %{top}, label %{after}")

    @contextmanager
    def only_if(self, condition: Register) -> Iterator[None]:
        """Enclose instructions that run only if the condition holds."""
        then, after = self.name("L"), self.name("L")
        self.enter(then, f"br {condition}, label %{then}, label %{after}")
        with self.scope():
            yield
        self.enter(after)


def _phi(arrivals: Sequence[tuple[str, Sequence[Register]]], number: int) -> str:
    choices = ", ".join(f"[{registers[number].text}, %{label}]" for label, registers in arrivals)
    return f"phi {arrivals[0][1][number].type} {choices}"
