"""Writes the nodes of a program as linear in the infected, with coefficients that are read in the current state.

Each node's value is what it would be without infection, plus its slope applied to the infected. Without infection the
slopes are the derivatives. With it they are secants, and a product is charged to the factor that carries infection:
`beta S I / N` has the slope `beta S / N`, although `N` counts the infected too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from ...program.ir import Program, ProgramNode, cone
from ..inputs import Array
from .arithmetic import divide, finite_or_zero
from .indexing import align, spread

_LINEAR = ("+", "-", "neg", "spread", "sum", "stack", "row")
_NEAR = 1e-5  # below this relative rise the derivative halfway is more accurate than the secant


class Evaluator(Protocol):
    """What gives the value of each node in one state."""

    program: Program
    known: dict[int, Array]

    def __getitem__(self, number: int) -> Array: ...

    def needs(self, node: ProgramNode) -> Sequence[int]:
        """List the nodes whose values a node reads."""

    def supposing(self, values: Mapping[int, Array]) -> Self:
        """Make an evaluator in which these nodes have these values."""


class Linear(NamedTuple):
    """A value `now`, what it would be `clear` of infection, and its `slope` along one direction, if it has any."""

    now: Array
    clear: Array
    slope: Array  # or None


class Slopes:
    """Finds the `Linear` form of nodes from those of the `variables`, with new infections multiplied by `scale`."""

    def __init__(self, evaluator: Evaluator, variables: Mapping[int, Linear], scale: Array) -> None:
        self.nodes, self.evaluator, self.scale = evaluator.program.nodes, evaluator, scale
        self.now = evaluator.supposing({number: one.now for number, one in variables.items()})
        self.clear = evaluator.supposing({number: one.clear for number, one in variables.items()})
        self.slopes = {number: one.slope for number, one in variables.items() if one.slope is not None}
        self.reads = {number: frozenset([order]) for order, number in enumerate(self.slopes)}
        self.done = set(variables)

    def of(self, numbers: Sequence[int]) -> list[Linear]:
        """Give the linear form of each of these nodes."""
        for number in sorted(cone(self.nodes, numbers) - self.done):
            node = self.nodes[number]
            if node.unknowns:  # a root is taken as a function of all else that it reads
                continue
            operands = list(dict.fromkeys(self.evaluator.needs(node)))
            moving = [arg for arg in operands if arg in self.slopes]
            if node.op in ("new", "per head", "delay", "window"):
                self._revalue(number, node, moving)
            if moving and node.op != "per head":
                self.slopes[number] = self._slope(number, operands, moving)
                self.reads[number] = frozenset().union(*(self.reads[arg] for arg in moving))
            self.done.add(number)
        return [Linear(self.now[number], self.clear[number], self.slopes.get(number)) for number in numbers]

    def _aligned(self, number: int, node: ProgramNode) -> Linear:
        parts = self.now[number], self.clear[number], self.slopes.get(number)
        return Linear(*(None if x is None else align(x, self.nodes[number].dims, node.dims) for x in parts))

    def _revalue(self, number: int, node: ProgramNode, moving: Sequence[int]) -> None:
        """Give values of their own to the marks, and to a history, which without infection would hold none."""
        if node.op == "per head":
            self.clear.known[number] = self.now[number]
        elif node.op == "new":
            now, clear, _ = self._aligned(node.args[0], node)
            self.now.known[number], self.clear.known[number] = now + (self.scale - 1) * clear, self.scale * clear
        elif moving:
            self.clear.known[number] = self._remembered(self._aligned(node.args[1], node).clear, node)

    def _remembered(self, value: Array, node: ProgramNode) -> Array:
        """Give a `delay` or a `window` of a value that has always been the same."""
        value = value * self._aligned(node.args[3], node).now if node.op == "window" else value
        return spread(value, self.evaluator.program.shape(node.dims))

    def _slope(self, number: int, operands: Sequence[int], moving: Sequence[int]) -> Array:
        node = self.nodes[number]
        if node.op == "new":
            return self.scale * self.slopes[node.args[0]]
        if node.op in ("delay", "window"):
            return self._remembered(self._aligned(node.args[1], node).slope, node)
        if node.op == "*":
            factors = [(self._aligned(arg, node), self.reads.get(arg, frozenset())) for arg in node.args]
            slope = reduce(_product, factors)[0].slope
        elif node.op == "/":
            slope = _quotient(*(self._aligned(arg, node) for arg in node.args))
        elif node.op in _LINEAR:
            slope = self._derivative(number, {arg: self.now[arg] for arg in operands}, moving)
        else:
            slope = sum(self._secant(number, operands, operands.index(arg)) for arg in moving)
        return spread(slope, self.evaluator.program.shape(node.dims))

    def _derivative(self, number: int, at: Mapping[int, Array], moving: Sequence[int]) -> Array:
        def value(*changed: Array) -> Array:
            return self.evaluator.supposing({**at, **dict(zip(moving, changed, strict=True))})[number]

        pairs = (jnp.broadcast_arrays(at[arg], self.slopes[arg]) for arg in moving)
        values, slopes = zip(*pairs, strict=True)
        return jax.jvp(value, values, slopes)[1]

    def _secant(self, number: int, operands: Sequence[int], position: int) -> Array:
        """Find the part of a node's slope that is due to one operand, after those before it have become infected."""
        node, arg = self.nodes[number], operands[position]
        others = {x: (self.now if n < position else self.clear)[x] for n, x in enumerate(operands)}
        low, high = self.clear[arg], self.now[arg]
        derivative = finite_or_zero(self._derivative(number, others | {arg: (low + high) / 2}, [arg]))
        mixes_cells = node.op == "place" or (node.op == "take" and position == 0)
        if mixes_cells or not set(self.nodes[arg].dims) <= set(node.dims):
            return derivative
        before, after = (self.evaluator.supposing(others | {arg: end})[number] for end in (low, high))
        far = jnp.abs(after - before) > _NEAR * (jnp.abs(after) + jnp.abs(before))
        own = self._aligned(arg, node)
        secant = jnp.where(far, after - before, 0.0) / jnp.where(far, own.now - own.clear, 1.0)
        return jnp.where(far, secant * own.slope, derivative)


_Factor = tuple[Linear, frozenset[int]]  # with the variables whose slopes it reads, numbered in order


def _product(first: _Factor, second: _Factor) -> _Factor:
    """Multiply two factors. The one that infection changes more, relatively, meets the other at its current value.

    Of two that are 0 without infection, it is the one that reads fewer variables, or else an earlier variable.
    """
    (a, a_reads), (b, b_reads) = first, second
    if a.slope is None or b.slope is None:
        slope = b.slope * a.now if b.slope is not None else a.slope * b.now if a.slope is not None else None
    else:
        wins_tie = (len(a_reads), min(a_reads)) <= (len(b_reads), min(b_reads))
        greater = jnp.abs((a.now - a.clear) * b.clear) > jnp.abs((b.now - b.clear) * a.clear)
        carries = jnp.where(a.clear == 0, (b.clear != 0) | wins_tie, greater)
        choose = partial(jnp.where, carries)
        slope = a.slope * choose(b.now, finite_or_zero(b.clear)) + b.slope * choose(finite_or_zero(a.clear), a.now)
    return Linear(a.now * b.now, a.clear * b.clear, slope), a_reads | b_reads


def _quotient(top: Linear, bottom: Linear) -> Array:
    """Give the slope of a quotient, which is 0 where its denominator is."""
    change = 0.0 if top.slope is None else top.slope
    if bottom.slope is not None:
        change -= finite_or_zero(divide(top.clear, bottom.clear)) * bottom.slope
    return change * finite_or_zero(divide(jnp.ones_like(bottom.now), bottom.now))
