"""Evaluates how far a state is from steady, by the same steppers that runs use."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from schisto import compiler
from schisto.compiler import STATUS, TIME, Array, Constants, RunInputs, SolverOptions, State, split
from schisto.dsl import Floats, hidden_name

from ..tracing import jax, jnp
from . import threshold

Shapes = Mapping[str, tuple[int, ...]]
Nodes = Mapping[str, int]
Key = TypeVar("Key")


class ResidualArguments(NamedTuple):
    """The numbers that a compiled residual takes as arguments."""

    constants: Constants
    span: Array  # from when to when the state must return: numbers of steps, or under `ode` times


class Residual(compiler.steady.SteadyProgram):
    """Computes a state's right-hand side, or its change over a step or a cycle, which is 0 at a steady state."""

    def numbers(self, settings: Mapping[str, Floats]) -> ResidualArguments:
        """Collects the program's constants under these settings, and the span of time."""
        # Tighter than a run's, so that a run which starts on a cycle stays on it to its own accuracy.
        return ResidualArguments(compiler.constants_of(self.program, settings, 1e-10), np.array(self.span))

    def stepper(self, numbers: ResidualArguments, lanes: RunInputs, *, stiff: bool = False) -> compiler.Stepper:
        """Makes the stepper that evaluates the program for these inputs."""
        options = SolverOptions(stiff=stiff, may_give_up=not stiff, differentiated=True)
        return compiler.stepper_for(self.program, numbers.constants, lanes, options)

    def start(self, stepper: compiler.Stepper) -> State:
        """Computes the state at the start of a run, after the controls' one-off events."""
        state, evaluator = stepper.start(), stepper.constant
        state |= {name: _filled(stepper, evaluator[node], self.buffers[name]) for name, node in self.befores.items()}
        state = stepper.apply(state, self.once)
        return {name: state[name] for name in self.shapes}

    def with_histories(self, stepper: compiler.Stepper, sizes: State) -> State:
        """Adds to these sizes the histories that they would have if they had always been so."""
        nodes, state = self.program.nodes, stepper.start() | sizes
        values = {nodes[node.args[0]].data: node.args[1] for node in nodes if node.op == "record"}
        for _ in values:  # one history may read another
            evaluator = stepper.constant.at(state)
            state = state | {
                name: _filled(stepper, evaluator[node], self.buffers[name]) for name, node in values.items()
            }
        return {name: state[name] for name in self.shapes}

    def read(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, nodes: Nodes) -> State:
        """Evaluates some nodes of the program in a state."""
        evaluator = stepper.constant.at(self._placed(stepper, numbers, sizes))
        values = {name: stepper.wide(value) for name, value in evaluator.all(nodes).items()}
        if self.given_r0 and self.given_r0 in values:
            values[self.given_r0] = self._r0_miss(stepper, numbers, sizes, -values[self.given_r0])
        return values

    def suits_reverse_mode(self, nodes: Nodes, directions: int) -> bool:
        """Says whether some nodes have so few cells that reverse mode differentiates them faster, and is possible."""
        integrates = self.given_r0 in nodes and self.kind != "point"
        return not integrates and 4 * size_of(self.shapes_of(nodes)) < directions

    @cached_property
    def homes(self) -> NDArray[np.intp]:
        """For each infected cell, the index of the uninfected one that its cases come from; for others, their own."""
        homes, axes = np.arange(size_of(self.shapes)), self.program.variables
        cells = split(homes, self.shapes)
        for name, origin in self.origins.items():
            positions = dict(zip(axes[name], np.indices(self.shapes[name], sparse=True), strict=True))
            cells[name][...] = cells[origin][tuple(positions.get(dim, 0) for dim in axes[origin])]
        return homes

    def _r0_miss(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, target: Array) -> Array:
        """Computes a number that is 0 where R0 is `target`, for a run that starts with these sizes."""
        lanes, width = stepper.constant.lanes, stepper.width

        def changing(lanes: RunInputs, scale: Array) -> threshold.Change:
            scaled = lanes._replace(varied={**lanes.varied, (compiler.steady.NEW, ()): scale})
            own = self.stepper(numbers, scaled, stiff=stepper.options.stiff)
            return lambda x: stacked(self._changes(own, numbers, split(x, self.variables)), width)

        def among(names: Iterable[str]) -> Array:
            return np.repeat([name in names for name in self.variables], list(map(prod, self.variables.values())))

        infected, one = among(self.infected), jnp.ones(width)
        settling = np.flatnonzero(~infected & ~among(self.counters))
        cells = threshold.Cells(np.flatnonzero(infected), settling, self.homes[: len(infected)], among(self.counts))
        start = stacked((sizes[name] for name in self.variables), width)
        whole, without = changing(lanes, one), changing(lanes, 0 * one)
        clear = threshold.without_infection(whole, changing(jax.lax.stop_gradient(lanes), one), start, cells)
        if self.kind == "point":
            return threshold.spread_of_infection(whole, without, clear, cells) - target
        # Over a span new infections cause more, so they are divided by the target, and must then just hold their own.
        return jnp.log(threshold.spread_of_infection(changing(lanes, 1 / target), without, clear, cells))

    def change(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, *, mapped: bool) -> State:
        """Maps each variable and history to its change over the span if `mapped` or stepwise, and else to its rate."""
        program, state = self.program, self._placed(stepper, numbers, sizes)
        if program.continuous and not mapped:
            on_grid = [update for t in (*program.triggers, program.closing) if t for update in t.updates]
            after, derivatives = stepper.apply(state, on_grid), stepper.constant.at(state).all(program.rhs)
            return {name: stepper.wide(derivatives.get(name, after[name] - state[name])) for name in self.shapes}
        single = isinstance(stepper, compiler.DiscreteStepper) and self.kind != "cycle"
        after = stepper.step(state) if single else stepper.advance(state, numbers.span[1])  # type: ignore[attr-defined]
        after |= {name: jnp.roll(after[name], -self._steps(stepper, numbers.span[1]), 0) for name in self.buffers}
        fine, failed = after[STATUS] == 0, jnp.full(1, jnp.nan)
        return {name: stepper.where(fine, after[name] - sizes[name], failed) for name in self.shapes}

    def gross(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, *, mapped: bool) -> State:
        """Gives the size of what each change is a difference of, which sets its rounding error.

        That is the variable itself if `mapped`, and otherwise the sum of the terms of its right-hand side.
        """
        if mapped:
            return {name: jnp.abs(size) for name, size in sizes.items()}
        turnovers = self.read(stepper, numbers, sizes, self.turnovers)
        return {name: turnovers.get(name, jnp.zeros_like(size)) for name, size in sizes.items()}

    def conditions(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """Computes all that must be 0 for a run to start at a steady state: the `drifts` and the `misses`."""
        return [*self.drifts(stepper, numbers, sizes), *self.misses(stepper, numbers, sizes)]

    def drifts(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """Computes the change of each variable where that must be 0 at the start, and otherwise gives 0."""
        if not self.starts_at_rest:
            return [jnp.zeros_like(sizes[name]) for name in self.variables]
        return self._changes(stepper, numbers, sizes)

    def _changes(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """Computes the change of each variable, from sizes that have always been as they are."""
        change = self.change(stepper, numbers, self._lasting(stepper, sizes), mapped=self.kind != "point")
        return [change[name] for name in self.variables]

    def misses(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """Computes how far each `given` is from holding."""
        return list(self.read(stepper, numbers, self._lasting(stepper, sizes), self.givens).values())

    def _lasting(self, stepper: compiler.Stepper, sizes: State) -> State:
        """Gives the variables among `sizes`, with the histories that they would have if they had never changed."""
        return self.with_histories(stepper, {name: sizes[name] for name in self.variables})

    def _placed(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> State:
        """Makes the stepper's whole state from these sizes, at the beginning of the span."""
        state, first = stepper.start() | sizes, numbers.span[0]
        if self.kind != "cycle":
            return state
        if self.program.continuous:
            state[TIME] = stepper.wide(first[None])
        else:
            state |= {hidden_name("step"): first.astype(int), TIME: stepper.time_after(first)}
        state |= stepper.timetable(state[TIME])
        return state | {name: jnp.roll(sizes[name], self._steps(stepper, first), 0) for name in self.buffers}

    def _steps(self, stepper: compiler.Stepper, target: Array) -> Array:
        """Gives the number of whole steps from the start to `target`, which under `ode` is a time."""
        if self.program.continuous:
            origin = stepper.time_after(0.0)[0]
            target = (target - origin) / (stepper.time_after(1.0)[0] - origin)
        return jnp.round(target).astype(int)


def _filled(stepper: compiler.Stepper, value: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(value[None], (*shape, stepper.width))


def size_of(shapes: Mapping[Key, tuple[int, ...]]) -> int:
    """Counts the cells of arrays with these shapes."""
    return sum(map(prod, shapes.values()))


def stacked(values: Iterable[Array], width: int) -> Array:
    """Joins arrays into one matrix, with a row for each cell and a column for each of `width` lanes."""
    rows = [jnp.broadcast_to(value, (*value.shape[:-1], width)).reshape(-1, width) for value in values]
    return jnp.concatenate(rows) if rows else jnp.zeros((0, width))


def without_inputs(lanes: RunInputs, names: Iterable[str]) -> RunInputs:
    """Drops these names from the inputs that the lanes vary or perturb."""
    gone = set(names)
    varied, perturbations = ({c: value for c, value in each.items() if c[0] not in gone} for each in lanes[:2])
    return lanes._replace(varied=varied, perturbations=perturbations)
