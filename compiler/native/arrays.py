"""Where each value of a function lives: waiting to be computed, in registers, or in a buffer that is reused after it.

Elementwise operations on large arrays wait, so that all those of one shape share a loop and store only what is read
later. An array whose last use has come may be changed in place.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .arithmetic import Arithmetic
from .assembly import Register, literal
from .graph import Operation, Region, Shape, Tensor
from .memory import Memory
from .views import Buffer, Registers, View

_CALL = 40  # instructions, roughly, of a cellwise function


class Fusion(NamedTuple):
    """Elementwise operations not yet done: the views that they read, and the registers of values from their pieces."""

    sources: list[View]
    work: int
    evaluate: Callable[[Sequence[View]], dict[Tensor, Register]]


class Storage:
    """`intern` gives the view of a large constant."""

    def __init__(self, memory: Memory, arithmetic: Arithmetic, intern: Callable[[NDArray[Any]], View]) -> None:
        self.memory, self.arithmetic, self.intern = memory, arithmetic, intern
        self._views: dict[Tensor, View] = {}
        self._wanted: dict[Tensor, View] = {}  # where a result has to end up
        # Of the innermost block alone: a value from around it outlives it, since a loop may come back for it.
        self._uses: dict[Tensor, int] = {}
        self._waiting: dict[Shape, dict[Tensor, Operation]] = {}

    @contextmanager
    def inside(self, block: Region, owned: Sequence[Tensor], wanted: Iterable[tuple[Tensor, View]]) -> Iterator[None]:
        """Enters a block that may use up the values `owned`, and whose results should go to the views `wanted`."""
        outer, reads = (self._uses, self._waiting), Counter(block.reads())
        made = (value for operation in block.operations for value in operation.outputs)
        self._uses, self._waiting = {value: reads[value] for value in (*owned, *made)}, {}
        self._wanted.update(wanted)
        for value in owned:
            self._drop_if_unused(value)
        yield
        self.release(block.results)
        self._uses, self._waiting = outer

    def bind(self, value: Tensor, view: View) -> None:
        memory = self.memory
        if isinstance(view.store, Buffer) and memory.is_small(view.shape):
            view = memory.held(memory.read(view), view.shape, view.dtype)
        elif isinstance(view.store, Buffer):
            view.store.users.add(value)
        self._views[value] = view
        self._drop_if_unused(value)

    def release(self, values: Iterable[Tensor]) -> None:
        """Counts one use of each."""
        for value in values:
            if value in self._uses:
                self._uses[value] -= 1
                self._drop_if_unused(value)

    def _drop_if_unused(self, value: Tensor) -> None:
        if self._uses.get(value) == 0 and (view := self._views.pop(value, None)) and isinstance(view.store, Buffer):
            view.store.users.discard(value)
            self.memory.untidy = True

    def view(self, value: Tensor) -> View:
        if value not in self._views:
            if value.constant is None:
                self._flush(_squeezed(value))
            else:
                self._views[value] = self._constant(value.constant)
        return self._views[value]

    def _constant(self, data: NDArray[Any]) -> View:
        distinct = data[tuple(slice(None) if stride else slice(1) for stride in data.strides)]
        if not self.memory.is_small(distinct.shape):
            return self.intern(distinct).broadcast(data.shape)
        literals = [literal(number, data.dtype) for number in distinct.ravel().tolist()]
        return View.dense(Registers(literals), "", data.dtype, distinct.shape).broadcast(data.shape)

    def scalar(self, value: Tensor) -> Register:
        return self.memory.read(self.view(value))[0]

    def buffer_for(self, value: Tensor, reading: Sequence[View] = ()) -> View:
        """Where it is wanted, if nothing needs what is there, but perhaps a loop `reading` each cell that it writes."""
        target = self._wanted.get(value)
        if target and isinstance(target.store, Buffer) and not target.store.users:
            shared = [view for view in reading if view.store is target.store]
            # A loop in place cannot let its vectors overlap, so they would be short along an odd length.
            if not shared or (all(map(target.coincides, shared)) and _squeezed(value)[-1] % 8 == 0):
                return target
        return self.memory.allocate(value.shape, value.dtype)

    def changeable(self, value: Tensor, result: Tensor) -> View:
        """A buffer for `result` that starts as `value`: its own if this is its last use, and otherwise a copy."""
        if self._uses.get(value, 0) > 1 and not self.memory.is_small(value.shape):
            self.flush_all()  # the other uses may only be waiting
        if self._uses.get(value) == 1 and value in self._views and self._detach_from(value):
            return self._views[value]
        target = self.buffer_for(result)
        if not value.unset or self.memory.is_small(value.shape):
            self.write(target, value)
        return target

    def _detach_from(self, value: Tensor) -> bool:
        """Makes the value the only user of its buffer, if that takes copying no more than half of it."""
        view = self._views[value]
        if not isinstance(view.store, Buffer) or not view.store.writable or not view.is_whole():
            return False
        others = [other for other in self._uses if other in view.store.users] if len(view.store.users) > 1 else [value]
        if len(others) < len(view.store.users) or 2 * sum(other.size for other in others) > 3 * value.size:
            return False
        for other in others:
            if other is not value:
                view.store.users.remove(other)
                self.bind(other, self.memory.copied(self._views[other]))
        return True

    def is_waiting(self, value: Tensor) -> bool:
        return value not in self._views and value.constant is None

    def compute(self, operation: Operation) -> None:
        """An elementwise operation, which waits if it is large. Its inputs are released when it is done."""
        memory, (output,) = self.memory, operation.outputs
        if not memory.is_small(output.shape):
            for value in operation.inputs:
                if value.size != output.size:
                    self.view(value)
            self._waiting.setdefault(_squeezed(output), {})[output] = operation
            return
        columns = [memory.read(self.view(value).broadcast(output.shape)) for value in operation.inputs]
        name, dtype, parameters = operation.name, output.dtype, operation.parameters
        registers = [self.arithmetic.apply(name, row, dtype, parameters) for row in zip(*columns, strict=True)]
        self.bind(output, memory.held(registers, output.shape, dtype))
        self.release(operation.inputs)

    def flush_all(self) -> None:
        for shape in list(self._waiting):
            self._flush(shape)

    def _flush(self, shape: Shape) -> None:
        waiting = self._waiting.pop(shape)
        formula = self._formula(list(waiting.values()))
        stored = {value: self.buffer_for(value, formula.sources) for value in waiting if self._uses[value]}
        targets = [view.squeezed() for view in stored.values()]
        in_place = not {view.store for view in targets}.isdisjoint(view.store for view in formula.sources)
        for pieces in self.memory.each([*targets, *formula.sources], len(shape), formula.work, once=in_place):
            registers = formula.evaluate(pieces[len(targets) :])
            for value, piece in zip(stored, pieces, strict=False):
                self.memory.store(piece, registers[value])
        for value, view in stored.items():
            self.bind(value, view)

    def _formula(self, operations: Sequence[Operation]) -> Fusion:
        """Its sources have no axes of length 1. They stay intact until the next tidying."""
        made = {operation.outputs[0] for operation in operations}

        def source(value: Tensor, output: Tensor) -> View:
            view = self.view(value)
            return (view if value.size == output.size else view.broadcast(output.shape)).squeezed()

        sources = {
            (value, operation.outputs[0].shape): source(value, operation.outputs[0])
            for operation in operations
            for value in operation.inputs
            if value not in made
        }
        self.release(value for operation in operations for value in operation.inputs)

        def evaluate(pieces: Sequence[View]) -> dict[Tensor, Register]:
            unread, loaded = dict(zip(sources, pieces, strict=True)), dict[tuple[Tensor, Shape], Register]()
            registers: dict[Tensor, Register] = {}

            def read(key: tuple[Tensor, Shape]) -> Register:
                if key in unread:
                    loaded[key] = self.memory.load(unread.pop(key))
                return loaded.get(key) or registers[key[0]]

            for operation in operations:
                (output,) = operation.outputs
                operands = [read((value, output.shape)) for value in operation.inputs]
                registers[output] = self.arithmetic.apply(operation.name, operands, output.dtype, operation.parameters)
            return registers

        work = sum(_CALL if operation.name == "cellwise" else 1 for operation in operations)
        return Fusion(list(sources.values()), work, evaluate)

    def consume(self, value: Tensor) -> Fusion:
        """A value as a formula of views of its shape, which includes the waiting operations that only it needs."""
        if self.is_waiting(value):
            waiting, reads, own = self._waiting[_squeezed(value)], Counter([value]), []
            for output, operation in reversed(waiting.items()):
                if reads[output] == self._uses[output]:
                    own.append(operation)
                    reads.update(operation.inputs)
            for operation in own:
                del waiting[operation.outputs[0]]
            if not waiting:
                del self._waiting[_squeezed(value)]
            if own:
                formula = self._formula(own[::-1])
                axes = [axis for axis, size in enumerate(value.shape) if size != 1]
                return formula._replace(sources=[view.broadcast(value.shape, axes) for view in formula.sources])
        return Fusion([self.view(value)], 0, lambda pieces: {value: self.memory.load(pieces[0])})

    def write(self, target: View, value: Tensor) -> None:
        """Fills a view that overlaps nothing which the value reads."""
        formula = self.consume(value)
        for piece, *pieces in self.memory.each([target, *formula.sources], work=formula.work):
            self.memory.store(piece, formula.evaluate(pieces)[value])

    def assign(self, targets: Sequence[View], values: Sequence[Tensor]) -> None:
        """Writes all the values at once, although some may be views of the targets."""
        self.flush_all()
        stores, moves = {target.store for target in targets}, []
        for target, source in zip(targets, map(self.view, values), strict=True):
            if not source.coincides(target):
                moves.append((target, self.memory.copied(source) if source.store in stores else source))
        for target, source in moves:
            self.memory.copy(target, source)


def _squeezed(value: Tensor) -> Shape:
    return tuple(size for size in value.shape if size != 1)
