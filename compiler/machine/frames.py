"""Evaluating the graph. What is constant in a run is evaluated once, outside every loop."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims

from .. import random
from ..program import REPEAT, Assignments, Node, Program, cone
from . import histories
from .arithmetic import LOGICAL, PLAIN, SINGULAR, SMOOTH, real, remainder, tamed, truth
from .draws import Request, draw, in_rounds
from .indexing import align, place, spread, take
from .inputs import Array, Cells, Constants, Lanes
from .roots import find_root
from .switches import overshoots, switch

_DISTRIBUTIONS = {"pdf": random.density, "cdf": random.cumulative}
_LONGEST_UNROLLED_SUM = 8


class Frame:
    """The values of nodes in one state. It belongs to the loop body or branch that made it."""

    def __init__(
        self, program: Program, constants: Constants, lanes: Lanes, state: Mapping[str, Array], known: dict[int, Array]
    ) -> None:
        self.program, self.constants, self.lanes, self.state, self.known = program, constants, lanes, state, known

    @classmethod
    def constant(cls, program: Program, constants: Constants, lanes: Lanes) -> Frame:
        frame = cls(program, constants, lanes, {}, {})
        for number, node in enumerate(program.nodes):
            if not node.dynamic and not node.unknowns:
                frame.raw(number)
        return frame

    def at(self, state: Mapping[str, Array], held: Mapping[int, Array] | None = None) -> Frame:
        """The frame of a state, optionally with some switches held at given values."""
        return Frame(self.program, self.constants, self.lanes, state, {**self.known, **(held or {})})

    def __getitem__(self, number: int) -> Array:
        return real(self.raw(number))

    def all(self, assignments: Assignments) -> dict[str, Array]:
        for together in in_rounds(self.program, assignments.values()):
            if fresh := [number for number in together if number not in self.known]:
                self.known.update(zip(fresh, self._draw([self.program.nodes[number] for number in fresh]), strict=True))
        return {name: self[node] for name, node in assignments.items()}

    def raw(self, number: int) -> Array:
        """A node's value, which for a condition is boolean."""
        nodes, known, pending = self.program.nodes, self.known, [number]
        while pending:
            node = nodes[pending[-1]]
            needs = [*node.args[1:3], *self._read_by_root(node)] if node.op == "root" else node.args
            if missing := [arg for arg in needs if arg not in known]:
                pending += missing
            elif (ready := pending.pop()) not in known:
                known[ready] = self._evaluate(ready, node)
        return known[number]

    def overshoots(self, number: int) -> list[Array]:
        node = self.program.nodes[number]
        return overshoots(node.op, self._operands(node), *self._rounding_and_bounds(node), self.known[number])

    def _aligned(self, number: int, dims: Dims) -> Array:
        return align(self.raw(number), self.program.nodes[number].dims, dims)

    def _operands(self, node: Node) -> list[Array]:
        return [real(self._aligned(arg, node.dims)) for arg in node.args]

    def _rounding_and_bounds(self, node: Node) -> tuple[float, Array | None]:
        rounding, slot = node.data
        return rounding, None if slot is None else jnp.asarray(self.constants.arrays[slot])

    def _evaluate(self, number: int, node: Node) -> Array:
        op, program = node.op, self.program
        if op in PLAIN:
            return PLAIN[op](*self._operands(node))
        if op in SINGULAR:
            return tamed(SINGULAR[op])(*self._operands(node))
        if op in SMOOTH:
            return (tamed(SMOOTH[op]) if number in program.tamed else SMOOTH[op])(*self._operands(node))
        if op in LOGICAL:
            return LOGICAL[op](*(truth(self._aligned(arg, node.dims)) for arg in node.args))
        shape = program.shape(node.dims)
        match op:
            case "literal" | "missing":
                return jnp.full(1, node.data if op == "literal" else np.nan, jnp.float64)
            case "number":
                return jax.lax.slice_in_dim(self.constants.numbers, node.data, node.data + 1)
            case "array":
                return jnp.expand_dims(self.constants.arrays[node.data], -1)
            case "read":
                return self.state.get(REPEAT, jnp.zeros(1)) if node.data == REPEAT else self.state[node.data]
            case "solved":
                return jnp.asarray(self.lanes.solved[node.data])
            case "input":
                return self._input(node)
            case "spread":
                return spread(self._aligned(node.args[0], node.dims), shape)
            case "if":
                condition, yes, no = (self._aligned(arg, node.dims) for arg in node.args)
                return jnp.where(truth(condition), real(yes), real(no))
            case "<" | "<=" | "floor" | "rank":
                return switch(op, self._operands(node), *self._rounding_and_bounds(node))
            case "remainder":
                top, bottom, whole = self._operands(node)
                return remainder(top, bottom, whole, node.data)
            case "sum":
                return self._sum(node)
            case "stack":
                items, axis = jnp.broadcast_arrays(*self._operands(node)), node.dims.index(node.data)
                return jnp.concatenate(items, axis)
            case "take" | "place":
                value, *positions = (self[arg] for arg in node.args)
                dims = program.nodes[node.args[0]].dims
                return (take if op == "take" else place)(value, dims, node.data, positions, node.dims, program.sizes)
            case "record":
                return histories.record(*self._operands(node))
            case "delay" | "window":
                buffer = self._aligned(node.args[0], (program.nodes[node.args[0]].dims[0], *node.dims))
                value, now, length = (real(self._aligned(arg, node.dims)) for arg in node.args[1:])
                return (histories.delay if op == "delay" else histories.window)(buffer, value, now, length, node.data)
            case "root":
                return self._root(node)
            case "draw":
                return self._draw([node])[0]
        kind, family = op.split(".")
        return spread(_DISTRIBUTIONS[kind](family, *self._operands(node)), shape)

    def _sum(self, node: Node) -> Array:
        value, dims = self[node.args[0]], self.program.nodes[node.args[0]].dims
        for axis in reversed([axis for axis, dim in enumerate(dims) if dim not in node.dims]):
            # A few terms are added by name, which fuses with its neighbours as a reduction does not.
            short = value.shape[axis] <= _LONGEST_UNROLLED_SUM
            value = PLAIN["+"](*jnp.unstack(value, axis=axis)) if short else value.sum(axis)
        return value

    def _input(self, node: Node) -> Array:
        start, dims, _ = self.program.inputs[node.data]
        shape = self.program.shape(dims)
        setting = jax.lax.slice_in_dim(self.constants.settings, start, start + prod(shape)).reshape(*shape, 1)
        value = jnp.where(jnp.isnan(setting), real(self._aligned(node.args[0], dims)), setting)
        for chosen, new in _of_name(self.lanes.varied, node.data, shape):
            value = spread(new, shape) if chosen.all() else jnp.where(chosen, new, value)
        for chosen, nudge in _of_name(self.lanes.nudges, node.data, shape):
            value += nudge if chosen.all() else jnp.where(chosen, nudge, 0.0)
        return align(value, dims, node.dims)

    def _read_by_root(self, node: Node) -> list[int]:
        """The nodes that a root's residual reads, and that do not depend on its unknown."""
        nodes, residual = self.program.nodes, node.args[3]
        inside = [number for number in cone(nodes, [residual]) if set(nodes[number].unknowns) - set(node.unknowns)]
        return sorted({residual, *(arg for number in inside for arg in nodes[number].args)} - set(inside))

    def _root(self, node: Node) -> Array:
        unknown, low, high, residual = node.args
        read, shape = self._read_by_root(node), self.program.shape(node.dims)

        def evaluate(x: Array, values: list[Array]) -> Array:
            known = dict(zip(read, values, strict=True)) | {unknown: spread(x, shape)}
            inner = Frame(self.program, self.constants, self.lanes, self.state, known)
            value = real(inner._aligned(residual, node.dims))
            return spread(value, shape, max(x.shape[-1], value.shape[-1]))

        ends = (spread(real(self._aligned(end, node.dims)), shape) for end in (low, high))
        return find_root(evaluate, [self[number] for number in read], *ends)

    def _draw(self, nodes: list[Node]) -> list[Array]:
        operands = ([(self[arg], self.program.nodes[arg].dims) for arg in node.args] for node in nodes)
        return draw(self.program, self.lanes.key, list(map(Request, nodes, operands)))


def _of_name(values: Mapping[Cells, Array], name: str, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """For each entry of that name: the cells that it covers, and its values with an axis for every dimension."""
    found = []
    for (owner, index), value in values.items():
        if owner == name:
            chosen = np.zeros([1 if at < 0 else size for at, size in zip(index, shape, strict=True)] + [1], bool)
            chosen[tuple(max(at, 0) for at in index)] = True
            found.append((chosen, jnp.expand_dims(value, [axis for axis, at in enumerate(index) if at >= 0])))
    return found
