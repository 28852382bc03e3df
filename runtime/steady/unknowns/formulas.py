"""Solves for the unknowns inside a compiled run by their formulas, and checks them against the equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from schisto import compiler
from schisto.compiler import Array, Constants, Program, RunInputs

from ...tracing import jax, jnp
from ..residual import Residual, ResidualArguments, without_inputs

# A condition is met if it is no further from 0 than a thousandth of what this relative disturbance does to it.
_DISTURBANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FormulaSolver:
    """Gives each lane the values of the first chain of formulas that is feasible in it."""

    program: Program
    signs: tuple[tuple[str, ...], ...]  # for each chain, the outputs that cannot be negative
    residual: Residual
    arguments: tuple[Constants, ResidualArguments]
    most_lanes = None

    @property
    def structure(self) -> str:
        """Identifies the solver's code, apart from its numbers."""
        return repr(("closed", self.program.structure, self.signs, self.residual.structure))

    def __call__(
        self, arguments: tuple[Constants, ResidualArguments], lanes: RunInputs
    ) -> tuple[Mapping[str, Array], Array]:
        lanes = without_inputs(lanes, self.residual.unknowns)
        evaluator, outputs = compiler.NodeEvaluator(self.program, arguments[0], lanes, {}, {}), self.program.outputs
        solved: dict[str, Array] = {}
        found = jnp.zeros(1, bool)
        for number, signs in enumerate(self.signs):
            values = {name: evaluator[outputs[f"{number} {name}"]] for name in self.residual.unknowns}
            solved = {name: jnp.where(found, solved.get(name, value), value) for name, value in values.items()}
            tests = [(evaluator[outputs[name]] >= 0) & (evaluator[outputs[name]] < jnp.inf) for name in signs]
            found |= reduce(jnp.logical_and, tests, jnp.ones(1, bool))
        return solved, found & self._holds(*jax.lax.stop_gradient((arguments[1], lanes._replace(solved=solved))))

    def _holds(self, numbers: ResidualArguments, lanes: RunInputs) -> Array:
        residual = self.residual
        stepper = residual.stepper(numbers, lanes)
        sizes = residual.start(stepper)
        here = residual.conditions(stepper, numbers, sizes)
        other = residual.stepper(numbers, lanes._replace(solved=_disturbed(lanes.solved, 0.5)))
        there = residual.conditions(other, numbers, _disturbed(sizes, 0.0))
        # A step's change is a difference of sizes, and has their rounding.
        rounding = [0.0 if name in residual.program.rhs else 1e-14 * abs(sizes[name]) for name in residual.variables]
        rounding += [0.0] * len(residual.givens)
        return stepper.everywhere(
            abs(a) <= 1e-3 * abs(b - a) + floor for a, b, floor in zip(here, there, rounding, strict=True)
        )


def _disturbed(values: Mapping[str, Array], phase: float) -> dict[str, Array]:
    """Changes each cell by a small share of its own, so that no two changes cancel."""
    moved, count = {}, 0
    for name, value in values.items():
        shape = value.shape[:-1]
        shares = np.cos(2.4 * (count + phase + np.arange(prod(shape)))).reshape(*shape, 1)
        moved[name], count = value * (1 + _DISTURBANCE * shares), count + prod(shape)
    return moved
