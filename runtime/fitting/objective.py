"""Minus the log of likelihood times prior, with its exact gradient, compiled once for a whole fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array, Status
from schisto.dsl import Floats

from ..batch.executables import Executable, executable
from ..derivatives import jacobian, prefers_reverse
from ..tracing import jnp
from .coordinates import Coordinates, Estimated
from .data.likelihood import TOTAL, FitData, LogLikelihood
from .priors import Priors
from .trials import Trials

_OUTPUTS = 4  # as `prefers_reverse` counts: stopping at every row makes running backwards this much dearer
_STEEPEST = 1e120


class Evaluation(NamedTuple):
    """The objective and its gradient at one point, with the log-likelihood and how the run fared."""

    value: float
    log_likelihood: float
    status: float
    lowest: float
    gradient: Floats  # for the values, not their coordinates


class Objective:
    """The function that a fit minimises: minus the log of likelihood times prior.

    Called with coordinates, it gives the value and the gradient. Where either is missing, the value is infinite. A
    search replaces `coordinates` as it learns the scale of each parameter, which compiles nothing.
    """

    def __init__(self, data: FitData, estimated: Sequence[Estimated], *, gradients: bool = True) -> None:
        self.data, self.estimated, self.gradients = data, estimated, gradients
        self.coordinates, self.priors = Coordinates.of(estimated), Priors.of(data.case.model, estimated)
        self.names = [name for one in estimated for name in one.names]
        self.size, self.trials = len(self.coordinates.knee), Trials()
        reverse = gradients and prefers_reverse(data.simulation, self.size, _OUTPUTS)
        has_steps = not data.simulation.program.continuous
        likelihood = data.reversible_likelihood() if reverse and has_steps else data.likelihood()
        self.likelihood = likelihood.using(differentiated=gradients, reverse=reverse)
        self._compiled: dict[bool, Executable] = {}

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        found = self.evaluate(self.coordinates.inside(z))
        with np.errstate(over="ignore"):
            gradient = found.gradient * self.coordinates.jacobian(z)
        return (found.value, gradient) if _is_usable(found.value, gradient) else (np.inf, np.zeros(self.size))

    def losses(self, rows: Floats) -> Floats:
        """Gives the objective at each row of parameter values, or infinity where it or its gradient is unusable."""
        found = map(self.evaluate, rows)
        return np.array([one.value if _is_usable(one.value, one.gradient) else np.inf for one in found])

    def evaluate(self, values: Floats) -> Evaluation:
        """Gives the objective and its gradient at these values, within the steps allowed, and records the trial."""
        found = self._run(values, self.trials.allowance)
        # A likelihood of 0 is an answer, and no failure.
        failed = found.value != np.inf and not _is_usable(found.value, found.gradient)
        self.trials.note(values, failed=failed, given_up=bool(found.status == Status.GIVEN_UP))
        return found

    def needs_more_steps(self, values: Floats, steps: float) -> bool:
        """Tells whether a run at these values needs more than so many steps."""
        return bool(self._run(values, steps).status == Status.GIVEN_UP)

    def arguments(self, steps: float) -> tuple[Any, Coordinates]:
        """Gives the compiled function's shared arguments, for a run that is given up after so many steps."""
        return self.likelihood.allowing(steps), self.coordinates

    def with_integrator_for(self, z: Floats) -> LogLikelihood:
        """Gives the likelihood with the integrator that suits this point, for code that cannot change it later."""
        stiff = self._executable(stiff=False)(self.arguments(np.inf), self.coordinates.values(z))[2] == Status.STIFF
        return self.likelihood.using(stiff=bool(stiff), may_give_up=False)

    def structure(self, likelihood: LogLikelihood) -> tuple[object, ...]:
        """Gives the key under which the objective's compiled code for this likelihood is cached."""
        return "objective", likelihood.structure, self.priors, self.gradients

    def function(self, likelihood: LogLikelihood) -> Callable[[Any, Array], Array]:
        """Makes the objective as a traceable function of `arguments` and the values.

        It gives an `Evaluation` as one array.
        """

        def function(arguments: Any, values: Array) -> Array:
            (shared, stops), box = arguments

            def value(flat: Array) -> tuple[Array, Any]:
                stepper, solved = likelihood.simulation.stepper(shared, self.priors.lanes(flat))
                outcome = likelihood.run(stepper, solved, stops)
                total = -outcome.outputs[TOTAL] - self.priors.log_density(stepper, likelihood.observed, flat, box)
                return total[None], jnp.concatenate([total, outcome.outputs[TOTAL], outcome.status, outcome.lowest])

            if not self.gradients:
                return jnp.concatenate([value(values[:, None])[1], jnp.zeros_like(values)])
            summary: Array
            gradient, summary = jacobian(value, values[:, None], reverse=likelihood.simulation.options.reverse)
            return jnp.concatenate([summary, gradient.ravel()])

        return function

    def _run(self, values: Floats, steps: float) -> Evaluation:
        """Evaluates the objective within so many steps, and again with the implicit integrator if it proves stiff."""
        found = self._executable(stiff=False)(self.arguments(steps), values)
        if found[2] == Status.STIFF:
            found = self._executable(stiff=True)(self.arguments(steps), values)
        return Evaluation(found[0], found[1], found[2], found[3], found[4:])

    def _executable(self, *, stiff: bool) -> Executable:
        if stiff not in self._compiled:
            likelihood = self.likelihood.using(stiff=True, may_give_up=False) if stiff else self.likelihood
            examples = self.arguments(np.inf), np.zeros(self.size)
            self._compiled[stiff] = executable(self.structure(likelihood), self.function(likelihood), *examples)
        return self._compiled[stiff]


def _is_usable(value: float, gradient: Floats) -> bool:
    """Tells whether a value is finite, and its gradient small enough that the optimiser's products cannot overflow."""
    return bool(np.isfinite(value) and np.abs(gradient).max() < _STEEPEST)
