"""A model as pure functions for the caller's own `jit`, `grad` and `vmap`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from schisto import compiler
from schisto.compiler import STATUS, TIME, Array, CellKey, RunInputs, State, Status, split
from schisto.dsl import hidden_name

from .batch.blocks import Blocks
from .derivatives import Shapes, jacobian, prefers_reverse
from .simulation import Outcome, Simulation


def with_integrator(simulation: Simulation) -> Simulation:
    """Traced code cannot fall back on the implicit integrator, so a trial run at the case's values chooses one."""
    if not simulation.program.continuous:
        return simulation
    lanes = RunInputs({}, {}, {}, np.zeros(1, np.uint64))
    stiff = Blocks(simulation, lanes, 1)(lanes).status[0] == Status.STIFF
    return simulation.using(stiff=bool(stiff), may_give_up=False)


def as_function(simulation: Simulation, wrt: Shapes) -> Callable[[Mapping[CellKey, Array], Array], dict[str, Array]]:
    """From some of the `wrt`, in the model's unit, and a key of shape (1,), to the outputs without a lane axis."""
    size = sum(map(prod, wrt.values()))
    reverse = not simulation.program.continuous or prefers_reverse(simulation, size, 1)
    simulation = with_integrator(simulation).using(differentiated=True, reverse=reverse)

    def run(values: Mapping[CellKey, Array], key: Array) -> Outcome:
        return simulation(jax.tree.map(jnp.asarray, simulation.arguments), RunInputs(values, {}, {}, key))

    @jax.jit
    def function(values: Mapping[CellKey, Array], key: Array) -> dict[str, Array]:
        lanes = {cells: jnp.broadcast_to(value, wrt[cells])[..., None] for cells, value in values.items()}
        outputs = run(lanes, key).outputs if reverse or not lanes else _by_forward_mode(run, lanes, key)
        return {name: value[..., 0] for name, value in outputs.items()}

    return function


def _by_forward_mode(
    run: Callable[[Mapping[CellKey, Array], Array], Outcome], values: Mapping[CellKey, Array], key: Array
) -> Any:
    """An adaptive loop cannot run backwards, but its Jacobian, taken forwards, serves `grad` as well as `jvp`."""
    shapes = {cells: value.shape[:-1] for cells, value in values.items()}

    def flat_run(flat: Array, key: Array) -> tuple[Array, Outcome]:
        outcome = run(split(flat, shapes), key)
        return jnp.concatenate([value.reshape(-1, 1) for _, value in sorted(outcome.outputs.items())]), outcome

    @jax.custom_jvp
    def outputs(flat: Array, key: Array) -> dict[str, Array]:
        return dict(flat_run(flat, key)[1].outputs)

    @outputs.defjvp
    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        slopes, outcome = jacobian(lambda flat: flat_run(flat, primals[1]), primals[0], reverse=False)
        names = sorted(outcome.outputs)
        change = (slopes * tangents[0][None]).sum(1)
        pieces = split(change, {name: outcome.outputs[name].shape[:-1] for name in names})
        return dict(outcome.outputs), pieces

    return outputs(jnp.concatenate([value.reshape(-1, 1) for value in values.values()]), key)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Snapshot(Mapping[str, Array]):
    """The state of a stepper. It reads like a dict of the model's variables, its outputs and `t`."""

    shown: dict[str, Array]
    inner: State
    solved: Mapping[str, Array]
    random_key: Array

    def __getitem__(self, name: str) -> Array:
        return self.shown[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.shown)

    def __len__(self) -> int:
        return len(self.shown)

    def __repr__(self) -> str:
        return f"State({self.shown!r})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.shown, self.inner, self.solved, self.random_key), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> Snapshot:
        return cls(*children)


class StepFunctions:
    """`init` and `step`. The unknowns are solved at the start and carried along."""

    def __init__(self, simulation: Simulation, show: Callable[[Mapping[str, Array]], dict[str, Array]]) -> None:
        """`show` gives outputs the form that users see."""
        self.simulation = simulation.using(
            may_give_up=False, differentiated=True, reverse=not simulation.program.channels
        )
        self.show = show

    def init(self, values: Mapping[CellKey, Array], key: Array) -> Snapshot:
        lanes = self._lanes(values, {}, key)
        solved, found = self.simulation.solver(jax.tree.map(jnp.asarray, self.simulation.arguments.solver), lanes)
        lanes = lanes._replace(solved={name: jnp.where(found[0], value, jnp.nan) for name, value in solved.items()})
        stepper = self._machine(lanes)
        return self._snapshot(stepper, stepper.start() | {hidden_name("count"): jnp.zeros(())}, lanes)

    def step(self, state: Snapshot, values: Mapping[CellKey, Array]) -> Snapshot:
        lanes = self._lanes(values, state.solved, state.random_key)
        stepper = self._machine(lanes)
        inner = stepper.mark(state.inner) | {hidden_name("count"): state.inner[hidden_name("count")] + 1}
        if isinstance(stepper, compiler.DiscreteStepper):
            return self._snapshot(stepper, stepper.step(inner), lanes)
        return self._snapshot(stepper, stepper.advance(inner, stepper.time_after(inner[hidden_name("count")])), lanes)

    def _lanes(self, values: Mapping[CellKey, Array], solved: Mapping[str, Array], key: Array) -> RunInputs:
        return RunInputs({cells: value[..., None] for cells, value in values.items()}, {}, solved, key)

    def _machine(self, lanes: RunInputs) -> compiler.Stepper:
        constants = jax.tree.map(jnp.asarray, self.simulation.arguments.constants)
        return compiler.stepper_for(self.simulation.program, constants, lanes, self.simulation.options)

    def _snapshot(self, stepper: compiler.Stepper, inner: State, lanes: RunInputs) -> Snapshot:
        stopped = inner[STATUS][0] != 0
        shown = self.show(
            {name: jnp.where(stopped, jnp.nan, value[..., 0]) for name, value in stepper.read(inner).items()}
        )
        return Snapshot(shown | {"t": inner[TIME][0]}, inner, lanes.solved, lanes.key)
