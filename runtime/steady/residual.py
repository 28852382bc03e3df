"""How far a state is from rest, read from the steppers that run: its slopes, or its change in a step or a cycle."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from schisto import compiler
from schisto.compiler import STATUS, TIME, Array, Constants, Program, RunInputs, SolverOptions, State
from schisto.dsl import Dims, Floats, hidden_name

from ..tracing import jnp

Shapes = Mapping[str, tuple[int, ...]]
Nodes = Mapping[str, int]
Key = TypeVar("Key")


class ResidualArguments(NamedTuple):
    """All the numbers of a balance."""

    constants: Constants
    span: Array  # from when to when the state must return: numbers of steps, or under `ode` times


@dataclass(frozen=True, eq=False)
class Residual:
    """A model at rest, free of sympy. Its state is `variables` and then `buffers`, the oldest slot of each first."""

    program: Program
    kind: Literal["point", "step", "cycle"]
    span: tuple[float, float]
    period: float  # of the map whose multipliers decide stability, or 0 for a flow
    variables: Shapes
    buffers: Shapes
    unknowns: Shapes
    axes: Mapping[str, Dims]  # of the variables and the unknowns
    owners: Mapping[str, str]  # the modeller's name for each variable
    origins: Mapping[str, str]  # for an infected compartment, the uninfected one that leads to it
    givens: Nodes
    befores: Nodes  # what each history holds at the start
    turnovers: Nodes  # the sum of the sizes of each slope's terms
    once: tuple[Nodes, ...]

    @property
    def shapes(self) -> Shapes:
        return {**self.variables, **self.buffers}

    @property
    def structure(self) -> str:
        return repr((self.program.structure, self.kind, self.shapes, self.givens, self.befores, self.once))

    def shapes_of(self, nodes: Nodes) -> Shapes:
        return {name: self.program.shape(self.program.nodes[node].dims) for name, node in nodes.items()}

    def numbers(self, settings: Mapping[str, Floats]) -> ResidualArguments:
        # Tighter than a run's, so that a run which starts on a cycle stays on it to its own accuracy.
        return ResidualArguments(compiler.constants_of(self.program, settings, 1e-10), np.array(self.span))

    def stepper(self, numbers: ResidualArguments, lanes: RunInputs, *, stiff: bool = False) -> compiler.Stepper:
        options = SolverOptions(stiff=stiff, may_give_up=not stiff, differentiated=True)
        return compiler.stepper_for(self.program, numbers.constants, lanes, options)

    def start(self, stepper: compiler.Stepper) -> State:
        """The state at the start of a run, after the controls' one-off events."""
        state, evaluator = stepper.start(), stepper.constant
        state |= {name: _filled(stepper, evaluator[node], self.buffers[name]) for name, node in self.befores.items()}
        state = stepper.apply(state, self.once)
        return {name: state[name] for name in self.shapes}

    def with_histories(self, stepper: compiler.Stepper, sizes: State) -> State:
        """The sizes, with the histories that they would have if they had always been so."""
        nodes, state = self.program.nodes, stepper.start() | sizes
        values = {nodes[node.args[0]].data: node.args[1] for node in nodes if node.op == "record"}
        for _ in values:  # one history may read another
            evaluator = stepper.constant.at(state)
            state = state | {
                name: _filled(stepper, evaluator[node], self.buffers[name]) for name, node in values.items()
            }
        return {name: state[name] for name in self.shapes}

    def read(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, nodes: Nodes) -> State:
        evaluator = stepper.constant.at(self._placed(stepper, numbers, sizes))
        return {name: stepper.wide(value) for name, value in evaluator.all(nodes).items()}

    def change(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State, *, mapped: bool) -> State:
        """Over the span if `mapped`. Otherwise, which serves at a `point`, slopes stand for what is integrated."""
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
        """What each change is a difference of, and so has the rounding of: sizes, or else a slope's terms."""
        if mapped:
            return {name: jnp.abs(size) for name, size in sizes.items()}
        turnovers = self.read(stepper, numbers, sizes, self.turnovers)
        return {name: turnovers.get(name, jnp.zeros_like(size)) for name, size in sizes.items()}

    def conditions(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """All that must be 0 for a run to start at rest."""
        return [*self.drifts(stepper, numbers, sizes), *self.misses(stepper, numbers, sizes)]

    def drifts(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """The change of each variable, from sizes that have always been so."""
        change = self.change(stepper, numbers, self._lasting(stepper, sizes), mapped=self.kind != "point")
        return [change[name] for name in self.variables]

    def misses(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> list[Array]:
        """How far each `given` is from holding."""
        return list(self.read(stepper, numbers, self._lasting(stepper, sizes), self.givens).values())

    def _lasting(self, stepper: compiler.Stepper, sizes: State) -> State:
        return self.with_histories(stepper, {name: sizes[name] for name in self.variables})

    def _placed(self, stepper: compiler.Stepper, numbers: ResidualArguments, sizes: State) -> State:
        """The whole state of the stepper, at the beginning of the span."""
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
        if self.program.continuous:
            origin = stepper.time_after(0.0)[0]
            target = (target - origin) / (stepper.time_after(1.0)[0] - origin)
        return jnp.round(target).astype(int)


def _filled(stepper: compiler.Stepper, value: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(value[None], (*shape, stepper.width))


def are_few(values: int, directions: int) -> bool:
    """Whether what is read is better differentiated backwards, as is a prevalence that sums over many strata."""
    return 4 * values < directions


def size_of(shapes: Mapping[Key, tuple[int, ...]]) -> int:
    return sum(map(prod, shapes.values()))


def stacked(values: Iterable[Array], width: int) -> Array:
    """As (cells, lanes)."""
    rows = [jnp.broadcast_to(value, (*value.shape[:-1], width)).reshape(-1, width) for value in values]
    return jnp.concatenate(rows) if rows else jnp.zeros((0, width))


def without(lanes: RunInputs, names: Iterable[str]) -> RunInputs:
    """Lanes that leave these inputs alone."""
    gone = set(names)
    varied, perturbations = ({c: value for c, value in each.items() if c[0] not in gone} for each in lanes[:2])
    return lanes._replace(varied=varied, perturbations=perturbations)
