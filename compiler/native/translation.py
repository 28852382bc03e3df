"""A JAX function as a module of LLVM text."""

from __future__ import annotations

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic
from .assembly import DOUBLE, Assembly, Register, type_of
from .emitter import Emitter
from .graph import DType, Region, Shape, UnsupportedError
from .importing import graph_of, traced
from .machine_code import ALIGNMENT, Module
from .memory import Memory
from .storage import Storage
from .views import Buffer, View

_CONTEXT = "ptr %workspace, ptr %constants, ptr %control"
_LONGEST_INLINED = 120  # instructions, of a cellwise function
# Operations that writing out a function's calls may add. A call passes small arrays through memory, and a batch
# is worth compiling for longer.
_MOST_REPEATED, _MOST_REPEATED_IN_BATCH = 500, 3000


class _Function(NamedTuple):
    """An LLVM function that has been defined, with the work and the lines of code that it comes to."""

    name: str
    work: int
    lines: int
    dtype: DType

    def call_on(self, pointers: Sequence[str]) -> str:
        """Write the instruction that calls a function of arrays at these addresses."""
        return f"call void @{self.name}({', '.join([_CONTEXT, *(f'ptr {pointer}' for pointer in pointers)])})"


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector. Tracing makes a million objects that stay alive, and searching them adds a fifth."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def translate(function: Callable[..., Any], types: Sequence[tuple[Shape, DType]], lanes: int) -> Module:
    """Translate to LLVM text a function from arrays of these `types` to a list of arrays, or raise `UnsupportedError`.

    A last axis of `lanes` entries becomes one vector. That changes the speed, but no bit of a result.
    """
    jaxpr, writer = traced(function, types), _ModuleWriter(lanes)
    try:
        graph = graph_of(jaxpr, _MOST_REPEATED if lanes == 1 else _MOST_REPEATED_IN_BATCH)
        main = writer.on_arrays(graph)
    except (AttributeError, LookupError, TypeError, ValueError) as failure:  # as when JAX changes a primitive
        raise UnsupportedError(f"this form of jaxpr ({failure!r})") from failure
    if [(value.shape, value.dtype) for value in graph.parameters] != list(types):
        raise UnsupportedError("constants that JAX passes as arguments")
    pointers = [f"%p{number}" for number in range(len(graph.parameters) + len(graph.results))]
    text = [
        *writer.declarations.values(),
        *writer.definitions,
        f"define internal void @main({_CONTEXT}, ptr %arrays) noinline #0 {{",
        *(f"{p}a = getelementptr ptr, ptr %arrays, i64 {n}\n{p} = load ptr, ptr {p}a" for n, p in enumerate(pointers)),
        main.call_on(pointers),
        "ret void }",
    ]
    results = tuple((value.shape, value.dtype) for value in graph.results)
    return Module("\n".join(text), writer.instructions, bytes(writer.constants), writer.workspace, results)


@lru_cache(maxsize=256)
def _cellwise_graph(function: Callable[..., Any], dtypes: tuple[DType, ...], width: int) -> Region:
    return graph_of(traced(function, [((width,), dtype) for dtype in dtypes]), 1 << 30)


class _ModuleWriter:
    """The functions of one module. None calls itself, so each has a part of the workspace to itself."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.workspace, self.instructions = lanes, 0, 0
        self.declarations, self.definitions, self.constants = dict[str, str](), list[str](), bytearray()
        self._functions, self._places = dict[Hashable, _Function](), dict[bytes, int]()

    def _emitter(self, lanes: int, *, cellwise: bool) -> Emitter:
        code = Assembly(self.declarations)
        arithmetic = Arithmetic(code, partial(self._call_cellwise, cellwise))
        return Emitter(Storage(Memory(code, lanes), arithmetic, self._intern), self._call, polls=not cellwise)

    def _define(self, emitter: Emitter, parameters: Sequence[str], result: Register | None) -> _Function:
        """Add an emitter's code to the module as an LLVM function with its own part of the workspace, and return it."""
        name, lines = f"f{len(self.definitions)}", emitter.code.lines
        head = f"define internal {result.type if result else 'void'} @{name}({', '.join([_CONTEXT, *parameters])})"
        room = f"%room = getelementptr i8, ptr %workspace, i64 {self.workspace}"
        self.definitions.append("\n".join([f"{head} #0 {{", "entry:", room, *lines, f"ret {result or 'void'} }}"]))
        self.workspace += -(-emitter.memory.size // ALIGNMENT) * ALIGNMENT
        self.instructions += len(lines)
        return _Function(name, emitter.code.work, len(lines), result.dtype if result else DOUBLE)

    def on_arrays(self, graph: Region) -> _Function:
        """Define a function that is given the addresses of its arguments, and then of its results."""
        emitter, count, views = self._emitter(self.lanes, cellwise=False), len(graph.parameters), []
        for number, value in enumerate([*graph.parameters, *graph.results]):
            buffer = Buffer(size=value.size * value.dtype.itemsize, writable=number >= count)
            views.append(View.dense(buffer, f"%p{number}", value.dtype, value.shape))
        read = set(graph.reads())
        for value, view in zip(graph.parameters, views, strict=False):
            if value in read:
                emitter.storage.bind(value, view)
        emitter.region(graph, graph.parameters, views[count:])
        emitter.spend(0)
        return self._define(emitter, [f"ptr {view.pointer}" for view in views], None)

    def _call(self, code: Assembly, function: Region, pointers: Sequence[str]) -> None:
        if function not in self._functions:
            self._functions[function] = self.on_arrays(function)
        code.effect(self._functions[function].call_on(pointers))

    def _on_registers(self, graph: Region, width: int) -> _Function:
        """Define a function that takes its arguments and gives its one result as vectors of this width."""
        emitter = self._emitter(width, cellwise=True)
        registers = [Register(f"%p{number}", value.dtype, width) for number, value in enumerate(graph.parameters)]
        for value, register in zip(graph.parameters, registers, strict=True):
            emitter.storage.bind(value, emitter.memory.in_registers([register], value.shape, value.dtype))
        (result,) = emitter.region(graph, graph.parameters)
        return self._define(emitter, list(map(str, registers)), result)

    def _call_cellwise(
        self, nested: bool, code: Assembly, function: Callable[..., Any], operands: Sequence[Register]
    ) -> Register:
        """Emit a call of a cellwise function, defined once for each width and types, and give its result."""
        given = operands[0].width
        width = max(4, 1 << (given - 1).bit_length()) if given > 1 else 1  # so that odd lengths share their code
        if (key := (function, tuple(one.dtype for one in operands), width)) not in self._functions:
            self._functions[key] = self._on_registers(_cellwise_graph(*key), width)
        name, work, lines, dtype = self._functions[key]
        arguments = ", ".join([_CONTEXT, *(str(code.widened(one, width)) for one in operands)])
        code.charge(work)
        # What one cellwise function leaves to another is the rare case, which is better out of the way.
        inlined = "alwaysinline" if lines <= _LONGEST_INLINED and not nested else ""
        result = code.compute(f"call {type_of(dtype, width)} @{name}({arguments}) {inlined}", dtype, width)
        return code.widened(result, given)

    def _intern(self, data: NDArray[Any]) -> View:
        """Store a large constant in the module, once, and give a view of it."""
        if (content := np.ascontiguousarray(data).tobytes()) not in self._places:
            self._places[content] = len(self.constants)
            self.constants += content + bytes(-len(content) % ALIGNMENT)
        return View.dense(Buffer(self._places[content], writable=False), "%constants", data.dtype, data.shape)
