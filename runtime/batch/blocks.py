"""A function of a block of lanes, compiled to run over a chunk of any number of them."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any, Protocol

import numpy as np

from ..tracing import jax, jnp
from ..trees import leaves_of, map_leaves
from .executables import Executable, executable, on_accelerator

RowSource = Callable[[int, int], Any]  # gives the inputs of the lanes from one number up to another
Timed = tuple[Any, float]  # a chunk's results, and the seconds that they took

_CHUNK_BYTES, _MOST_LANES = 1 << 22, 1 << 15
_ACCELERATOR_BYTES, _WIDEST = 1 << 28, 1 << 16


class Work(Protocol):
    """A pure function of shared `arguments` and of a tree of arrays with the lanes last, giving another such tree."""

    @property
    def structure(self) -> Hashable:
        """A key that is equal for two pieces of work whose code is the same, whatever their `arguments`."""

    @property
    def arguments(self) -> Any:
        """The arrays that all lanes share, which may change without compiling again."""

    @property
    def width(self) -> int:
        """The best number of lanes for a CPU."""

    def __call__(self, arguments: Any, lanes: Any) -> Any: ...


@dataclass(frozen=True, eq=False)
class Blocks:
    """A `Work` compiled to run over blocks of lanes, from inputs to results that have a row for each lane.

    A new number of rows compiles nothing.
    """

    work: Work
    example: Any  # of the rows
    total: int  # of rows in the whole batch
    bytes_a_lane: int = 0  # of results

    @cached_property
    def _layout(self) -> tuple[int, int]:
        """The number of blocks in a chunk, and of lanes in a block, chosen to bound a chunk's memory."""
        size = self.bytes_a_lane + sum(8 * prod(leaf.shape[1:]) for leaf in leaves_of(self.example))
        width = self.work.width
        if self.total == 1:
            return 1, 1
        if on_accelerator():
            room = min(_WIDEST if width > 1 else _WIDEST // 64, _ACCELERATOR_BYTES // size)
            return 1, min(_power_of_two(2 * self.total - 1), _power_of_two(room))
        return _power_of_two(min(_MOST_LANES, _CHUNK_BYTES // size) // width), width

    @property
    def width(self) -> int:
        """The number of lanes in a block."""
        return self._layout[1]

    @property
    def capacity(self) -> int:
        """The most rows that one call can take."""
        return prod(self._layout)

    @cached_property
    def executable(self) -> Executable:
        """The compiled loop over the blocks of a chunk."""
        rows = map_leaves(lambda leaf: np.broadcast_to(leaf[0], (*self._layout, *leaf.shape[1:])), self.example)
        examples = self.work.arguments, rows, np.int64(0)
        return executable(self.work.structure, self._over_blocks, *examples, lanes=self.width)

    def __call__(self, rows: Any) -> Any:
        """Runs a chunk of at most `capacity` rows. In memory the results keep their lanes last."""
        count = len(leaves_of(rows)[0])
        filled = np.int64(-(-count // self.width))
        results = self.executable(self.work.arguments, self._padded(rows), filled, repeats=max(1, self.total / count))
        return map_leaves(lambda leaf: leaf[..., :count].transpose(-1, *range(leaf.ndim - 1)), results)

    def timed(self, rows: Any) -> Timed:
        """Runs a chunk, and gives its results and the seconds that it took, not counting compilation."""
        _ = self.executable  # compiling says nothing of how long a chunk takes
        began = time.perf_counter()
        return self(rows), time.perf_counter() - began

    def _padded(self, rows: Any) -> Any:
        """Reshapes rows to (blocks, lanes, ...), filling the last block that is used with copies of the last row."""

        def pad(leaf: Any) -> Any:
            if (count := len(leaf)) < self.capacity:
                # A block's spare lanes repeat the last, so that they take no longer and cannot fail.
                given, leaf = leaf, np.empty((self.capacity, *leaf.shape[1:]), leaf.dtype)
                leaf[:count], leaf[count : count + -count % self.width] = given, given[-1]
            return leaf.reshape(*self._layout, *leaf.shape[1:])

        return map_leaves(pad, rows)

    def _over_blocks(self, arguments: Any, rows: Any, count: Any) -> Any:
        """Runs the work on the first `count` blocks of padded rows, and joins the results along their lanes."""

        @jax.jit
        def block(number: Any) -> Any:
            pick = partial(jax.lax.dynamic_index_in_dim, index=number, keepdims=False, allow_negative_indices=False)
            return self.work(arguments, map_leaves(lambda leaf: jnp.moveaxis(pick(leaf), 0, -1), rows))

        def fill(number: Any, results: Any) -> Any:
            put = partial(jax.lax.dynamic_update_slice_in_dim, axis=-1, allow_negative_indices=False)
            return map_leaves(lambda whole, part: put(whole, part, number * self.width), results, block(number))

        first = np.int64(0)
        if self.capacity == self.width:
            return block(first)
        room = map_leaves(lambda s: jax.lax.empty((*s.shape[:-1], self.capacity), s.dtype), block.eval_shape(first))
        return jax.lax.fori_loop(first, count, fill, room)


def _power_of_two(most: int) -> int:
    return 1 << max(0, int(most).bit_length() - 1)
