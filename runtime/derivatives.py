"""Derivatives of a run with respect to its inputs, in forward or reverse mode."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import prod

from schisto.compiler import Array, CellKey, RunInputs, split
from schisto.dsl import hidden_name

from .simulation import Arguments, Outcome, Simulation
from .tracing import jax, jnp

InputShapes = Mapping[CellKey, tuple[int, ...]]

# Running an adaptive integration backwards costs about as much as this many derivatives carried forwards.
_COST_OF_ADJOINT = 24
_DIRECTIONS_AT_ONCE = 32


def prefers_reverse(simulation: Simulation, inputs: int, outputs: int) -> bool:
    """Tells whether reverse mode is possible and cheaper than forward mode, for so many inputs and outputs."""
    if simulation.program.channels:
        return False
    return inputs > outputs * (_COST_OF_ADJOINT if simulation.program.continuous else 2)


def jacobian(function: Callable[[Array], tuple[Array, Outcome]], at: Array, *, reverse: bool) -> tuple[Array, Outcome]:
    """Gives the Jacobian at `at`, of shape (outputs, inputs, lanes), and the function's second result.

    The function takes an array of (inputs, lanes), and gives one of (outputs, lanes) and an `Outcome`. Lanes do not
    interact.
    """

    def along_each(derivative: Callable[[Array], Array], like: Array) -> Array:
        def one(number: Array) -> Array:
            return derivative(jnp.broadcast_to((jnp.arange(len(like)) == number)[:, None], like.shape).astype(float))

        if len(like) == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(0))
        return jax.lax.map(one, jnp.arange(len(like)), batch_size=min(len(like), _DIRECTIONS_AT_ONCE))

    if reverse:
        value, pull_back, outcome = jax.vjp(function, at, has_aux=True)
        return along_each(lambda weights: pull_back(weights)[0], value), outcome
    columns, outcomes = along_each(lambda direction: jax.jvp(function, (at,), (direction,), has_aux=True)[1:], at)
    return columns.swapaxes(0, 1), jax.tree.map(lambda leaf: leaf[0], outcomes)


@dataclass(frozen=True, eq=False)
class Gradients:
    """A simulation whose outputs gain `#gradient`, of every value of `of` for every cell of `wrt` in turn.

    They also gain `#inputs`, the values of those cells.
    """

    simulation: Simulation
    of: str
    wrt: InputShapes

    @classmethod
    def of_output(cls, simulation: Simulation, of: str, wrt: InputShapes) -> Gradients:
        """Makes the work that differentiates the output `of`, in whichever mode is cheaper."""
        program = simulation.program
        outputs = len(simulation.arguments.targets) * prod(program.shape(program.nodes[program.outputs[of]].dims))
        reverse = prefers_reverse(simulation, sum(map(prod, wrt.values())), outputs)
        return cls(simulation.using(differentiated=True, reverse=reverse), of, wrt)

    def using(self, **choices: bool) -> Gradients:
        """Copies the work with other choices of `SolverOptions`."""
        return replace(self, simulation=self.simulation.using(**choices))

    @property
    def arguments(self) -> Arguments:
        """The arrays that all lanes share, which are the simulation's."""
        return self.simulation.arguments

    @property
    def structure(self) -> tuple[object, ...]:
        """The key under which the compiled code is cached: all that decides that code."""
        return "gradients", self.simulation.structure, self.of, tuple(self.wrt.items())

    @property
    def width(self) -> int:
        """How many lanes make a block."""
        return self.simulation.width

    def __call__(self, arguments: Arguments, lanes: RunInputs) -> Outcome:
        width = lanes.key.shape[-1]

        def perturbed(flat: Array) -> tuple[Array, Outcome]:
            outcome = self.simulation(arguments, lanes._replace(perturbations=split(flat, self.wrt)))
            return outcome.outputs[self.of].reshape(-1, width), outcome

        zeros = jnp.zeros((sum(map(prod, self.wrt.values())), width))
        gradient, outcome = jacobian(perturbed, zeros, reverse=self.simulation.options.reverse)
        gradient = jnp.where((outcome.status == 0)[None, None], gradient, jnp.nan)
        gradient = gradient.reshape(*outcome.outputs[self.of].shape[:-1], len(zeros), width)
        stepper, _ = self.simulation.stepper(arguments, lanes)
        inputs = jnp.concatenate([stepper.input(cells).reshape(-1, width) for cells in self.wrt])
        added = {hidden_name("gradient"): gradient, hidden_name("inputs"): inputs}
        return outcome._replace(outputs={**outcome.outputs, **added})
