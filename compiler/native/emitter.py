"""The body of one function: its operations in order, with its loops, branches and calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from .arithmetic import ELEMENTWISE
from .assembly import BOOL, Assembly, Register
from .graph import Carried, ControlFlow, Operation, Region, Tensor, UnsupportedError
from .movement import MOVING, as_elementwise, move
from .reductions import REDUCTIONS, reduced
from .storage import Storage
from .views import Buffer, View

_WORTH_COUNTING = 200  # instructions; a shorter branch counts as if it had run

AddCall = Callable[[Assembly, Region, Sequence[str]], None]  # given the addresses of the arguments, then the results


class Emitter:
    """A writer of LLVM instructions for regions. If it `polls`, each turn of a loop counts work and may be stopped."""

    def __init__(self, storage: Storage, call: AddCall, *, polls: bool) -> None:
        self.storage, self.memory, self.code = storage, storage.memory, storage.memory.code
        self.call, self.polls = call, polls

    def region(
        self, region: Region, owned: Sequence[Tensor] = (), slots: Sequence[View | None] | None = None
    ) -> list[Register]:
        """Emit a region, writing each result to its slot, and return the registers of the results that have none."""
        storage, pairs = self.storage, list(zip(region.results, slots or [None] * len(region.results), strict=True))
        stored = [(value, slot) for value, slot in pairs if slot]
        with storage.inside(region, owned, stored):
            for operation in region.operations:
                if isinstance(operation, ControlFlow):
                    self._control(operation)
                else:
                    self._operation(operation)
                self.memory.free_unused()
            registers = [register for value, slot in pairs if not slot for register in self._registers(value)]
            storage.assign([slot for _, slot in stored], [value for value, _ in stored])
        return registers

    def spend(self, since: int) -> None:
        """Emit code that takes the work added since the count stood at `since` off the fuel, the host's budget."""
        if self.polls:
            at, fuel = self._fuel()
            self.code.effect(f"store i64 {self.code.fresh(f'sub i64 {fuel}, {self.code.work - since}')}, ptr {at}")
            self.code.work = since

    def _fuel(self) -> tuple[str, str]:
        """Give the address of the fuel in the host's `RunControl`, and its value."""
        at = self.code.pure("getelementptr i64, ptr %control, i64 1")
        return at, self.code.fresh(f"load i64, ptr {at}")

    def _may_go_on(self) -> Register:
        code = self.code
        stop = code.fresh("load atomic i64, ptr %control monotonic, align 8")
        either = code.pure(f"or i64 {self._fuel()[1]}, {code.pure(f'sub i64 0, {stop}')}")
        return code.compute(f"icmp sge i64 {either}, 0", BOOL)

    def _registers(self, value: Tensor) -> list[Register]:
        width = self.memory.width(value.shape)
        return [self.code.widened(register, width) for register in self.memory.read(self.storage.view(value))]

    def _operation(self, operation: Operation) -> None:
        storage, name, first = self.storage, operation.name, operation.inputs[:1]
        if name in ELEMENTWISE:
            if name == "bitcast_convert_type" and first[0].dtype.itemsize != operation.outputs[0].dtype.itemsize:
                raise UnsupportedError("a bitcast between types of two sizes")
            return storage.compute(operation)
        if name in MOVING:
            large = storage.is_waiting(first[0]) and not self.memory.is_small(operation.outputs[0].shape)
            if large and (copy := as_elementwise(operation)):
                return storage.compute(copy)
            views = move(storage, operation)
        elif name in REDUCTIONS:
            views = [reduced(storage, operation)]
        elif name == "call":
            views = self._call(operation)
        else:
            raise UnsupportedError(f"the primitive `{name}`")
        for output, view in zip(operation.outputs, views, strict=True):
            storage.bind(output, view)
        return storage.release(operation.inputs)

    def _call(self, operation: Operation) -> list[View]:
        views = map(self.storage.view, operation.inputs)
        arguments = [v if v.is_dense() and isinstance(v.store, Buffer) else self.memory.copied(v) for v in views]
        results = list(map(self.storage.buffer_for, operation.outputs))
        self.call(self.code, operation.parameters["function"], list(map(self.memory.address, arguments + results)))
        return results

    def _control(self, control: ControlFlow) -> None:
        """Emit a loop or a branch. What it carries is in registers if small, and otherwise in one buffer, its slot."""
        storage, carried = self.storage, control.carried
        for value in control.captured:
            storage.view(value)
        selector = control.selector and storage.scalar(control.selector)
        slots = [self._slot(one) for one in carried]
        initial = [one.initial for one, slot in zip(carried, slots, strict=True) if one.initial and not slot]
        state = [register for value in initial for register in self._registers(value)] if control.test else []
        views = [
            slot or (storage.view(one.initial) if one.initial else None)
            for one, slot in zip(carried, slots, strict=True)
        ]
        with self._pinned(slots):
            storage.release(filter(None, [control.selector, *(one.initial for one in carried)]))
            state = self._branch(control, selector, views, slots) if selector else self._loop(control, state, slots)
            for one, view in zip(carried, self._views(carried, state, slots), strict=True):
                storage.bind(one.output, view)
        storage.release(control.captured)

    def _slot(self, one: Carried) -> View | None:
        if self.memory.is_small(one.output.shape):
            return None
        return self.storage.changeable(one.initial, one.output) if one.initial else self.storage.buffer_for(one.output)

    @contextmanager
    def _pinned(self, slots: Sequence[View | None]) -> Iterator[None]:
        """Keep the buffers of these slots from being freed within the enclosed code."""
        buffers = [slot.store for slot in slots if slot and isinstance(slot.store, Buffer)]
        for buffer in buffers:
            buffer.pins += 1
        yield
        for buffer in buffers:
            buffer.pins, self.memory.has_unused = buffer.pins - 1, True

    def _views(self, carried: Sequence[Carried], state: Sequence[Register], slots: Sequence[View | None]) -> list[View]:
        """Give a view of each value that a loop or branch carries: its slot, or else its registers in `state`."""
        registers, memory = iter(state), self.memory

        def in_registers(value: Tensor) -> View:
            count = value.size // memory.width(value.shape)
            return memory.in_registers(list(islice(registers, count)), value.shape, value.dtype)

        return [slot or in_registers(one.output) for one, slot in zip(carried, slots, strict=True)]

    def _bind_inside(self, carried: Sequence[Carried], views: Sequence[View | None]) -> list[Tensor]:
        for one, view in zip(carried, views, strict=True):
            if one.inside and view:
                self.storage.bind(one.inside, view)
        return [one.inside for one in carried if one.inside]

    def _loop(self, control: ControlFlow, state: list[Register], slots: Sequence[View | None]) -> list[Register]:
        """Emit a `while` loop that starts from the registers `state`, and return those that hold its results."""
        assert control.test
        code, work = self.code, self.code.work
        body, after = code.name("L"), code.name("L")
        with code.looping(state) as top:
            current = list(state)
            inside = self._bind_inside(control.carried, self._views(control.carried, state, slots))
            (going,) = self.region(control.test)
            if self.polls:
                going = self.storage.arithmetic("and", going, self._may_go_on())
            code.enter(body, f"br {going}, label %{body}, label %{after}")
            state[:] = self.region(control.bodies[0], inside, slots)
            self.spend(work)
        code.enter(after, f"br label %{top}")
        return current

    def _branch(
        self, control: ControlFlow, selector: Register, views: Sequence[View | None], slots: Sequence[View | None]
    ) -> list[Register]:
        """Emit a jump to the body that `selector` picks, and each body; return the registers of the results."""
        code, arrivals = self.code, []
        after, *labels = (code.name("L") for _ in range(len(control.bodies) + 1))
        cases = " ".join(f"{selector.type} {number}, label %{label}" for number, label in enumerate(labels[:-1]))
        jump = f"switch {selector}, label %{labels[-1]} [{cases}]"
        if len(labels) == 2:  # which LLVM compiles sooner
            jump = f"br i1 {code.pure(f'icmp eq {selector}, 0')}, label %{labels[0]}, label %{labels[1]}"
        for label, body in zip(labels, control.bodies, strict=True):
            code.enter(label, jump)
            with code.scope():
                work = code.work
                registers = self.region(body, self._bind_inside(control.carried, views), slots)
                if code.work - work > _WORTH_COUNTING:
                    self.spend(work)
            arrivals.append((code.label, registers))
            jump = f"br label %{after}"
        code.enter(after)
        return code.merged(arrivals)
