"""Arrays as strided views of registers or of memory, so that slicing, transposing and broadcasting cost nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import NamedTuple

from .assembly import Register
from .graph import DType, Shape, Tensor


@dataclass(eq=False, slots=True)
class Registers:
    """A small array, in order: each register holds `width` elements, and a scalar one stands for as many equal ones."""

    rows: Sequence[Register]
    width: int = 1


@dataclass(eq=False, slots=True)
class Buffer:
    """Memory, `start` bytes past a pointer. It lives while values use it or loops have `pins` in it."""

    start: int = 0
    size: int = 0
    writable: bool = True
    pins: int = 0
    users: set[Tensor] = field(default_factory=set)


class View(NamedTuple):
    """An array in registers or in a buffer. The offset and strides count elements. Registers have no pointer."""

    store: Registers | Buffer
    pointer: str
    dtype: DType
    shape: Shape
    strides: Shape
    offset: int = 0

    @classmethod
    def dense(cls, store: Registers | Buffer, pointer: str, dtype: DType, shape: Shape) -> View:
        """View a store as an array of this shape, in row-major order."""
        return cls(store, pointer, dtype, shape, dense_strides(shape))

    @property
    def size(self) -> int:
        """Count its elements."""
        return prod(self.shape)

    def laid_out(self, shape: Sequence[int], strides: Sequence[int], shift: int = 0) -> View:
        """View the same store with another shape and strides, starting `shift` elements further on."""
        return View(self.store, self.pointer, self.dtype, tuple(shape), tuple(strides), self.offset + shift)

    def axes(self, order: Sequence[int]) -> View:
        """Keep these axes, in this order, and take the first entry along any other."""
        return self.laid_out([self.shape[axis] for axis in order], [self.strides[axis] for axis in order])

    def squeezed(self) -> View:
        """Drop the axes of length 1."""
        return self.axes([axis for axis, size in enumerate(self.shape) if size != 1])

    def broadcast(self, shape: Shape, axes: Sequence[int] | None = None) -> View:
        """Broadcast it to a shape, in which its own axes become `axes`, by default the first ones."""
        if shape == self.shape and axes is None:
            return self
        strides = [0] * len(shape)
        for axis, size, stride in zip(axes or range(len(shape)), self.shape, self.strides, strict=False):
            strides[axis] = stride if size > 1 else 0
        return self.laid_out(shape, strides)

    def sliced(self, starts: Sequence[int], shape: Shape, steps: Sequence[int] | None = None) -> View:
        """Take a slice of this shape, from `starts` and with these `steps`."""
        shift = sum(start * stride for start, stride in zip(starts, self.strides, strict=True))
        strides = [step * stride for step, stride in zip(steps, self.strides, strict=True)] if steps else self.strides
        return self.laid_out(shape, strides, shift)

    def reshaped(self, shape: Shape) -> View | None:
        """View the same elements in another shape, or give None if that would take a copy."""
        runs = [(size, strides[0]) for size, strides in coalesced(self.shape, [self.strides])]
        strides, left, stride = [], 1, 0
        for size in reversed(shape):
            if left == 1 and size != 1:
                left, stride = runs.pop()
            if left % size:
                return None
            strides.append(stride if size > 1 else 0)
            left, stride = left // size, stride * size
        return self.laid_out(shape, strides[::-1])

    def is_dense(self) -> bool:
        """Tell whether its elements lie side by side, in row-major order."""
        return self.squeezed().strides == dense_strides(self.squeezed().shape)

    def is_whole(self) -> bool:
        """Tell whether it is all of a buffer, in order."""
        fills = isinstance(self.store, Buffer) and self.size * self.dtype.itemsize == self.store.size
        return fills and self.is_dense()

    def coincides(self, other: View) -> bool:
        """Tell whether two views have the same elements, in the same order."""
        return self.store is other.store and self.squeezed() == other.squeezed()


@lru_cache(maxsize=1024)
def dense_strides(shape: Shape) -> Shape:
    """Give the strides of a row-major array of this shape, in elements."""
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


def coalesced(shape: Sequence[int], strides: Sequence[Shape]) -> list[tuple[int, Shape]]:
    """Merge axes that all views can walk as one, and give each remaining axis's size, with a stride for each view."""
    axes: list[tuple[int, Shape]] = []
    for axis, size in enumerate(shape):
        if size != 1:
            own = tuple(each[axis] for each in strides)
            joins = axes and axes[-1][1] == tuple(stride * size for stride in own)
            axes.append((axes.pop()[0] * size if joins else size, own))
    return axes
