"""Loads, stores and the loops around them, and the places of buffers in a function's workspace."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import product
from math import prod
from operator import mul

import numpy as np

from .assembly import BOOL, BYTE, INDEX, Assembly, Register, literal, type_of
from .graph import DType, Shape
from .machine_code import ALIGNMENT, vector_width
from .views import Buffer, Registers, View, coalesced, dense_strides

_WIDEST = 8  # vector, along an axis that is not the lanes
_MANY_VIEWS = 16  # in one loop, from which on it is short of registers
_MOST_REGISTERS = 12  # of an array that is not kept in memory


class Memory:
    """A reader and writer of views. An array whose last axis has `lanes` entries is held in vectors of that width."""

    def __init__(self, code: Assembly, lanes: int) -> None:
        self.code, self.lanes, self.size = code, lanes, 0
        self._live: list[Buffer] = []  # in the order of their places
        self.has_unused = False

    def width(self, shape: Shape) -> int:
        """Give the width of the registers that hold an array of this shape: the lanes, or 1."""
        return self.lanes if shape and shape[-1] == self.lanes else 1

    def is_small(self, shape: Shape) -> bool:
        """Tell whether an array of this shape is kept in registers."""
        return prod(shape) <= _MOST_REGISTERS * self.width(shape)

    def allocate(self, shape: Shape, dtype: DType) -> View:
        """Place a buffer in the first gap that fits. It lasts until `free_unused`, unless it has a user or a pin."""
        buffer, at = Buffer(0, prod(shape) * dtype.itemsize), 0
        for other in self._live:
            if buffer.start + buffer.size <= other.start:
                break
            buffer.start, at = -(-(other.start + other.size) // ALIGNMENT) * ALIGNMENT, at + 1
        self._live.insert(at, buffer)
        self.size, self.has_unused = max(self.size, buffer.start + buffer.size), True
        return View.dense(buffer, "%room", dtype, shape)

    def free_unused(self) -> None:
        """Free the buffers that have neither users nor pins."""
        if self.has_unused:
            self._live, self.has_unused = [buffer for buffer in self._live if buffer.users or buffer.pins], False

    def address(self, view: View) -> str:
        """Emit the address of the first element of a view in memory."""
        assert isinstance(view.store, Buffer)
        place = view.store.start + view.offset * view.dtype.itemsize
        return self.code.pure(f"getelementptr i8, ptr {view.pointer}, i64 {place}") if place else view.pointer

    def moved(self, view: View, steps: Sequence[tuple[str, int]]) -> View:
        """Shift a view by amounts that are known only at run time: each of some registers times its stride."""
        pointer = view.pointer
        for index, stride in steps:
            if stride:
                shift = self.code.pure(f"mul i64 {index}, {stride * view.dtype.itemsize}")
                pointer = self.code.pure(f"getelementptr i8, ptr {pointer}, i64 {shift}")
        return view._replace(pointer=pointer)

    def load(self, view: View) -> Register:
        """Load a view that has at most one axis into a register. Equal elements may come as a scalar."""
        code, store, at = self.code, view.store, view.offset
        count, stride = (view.shape[0], view.strides[0]) if view.shape else (1, 0)
        count = count if stride else 1
        if isinstance(store, Registers):
            if (count, stride, at % count) == (store.width, 1, 0):
                return store.rows[at // count]
            places = [divmod(at + lane * stride, store.width) for lane in range(count)]
            scalars = [code.lane(store.rows[row], lane) for row, lane in places]
            return scalars[0] if len({scalar.text for scalar in scalars}) == 1 else code.vector(scalars)
        if count > 1 and stride != 1:
            return code.vector([self.load(view.laid_out((), (), lane * stride)) for lane in range(count)])
        held = type_of(BYTE if view.dtype == BOOL else view.dtype, count)
        loaded = code.fresh(f"load {held}, ptr {self.address(view)}, align {view.dtype.itemsize}")
        if view.dtype == BOOL:
            loaded = code.fresh(f"icmp ne {held} {loaded}, zeroinitializer")
        return Register(loaded, view.dtype, count)

    def store(self, view: View, register: Register) -> None:
        """Store a register into a view that has at most one axis."""
        code, (count, stride) = self.code, (view.shape[0], view.strides[0]) if view.shape else (1, 0)
        if count > 1 and stride != 1:
            for lane in range(count):
                self.store(view.laid_out((), (), lane * stride), code.lane(register, lane))
        else:
            if view.dtype == BOOL:
                register = code.compute(f"zext {register} to {type_of(BYTE, register.width)}", BYTE, register.width)
            code.effect(f"store {code.widened(register, count)}, ptr {self.address(view)}, align {view.dtype.itemsize}")

    def rows(self, view: View) -> list[View]:
        """Cut a small array into pieces, each the size of a register."""
        rank = len(view.shape) - (self.width(view.shape) > 1)
        shape, strides = view.shape[rank:], view.strides[rank:]
        indices = product(*map(range, view.shape[:rank]))
        return [view.laid_out(shape, strides, sum(map(mul, index, view.strides))) for index in indices]

    def read(self, view: View) -> list[Register]:
        """Load a small array into registers."""
        store, shape = view.store, view.shape
        if isinstance(store, Registers):  # two short cuts, which serve most operations
            if len(store.rows) * store.width == 1:
                return list(store.rows) * (prod(shape) // self.width(shape))
            if store.width == self.width(shape) and view.strides == dense_strides(shape) and not view.offset:
                return list(store.rows[: prod(shape) // store.width])
        return [self.load(row) for row in self.rows(view)]

    def in_registers(self, registers: Sequence[Register], shape: Shape, dtype: DType) -> View:
        """View registers as a small array of this shape."""
        return View.dense(Registers(registers, self.width(shape)), "", dtype, shape)

    def in_memory(self, view: View) -> View:
        """Spill a view to memory if it is in registers, so that a computed index can reach its elements."""
        if not isinstance(view.store, Registers):
            return view
        spilt = self.allocate((len(view.store.rows), view.store.width), view.dtype)
        for number, register in enumerate(view.store.rows):
            self.store(spilt.sliced((number, 0), spilt.shape).axes([1]), register)
        return view._replace(store=spilt.store, pointer=spilt.pointer)

    def copy(self, target: View, source: View) -> None:
        """Copy the elements of one view to another of the same shape."""
        for to, of in self.by_vector([target, source]):
            self.store(to, self.load(of))

    def copied(self, source: View) -> View:
        """Copy a view to a new buffer, and return that."""
        self.copy(target := self.allocate(source.shape, source.dtype), source)
        return target

    def by_vector(
        self, views: Sequence[View], rank: int | None = None, work: int = 1, *, once: bool = False
    ) -> Iterator[list[View]]:
        """Emit loops over the first `rank` axes of views that agree in them, by default all, a vector at a time.

        The caller writes the body for each list of pieces, which have the other axes and last the vector's.
        `work` is the size of that body. Unless `once`, a last vector may overlap the one before it.
        """
        shape = views[0].shape[:rank]
        if rank is None and self.is_small(shape):
            yield from map(list, zip(*map(self.rows, views), strict=True))
        elif prod(shape):
            axes = coalesced(shape, [view.strides for view in views])
            number, width = self._best_vector(axes, work, once)
            along = axes[number][1] if axes else [0] * len(views)
            rest = len(shape)
            pieces = [
                view.laid_out((*view.shape[rest:], width), (*view.strides[rest:], stride))
                for view, stride in zip(views, along, strict=True)
            ]
            steps = [width if axis == number else 1 for axis in range(len(axes))]
            yield from self._nest(pieces, axes, steps, [])

    def by_element(self, views: Sequence[View], rank: int, state: list[Register] | None = None) -> Iterator[list[View]]:
        """Emit loops over the first `rank` axes, an element at a time. The body may replace registers of `state`."""
        if prod(shape := views[0].shape[:rank]):
            axes = coalesced(shape, [view.strides for view in views])
            pieces = [view.axes(range(rank, len(view.shape))) for view in views]
            yield from self._nest(pieces, axes, [1] * len(axes), [] if state is None else state)

    def _best_vector(self, axes: Sequence[tuple[int, Shape]], work: int, once: bool) -> tuple[int, int]:
        """Choose the axis and the width that take the fewest instructions an element."""
        best, least = (len(axes) - 1, 1), float(work + len(axes[0][1])) if axes else 0.0
        for number, (size, strides) in reversed(list(enumerate(axes))):
            widest = vector_width() if np.count_nonzero(strides) >= _MANY_VIEWS else _WIDEST
            width = size if size == self.lanes else min(size, widest)
            while once and size % width:
                width -= 1
            moves = sum(1 if stride in (0, 1) else 2 * width for stride in strides)
            if (cost := (work + moves) * -(-size // width) / size * (2 if width > 4 else 1.5)) < least:
                best, least = (number, width), cost
        return best

    def _nest(
        self, views: list[View], axes: Sequence[tuple[int, Shape]], steps: Sequence[int], state: list[Register]
    ) -> Iterator[list[View]]:
        """Emit nested loops along `axes` by these `steps`, and yield once the views moved to the current position."""
        loops = [(size, step, strides) for (size, strides), step in zip(axes, steps, strict=True) if size > step]
        moves = [any(strides[number] for _, _, strides in loops) for number in range(len(views))]
        views = [self.in_memory(view) if moving else view for view, moving in zip(views, moves, strict=True)]
        with ExitStack() as nest:
            for size, step, strides in loops:
                index = nest.enter_context(self.code.counting(size, step, state))
                if size % step:
                    ends = [Register(index, INDEX), literal(size - step)]
                    index = self.code.external("llvm.umin.i64", INDEX, ends).text
                views = [self.moved(view, [(index, stride)]) for view, stride in zip(views, strides, strict=True)]
            yield views
