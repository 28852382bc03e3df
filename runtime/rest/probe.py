"""A balance compiled for the host: its values and their derivatives at any unknowns, state and settings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from schisto.compiler import Array, Cells, Lanes
from schisto.dsl import Floats, Span, error

from ..batch.executables import Executable, Function, executable
from .balance import Nodes, Numbers, size_of, split, stacked
from .setting import Setting

MOST_CELLS = 4000
_DIRECTIONS_AT_ONCE = 192


class Parts(NamedTuple):
    """Each flat. As derivatives, each has a column for each direction."""

    start: Floats  # of a run, after the one-off events
    state: Floats  # the one that was probed, with the histories that it would leave
    change: Floats
    givens: Floats
    outputs: Floats
    inputs: Floats  # the values of the nudged cells


class Probe:
    """Directions are numbered through the `unknowns`, the `state` and the `nudges` of inputs."""

    def __init__(
        self,
        setting: Setting,
        nudged: Iterable[Cells] = (),
        *,
        outputs: Sequence[str] | None = None,
        mapped: bool | None = None,
        second: bool = False,
    ) -> None:
        """With `outputs` it reads those, and no change. If `second`, the change is its derivative along a vector."""
        self.setting, self.balance = setting, (balance := setting.balance(outputs or ()))
        self.reads, self.second = outputs is not None, second
        self.mapped = bool(balance.period) if mapped is None else mapped
        self.mapped |= not balance.program.continuous
        self.nudged = {cells: self._shape(cells) for cells in nudged}
        ends = np.cumsum([0, *map(size_of, (balance.unknowns, balance.shapes)), size_of(self.nudged)])
        self.unknowns, self.state, self.nudges = (np.arange(ends[n], ends[n + 1]) for n in range(3))
        if (most := max(len(self.unknowns), len(self.state))) > MOST_CELLS:
            message = f"rest is a system of {most:,} equations, counting stages and histories"
            hint = f"the limit is {MOST_CELLS:,}: use fewer strata or a longer step"
            raise error("E1151", message, Span(setting.model.file), hint)
        self.stiff: bool | None = None if self.mapped and balance.program.continuous and not self.reads else False
        self._width = max(1, min(_DIRECTIONS_AT_ONCE, most + len(self.nudges)))
        self.is_costly = (
            most * {"point": 2, "step": 8, "cycle": 30}[balance.kind] > 250
        )  # so a search tries fewer starts
        self._compiled: dict[bool, Executable] = {}

    def _shape(self, cells: Cells) -> tuple[int, ...]:
        program = self.balance.program
        return program.shape(tuple(d for d, at in zip(program.inputs[cells[0]].dims, cells[1], strict=True) if at < 0))

    def __call__(
        self,
        unknowns: Floats,
        state: Floats | None = None,
        directions: Any = (),
        settings: Mapping[str, Floats] | None = None,
        along: Floats | None = None,
    ) -> tuple[Parts, Parts]:
        """The values and their derivatives, by default at the start."""
        numbers = self.balance.numbers({**self.setting.settings, **(settings or {})})
        zeros = np.zeros(len(self.state))
        point = np.concatenate([unknowns, zeros if state is None else state, np.zeros(len(self.nudges))])
        shared = numbers, point, np.array(state is None), zeros if along is None else along
        columns = np.full(max(1, -(-len(directions) // self._width)) * self._width, -1)
        columns[: len(directions)] = directions
        chunks = columns.reshape(-1, self._width)
        results = [self._run(bool(self.stiff), *shared, chunk) for chunk in chunks]
        if self.stiff is None:
            self.stiff = False
            if not np.isfinite(results[0][0].change).all():
                again = [self._run(True, *shared, chunk) for chunk in chunks]
                self.stiff = bool(np.isfinite(again[0][0].change).all())
                results = again if self.stiff else results
        slopes = (np.hstack(each)[:, : len(directions)] for each in zip(*(r[1] for r in results), strict=True))
        return results[0][0], Parts(*slopes)

    def _run(self, stiff: bool, *arguments: Any) -> Any:
        if stiff not in self._compiled:
            choices = self.setting.controlled, self.reads, self.second, self.mapped, stiff, tuple(self.nudged)

            def build(fuse: Callable[[Function], Function]) -> Function:
                function = jax.jit(lambda *arguments: self._differentiated(stiff, *arguments))
                return fuse(function) if self.balance.kind == "cycle" and not self.reads else function

            self._compiled[stiff] = executable(("probe", self.balance.structure, choices), build, *arguments)
        return self._compiled[stiff](*arguments)

    def _differentiated(
        self, stiff: bool, numbers: Numbers, point: Array, at_start: Array, along: Array, columns: Array
    ) -> Any:
        def towards(column: Array) -> Any:
            direction = (jnp.arange(len(point)) == column).astype(float)
            return jax.jvp(lambda point: self._parts(stiff, numbers, point, at_start, along), (point,), (direction,))

        return jax.vmap(towards, out_axes=(None, 1))(columns)

    def _parts(self, stiff: bool, numbers: Numbers, point: Array, at_start: Array, along: Array) -> Parts:
        balance = self.balance
        solved, state, nudges = jnp.split(point[:, None], np.cumsum([len(self.unknowns), len(self.state)]))
        lanes = Lanes({}, split(nudges, self.nudged), split(solved, balance.unknowns), jnp.zeros(1, jnp.uint64))
        machine = balance.machine(numbers, lanes, stiff=stiff)
        start, given = balance.start(machine), split(state, balance.shapes)
        remembered = balance.remembered(
            machine, {name: jnp.where(at_start, start[name], given[name]) for name in given}
        )
        sizes = {name: jnp.where(at_start, remembered[name], given[name]) for name in given}

        def change(sizes: dict[str, Array]) -> Array:
            return stacked(balance.change(machine, numbers, sizes, mapped=self.mapped).values(), 1)

        changed: Array
        if self.reads:
            changed = jnp.zeros((0, 1))
        elif self.second:
            changed = jax.jvp(change, (sizes,), (split(along[:, None], balance.shapes),))[1]
        else:
            changed = change(sizes)

        def read(nodes: Nodes) -> Array:
            return stacked(balance.read(machine, numbers, sizes, nodes).values(), 1)[:, 0]

        # The givens are conditions on the start alone, and may cost far more than the change.
        program, wanted = balance.program, {} if self.reads or self.setting.controlled else balance.givens
        count = size_of({name: program.shape(program.nodes[node].dims) for name, node in wanted.items()})
        givens = jax.lax.cond(at_start, lambda: read(wanted), lambda: jnp.zeros(count))
        outputs = read(program.outputs)
        start, remembered = (stacked(each.values(), 1)[:, 0] for each in (start, remembered))
        return Parts(
            start, remembered, changed[:, 0], givens, outputs, stacked(map(machine.input, self.nudged), 1)[:, 0]
        )
