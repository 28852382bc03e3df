"""Evaluating the nodes of a program's graph in JAX. What is constant in a run is evaluated once, outside every loop."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import Dims, hidden_name

from .. import random
from ..program.ir import MANY, REPEAT, ROW, SWITCHES, Assignments, Program, ProgramNode, cone
from .inputs import Array, CellKey, Constants, RunInputs
from .operations import histories
from .operations.arithmetic import CELLWISE, cellwise, real, select
from .operations.draws import Request, draw
from .operations.generations import effective_reproduction
from .operations.indexing import align, place, spread, take
from .operations.roots import find_root
from .operations.rows import Row, in_groups, join
from .operations.switches import overshoots, switch

_STACKED = hidden_name("")  # the axis along which like operations are stacked

_OF_DISTRIBUTIONS = {"pdf": random.density, "cdf": random.cumulative, "quantile": random.quantile}
_REDUCERS = {"sum": jax.lax.reduce_sum, "largest": jax.lax.reduce_max, "smallest": jax.lax.reduce_min}
_LONGEST_UNROLLED_SUM = 8


class NodeEvaluator:
    """Computes the values of a program's nodes in one state, each once.

    It belongs to the loop body or branch that made it.
    """

    def __init__(
        self,
        program: Program,
        constants: Constants,
        lanes: RunInputs,
        state: Mapping[str, Array],
        known: dict[int, Array],
    ) -> None:
        self.program, self.constants, self.lanes, self.state, self.known = program, constants, lanes, state, known

    @classmethod
    def constant(cls, program: Program, constants: Constants, lanes: RunInputs) -> NodeEvaluator:
        """Make an evaluator without a state, and evaluate the nodes that are constant in a run."""
        evaluator = cls(program, constants, lanes, {}, {})
        evaluator.prepare(
            [number for number, node in enumerate(program.nodes) if not node.dynamic and not node.unknowns]
        )
        return evaluator

    @cached_property
    def _numbers(self) -> Array:
        return jnp.expand_dims(self.constants.numbers, -1)

    def at(self, state: Mapping[str, Array], held: Mapping[int, Array] | None = None) -> NodeEvaluator:
        """Make the evaluator for a state, optionally with some switches held at given values."""
        return NodeEvaluator(self.program, self.constants, self.lanes, state, {**self.known, **(held or {})})

    def supposing(self, values: Mapping[int, Array]) -> NodeEvaluator:
        """Make an evaluator for the same state, in which these nodes have these values."""
        constant = {number: value for number, value in self.known.items() if not self.program.nodes[number].dynamic}
        return NodeEvaluator(self.program, self.constants, self.lanes, self.state, {**constant, **values})

    def needs(self, node: ProgramNode) -> Sequence[int]:
        """List the nodes whose values a node reads."""
        return [*node.args[1:3], *self._read_by_root(node)] if node.op == "root" else node.args

    def __getitem__(self, number: int) -> Array:
        return real(self.raw(number))

    def all(self, assignments: Assignments) -> dict[str, Array]:
        """Evaluate the node that is assigned to each name."""
        self.prepare(list(assignments.values()))
        return {name: self[node] for name, node in assignments.items()}

    def prepare(self, numbers: Sequence[int]) -> None:
        """Evaluate these nodes ahead of their use, doing like operations as one."""
        nodes = self.program.nodes
        for group in in_groups(self.program, numbers, self.known):
            self._need(arg for number in group for arg in nodes[number].args)
            together = self._draw if nodes[group[0]].op == "draw" else self._in_rows
            self.known.update(zip(group, together(group), strict=True))
        self._need(numbers)

    def raw(self, number: int) -> Array:
        """Give a node's value, leaving that of a condition boolean."""
        self._need([number])
        value = self.known[number]
        return jax.lax.index_in_dim(value.whole, value.at, keepdims=False) if isinstance(value, Row) else value

    def joined(self, numbers: Sequence[int]) -> Array:
        """Stack the values of nodes with the same dimensions along a new first axis."""
        self._need(numbers)
        return join([self.known[number] for number in numbers])

    def _need(self, numbers: Iterable[int]) -> None:
        """Evaluate these nodes and all that they read into `known`, operands first and without recursion."""
        nodes, known = self.program.nodes, self.known
        pending = [number for number in numbers if number not in known]
        while pending:
            node = nodes[pending[-1]]
            if missing := [arg for arg in self.needs(node) if arg not in known]:
                pending += missing
            elif (ready := pending.pop()) not in known:
                known[ready] = self._evaluate(ready, node)

    def overshoots(self, number: int) -> list[Array]:
        """Evaluate a switch's guards, of which one turns positive when it should leave the value that it holds."""
        node = self.program.nodes[number]
        return overshoots(node.op, self._operands(node), *self._rounding_and_bounds(node), self.raw(number))

    def _aligned(self, number: int, dims: Dims) -> Array:
        return align(self.raw(number), self.program.nodes[number].dims, dims)

    def _operands(self, node: ProgramNode) -> list[Array]:
        return [real(self._aligned(arg, node.dims)) for arg in node.args]

    def _rounding_and_bounds(self, node: ProgramNode) -> tuple[float, Array | None]:
        rounding, slot = node.data
        return rounding, None if slot is None else jnp.asarray(self.constants.arrays[slot])

    def _cellwise(self, number: int, operands: list[Array]) -> Array:
        node = self.program.nodes[number]
        if node.op in SWITCHES:
            return switch(node.op, list(map(real, operands)), *self._rounding_and_bounds(node))
        return cellwise(node.op, operands, node.data, number in self.program.finite_gradient)

    def _in_rows(self, group: list[int]) -> list[Row]:
        """Evaluate a group of like nodes as one stacked array, and give each node's row of it."""
        nodes, first = self.program.nodes, self.program.nodes[group[0]]
        dims = [nodes[arg].dims for arg in first.args]
        if first.op == "input":
            whole = self._inputs(group)
        elif first.op == "spread":
            whole = align(
                self.joined([nodes[number].args[0] for number in group]), (_STACKED, *dims[0]), (_STACKED, *first.dims)
            )
            whole = spread(whole, (len(group), *self.program.shape(first.dims)))
        elif first.op == "+" and len(dims) > _LONGEST_UNROLLED_SUM and len(set(dims)) == 1:
            terms = self.joined([arg for number in group for arg in nodes[number].args])
            whole = terms.reshape(len(group), len(dims), *terms.shape[1:]).sum(1)
        else:
            columns = (self.joined(column) for column in zip(*(nodes[number].args for number in group), strict=True))
            aligned = [
                align(column, (_STACKED, *own), (_STACKED, *first.dims))
                for column, own in zip(columns, dims, strict=True)
            ]
            whole = self._cellwise(group[0], aligned)
        return [Row(whole, row) for row in range(len(group))]

    def _evaluate(self, number: int, node: ProgramNode) -> Array | Row:
        op, program = node.op, self.program
        alike = len({program.nodes[arg].dims for arg in node.args}) == 1
        if op == "+" and len(node.args) >= MANY and alike:
            return self._in_rows([number])[0]
        if op in CELLWISE:
            return self._cellwise(number, [self._aligned(arg, node.dims) for arg in node.args])
        shape = program.shape(node.dims)
        match op:
            case "literal" | "missing":
                return jnp.full(1, node.data if op == "literal" else np.nan, jnp.float64)
            case "number":
                return Row(self._numbers, node.data)
            case "row":
                return Row(self.raw(node.args[0]), node.data)
            case "array":
                return jnp.expand_dims(self.constants.arrays[node.data], -1)
            case "read" if node.data == ROW:
                return self.state[ROW].astype(float)
            case "read":
                return self.state.get(REPEAT, jnp.zeros(1)) if node.data == REPEAT else self.state[node.data]
            case "solved":
                return jnp.asarray(self.lanes.solved[node.data])
            case "input":
                return self._input(node)
            case "spread":
                return spread(self._aligned(node.args[0], node.dims), shape)
            case "sum" | "largest" | "smallest":
                return self._reduced(node)
            case "stack" if alike:
                own = program.nodes[node.args[0]].dims
                return align(self.joined(node.args), (node.data, *own), node.dims)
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
            case "new" | "per head":
                return self[node.args[0]]
            case "rt":
                return effective_reproduction(self, node)
            case "draw":
                return self._draw([number])[0]
        return spread(_OF_DISTRIBUTIONS[op](node.data, *self._operands(node)), shape)

    def _reduced(self, node: ProgramNode) -> Array:
        value, dims = self[node.args[0]], self.program.nodes[node.args[0]].dims
        for axis in reversed([axis for axis, dim in enumerate(dims) if dim not in node.dims]):
            value = _REDUCERS[node.op](value, (axis,))  # an axis at a time, so that the others are vectorised
        return value

    def _input(self, node: ProgramNode) -> Array:
        """Evaluate an input as its lane's value, else the user's setting, else its default, plus any perturbation."""
        start, dims, _ = self.program.inputs[node.data]
        shape = self.program.shape(dims)
        setting = jax.lax.slice_in_dim(self.constants.settings, start, start + prod(shape)).reshape(*shape, 1)
        value = select(jax.lax.ne(setting, setting), real(self._aligned(node.args[0], dims)), setting)
        for chosen, new in _of_name(self.lanes.varied, node.data, shape):
            value = spread(new, shape) if chosen.all() else jnp.where(chosen, new, value)
        for chosen, perturbation in _of_name(self.lanes.perturbations, node.data, shape):
            value += perturbation if chosen.all() else jnp.where(chosen, perturbation, 0.0)
        return align(value, dims, node.dims)

    def _inputs(self, group: list[int]) -> Array:
        """Evaluate many inputs with the same dimensions at once, as `_input` does one."""
        program, nodes = self.program, [self.program.nodes[number] for number in group]
        dims, shape = program.inputs[nodes[0].data].dims, program.shape(program.inputs[nodes[0].data].dims)
        cells = np.add.outer([program.inputs[node.data].offset for node in nodes], np.arange(prod(shape)))
        given = jnp.asarray(self.constants.settings)[cells].reshape(len(nodes), *shape, 1)
        defaults = self.joined([node.args[0] for node in nodes])
        defaults = align(defaults, (_STACKED, *program.nodes[nodes[0].args[0]].dims), (_STACKED, *dims))
        whole = align(jnp.where(jnp.isnan(given), defaults, given), (_STACKED, *dims), (_STACKED, *nodes[0].dims))
        if dims:
            lanes = {name for name, _ in (*self.lanes.varied, *self.lanes.perturbations)}
            return join(
                [self._input(node) if node.data in lanes else Row(whole, row) for row, node in enumerate(nodes)]
            )
        zero = jnp.zeros(1)
        whole = join([self.lanes.varied.get((node.data, ()), Row(whole, row)) for row, node in enumerate(nodes)])
        return whole + join([self.lanes.perturbations.get((node.data, ()), zero) for node in nodes])

    def _read_by_root(self, node: ProgramNode) -> list[int]:
        """List the nodes that a root's residual reads, and that do not depend on its unknown."""
        nodes, residual = self.program.nodes, node.args[3]
        inside = [number for number in cone(nodes, [residual]) if set(nodes[number].unknowns) - set(node.unknowns)]
        return sorted({residual, *(arg for number in inside for arg in nodes[number].args)} - set(inside))

    def _root(self, node: ProgramNode) -> Array:
        unknown, low, high, residual = node.args
        read, shape = self._read_by_root(node), self.program.shape(node.dims)

        def evaluate(x: Array, values: list[Array]) -> Array:
            known = dict(zip(read, values, strict=True)) | {unknown: spread(x, shape)}
            inner = NodeEvaluator(self.program, self.constants, self.lanes, self.state, known)
            value = real(inner._aligned(residual, node.dims))
            return spread(value, shape, max(x.shape[-1], value.shape[-1]))

        ends = (spread(real(self._aligned(end, node.dims)), shape) for end in (low, high))
        return find_root(evaluate, [self[number] for number in read], *ends)

    def _draw(self, group: list[int]) -> list[Array | Row]:
        """Make the random draws of a group of nodes, like ones in one call, and give each node's row."""
        nodes, alike = self.program.nodes, defaultdict(list)
        for number in group:
            node = nodes[number]
            own = tuple(nodes[arg].dims for arg in node.args)
            alike[node.dims, node.args[:2], own, type(node.data[1])].append(number)
        rows: dict[int, Row] = {}
        for (dims, clock, own, _), members in alike.items():
            columns = zip(*(nodes[number].args[2:] for number in members), strict=True)
            args = [(self.joined(column), dims) for column, dims in zip(columns, own[2:], strict=True)]
            streams = [nodes[number].data[1] for number in members]
            request = Request(streams, dims, [self[arg] for arg in clock], args, self.state.get(ROW))
            whole = draw(self.program, self.lanes.key, nodes[group[0]].data[0], request)
            rows |= {number: Row(whole, row) for row, number in enumerate(members)}
        return [rows[number] for number in group]


def _of_name(values: Mapping[CellKey, Array], name: str, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """List for each entry of that name the cells that it covers, and its values with an axis for every dimension."""
    found = []
    for (owner, index), value in values.items():
        if owner == name:
            chosen = np.zeros([1 if at < 0 else size for at, size in zip(index, shape, strict=True)] + [1], bool)
            chosen[tuple(max(at, 0) for at in index)] = True
            found.append((chosen, jnp.expand_dims(value, [axis for axis, at in enumerate(index) if at >= 0])))
    return found
