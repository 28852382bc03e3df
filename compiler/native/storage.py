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
    """Elementwise operations that will share a loop: the views that they read, and how to compute them from pieces."""

    sources: list[View]
    work: int
    evaluate: Callable[[Sequence[View]], dict[Tensor, Register]]


class Storage:
    """The place of each value of a function while its code is emitted. `intern` gives the view of a large constant."""

    def __init__(self, memory: Memory, arithmetic: Arithmetic, intern: Callable[[NDArray[Any]], View]) -> None:
        self.memory, self.arithmetic, self.intern = memory, arithmetic, intern
        self._views: dict[Tensor, View] = {}
        self._wanted: dict[Tensor, View] = {}  # where a result has to end up
        # Of the innermost region alone: a value from around it outlives it, since a loop may come back for it.
        self._uses: dict[Tensor, int] = {}
        self._waiting: dict[Shape, dict[Tensor, Operation]] = {}

    @contextmanager
    def inside(self, region: Region, owned: Sequence[Tensor], wanted: Iterable[tuple[Tensor, View]]) -> Iterator[None]:
        """Enter a region that may use up the values `owned`, and whose results should go to the views `wanted`."""
        outer, reads = (self._uses, self._waiting), Counter(region.reads())
        made = (value for operation in region.operations for value in operation.outputs)
        self._uses, self._waiting = {value: reads[value] for value in (*owned, *made)}, {}
        self._wanted.update(wanted)
        for value in owned:
            self._drop_if_unused(value)
        yield
        self.release(region.results)
        self._uses, self._waiting = outer

    def bind(self, value: Tensor, view: View) -> None:
        """Record that a value lives in a view. A small one is loaded into registers."""
        memory = self.memory
        if isinstance(view.store, Buffer) and memory.is_small(view.shape):
            view = memory.in_registers(memory.read(view), view.shape, view.dtype)
        elif isinstance(view.store, Buffer):
            view.store.users.add(value)
        self._views[value] = view
        self._drop_if_unused(value)

    def release(self, values: Iterable[Tensor]) -> None:
        """Count one use of each value, and let go of its buffer after the last."""
        for value in values:
            if value in self._uses:
                self._uses[value] -= 1
                self._drop_if_unused(value)

    def _drop_if_unused(self, value: Tensor) -> None:
        if self._uses.get(value) == 0 and (view := self._views.pop(value, None)) and isinstance(view.store, Buffer):
            view.store.users.discard(value)
            self.memory.has_unused = True

    def view(self, value: Tensor) -> View:
        """Give the view that holds a value, computing it first if it is waiting."""
        if value not in self._views:
            if value.constant is None:
                self._flush(value.long_axes)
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
        """Give the register that holds a value with one element."""
        return self.memory.read(self.view(value))[0]

    def buffer_for(self, value: Tensor, reading: Sequence[View] = ()) -> View:
        """Choose memory for a value: where it is wanted, if nothing needs what is there, and otherwise a new buffer.

        A loop that is `reading` each cell just as it writes it does not count as needing it.
        """
        target = self._wanted.get(value)
        if target and isinstance(target.store, Buffer) and not target.store.users:
            shared = [view for view in reading if view.store is target.store]
            # A loop in place cannot let its vectors overlap, so they would be short along an odd length.
            if not shared or (all(map(target.coincides, shared)) and value.long_axes[-1] % 8 == 0):
                return target
        return self.memory.allocate(value.shape, value.dtype)

    def changeable(self, value: Tensor, result: Tensor) -> View:
        """Give a buffer for `result` that starts as `value`: its own if this is its last use, and otherwise a copy."""
        if self._uses.get(value, 0) > 1 and not self.memory.is_small(value.shape):
            self.flush_all()  # the other uses may only be waiting
        if self._uses.get(value) == 1 and value in self._views and self._detach_from(value):
            return self._views[value]
        target = self.buffer_for(result)
        if not value.unset or self.memory.is_small(value.shape):
            self.write(target, value)
        return target

    def _detach_from(self, value: Tensor) -> bool:
        """Try to make the value the only user of its buffer, by copying no more than half of it."""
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
        """Tell whether a value is the result of an elementwise operation that has not been emitted yet."""
        return value not in self._views and value.constant is None

    def compute(self, operation: Operation) -> None:
        """Emit an elementwise operation, or make it wait if it is large. Its inputs are released when it is done."""
        memory, (output,) = self.memory, operation.outputs
        if not memory.is_small(output.shape):
            for value in operation.inputs:
                if value.size != output.size:
                    self.view(value)
            self._waiting.setdefault(output.long_axes, {})[output] = operation
            return
        columns = [memory.read(self.view(value).broadcast(output.shape)) for value in operation.inputs]
        name, dtype, parameters = operation.name, output.dtype, operation.parameters
        registers = [self.arithmetic.apply(name, row, dtype, parameters) for row in zip(*columns, strict=True)]
        self.bind(output, memory.in_registers(registers, output.shape, dtype))
        self.release(operation.inputs)

    def flush_all(self) -> None:
        """Emit all the waiting operations, in one loop for each shape."""
        for shape in list(self._waiting):
            self._flush(shape)

    def _flush(self, shape: Shape) -> None:
        """Emit the waiting operations of one shape in one loop, and store those results that are still needed."""
        waiting = self._waiting.pop(shape)
        fusion = self._fuse(list(waiting.values()))
        stored = {value: self.buffer_for(value, fusion.sources) for value in waiting if self._uses[value]}
        targets = [view.squeezed() for view in stored.values()]
        in_place = not {view.store for view in targets}.isdisjoint(view.store for view in fusion.sources)
        for pieces in self.memory.by_vector([*targets, *fusion.sources], len(shape), fusion.work, once=in_place):
            registers = fusion.evaluate(pieces[len(targets) :])
            for value, piece in zip(stored, pieces, strict=False):
                self.memory.store(piece, registers[value])
        for value, view in stored.items():
            self.bind(value, view)

    def _fuse(self, operations: Sequence[Operation]) -> Fusion:
        """Make a `Fusion` that computes these elementwise operations together, for the body of one loop.

        The sources have no axes of length 1, and stay intact until unused buffers are freed.
        """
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
        """Give a value as a fusion over views of its shape, with the waiting operations that only it needs."""
        if self.is_waiting(value):
            waiting, reads, own = self._waiting[value.long_axes], Counter([value]), []
            for output, operation in reversed(waiting.items()):
                if reads[output] == self._uses[output]:
                    own.append(operation)
                    reads.update(operation.inputs)
            for operation in own:
                del waiting[operation.outputs[0]]
            if not waiting:
                del self._waiting[value.long_axes]
            if own:
                fusion = self._fuse(own[::-1])
                axes = [axis for axis, size in enumerate(value.shape) if size != 1]
                return fusion._replace(sources=[view.broadcast(value.shape, axes) for view in fusion.sources])
        return Fusion([self.view(value)], 0, lambda pieces: {value: self.memory.load(pieces[0])})

    def write(self, target: View, value: Tensor) -> None:
        """Write a value into a view that overlaps nothing which the value reads."""
        fusion = self.consume(value)
        for piece, *pieces in self.memory.by_vector([target, *fusion.sources], work=fusion.work):
            self.memory.store(piece, fusion.evaluate(pieces)[value])

    def assign(self, targets: Sequence[View], values: Sequence[Tensor]) -> None:
        """Write all the values to their targets at once, although some may be views of the targets."""
        self.flush_all()
        stores, moves = {target.store for target in targets}, []
        for target, source in zip(targets, map(self.view, values), strict=True):
            if not source.coincides(target):
                moves.append((target, self.memory.copied(source) if source.store in stores else source))
        for target, source in moves:
            self.memory.copy(target, source)
