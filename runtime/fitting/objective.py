"""Minus the log of likelihood times prior, with its exact gradient, compiled once for a whole fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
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
    value: float
    log_likelihood: float
    status: float
    lowest: float
    gradient: Floats  # for the values, not their coordinates


class Objective:
    """Called with coordinates, it gives the value and the gradient. Where either is missing, the value is infinite.

    A search replaces `coordinates` as it learns the scale of each parameter, which compiles nothing.
    """

    def __init__(self, data: FitData, estimated: Sequence[Estimated], *, gradients: bool = True) -> None:
        self.data, self.estimated, self.gradients = data, estimated, gradients
        self.coordinates, self.priors = Coordinates.of(estimated), Priors.of(data.case.model, estimated)
        self.names = [name for one in estimated for name in one.names]
        self.size, self.trials = len(self.coordinates.knee), Trials()
        reverse = gradients and prefers_reverse(data.simulation, self.size, _OUTPUTS)
        evidence = _reversible(data) if reverse and not data.simulation.program.continuous else data.evidence()
        self.evidence = evidence.using(differentiated=gradients, reverse=reverse)
        self._compiled: dict[bool, Executable] = {}

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        found = self.evaluate(self.coordinates.inside(z))
        with np.errstate(over="ignore"):
            gradient = found.gradient * self.coordinates.slopes(z)
        return (found.value, gradient) if _is_usable(found.value, gradient) else (np.inf, np.zeros(self.size))

    def loss(self, values: Floats) -> float:
        found = self.evaluate(values)
        return found.value if _is_usable(found.value, found.gradient) else np.inf

    def evaluate(self, values: Floats) -> Evaluation:
        found = self._run(values, self.trials.allowance)
        # A likelihood of 0 is an answer, and no failure.
        failed = found.value != np.inf and not _is_usable(found.value, found.gradient)
        self.trials.note(values, failed=failed, given_up=bool(found.status == Status.GIVEN_UP))
        return found

    def runs_out(self, values: Floats, steps: float) -> bool:
        return bool(self._run(values, steps).status == Status.GIVEN_UP)

    def arguments(self, steps: float) -> tuple[Any, Coordinates]:
        """Of a run that is given up after so many steps."""
        return self.evidence.allowing(steps), self.coordinates

    def settled(self, z: Floats) -> LogLikelihood:
        """For code that cannot change its integrator: the run with the one that suits this point."""
        stiff = self._executable(stiff=False)(self.arguments(np.inf), self.coordinates.values(z))[2] == Status.STIFF
        return self.evidence.using(stiff=bool(stiff), may_give_up=False)

    def structure(self, evidence: LogLikelihood) -> tuple[object, ...]:
        return "objective", evidence.structure, self.priors, self.gradients

    def function(self, evidence: LogLikelihood) -> Callable[[Any, Array], Array]:
        """Of `arguments` and the values. It gives an `Evaluation` as one array."""

        def function(arguments: Any, values: Array) -> Array:
            (shared, stops), box = arguments

            def value(flat: Array) -> tuple[Array, Any]:
                stepper, solved = evidence.simulation.stepper(shared, self.priors.lanes(flat, jnp.zeros(1, jnp.uint64)))
                outcome = evidence.run(stepper, solved, stops)
                total = -outcome.outputs[TOTAL] - self.priors.log_density(stepper, evidence.observed, flat, box)
                return total[None], jnp.concatenate([total, outcome.outputs[TOTAL], outcome.status, outcome.lowest])

            if not self.gradients:
                return jnp.concatenate([value(values[:, None])[1], jnp.zeros_like(values)])
            summary: Array
            slopes, summary = jacobian(value, values[:, None], reverse=evidence.simulation.options.reverse)
            return jnp.concatenate([summary, slopes.ravel()])

        return function

    def _run(self, values: Floats, steps: float) -> Evaluation:
        found = self._executable(stiff=False)(self.arguments(steps), values)
        if found[2] == Status.STIFF:
            found = self._executable(stiff=True)(self.arguments(steps), values)
        return Evaluation(found[0], found[1], found[2], found[3], found[4:])

    def _executable(self, *, stiff: bool) -> Executable:
        if stiff not in self._compiled:
            evidence = self.evidence.using(stiff=True, may_give_up=False) if stiff else self.evidence
            examples = self.arguments(np.inf), np.zeros(self.size)
            self._compiled[stiff] = executable(self.structure(evidence), self.function(evidence), *examples)
        return self._compiled[stiff]


def _is_usable(value: float, gradient: Floats) -> bool:
    """The optimiser multiplies gradients together, which must not overflow."""
    return bool(np.isfinite(value) and np.abs(gradient).max() < _STEEPEST)


def _reversible(data: FitData) -> LogLikelihood:
    """Reverse mode needs loops of a known length, so long waits between rows are cut up."""
    ends = np.unique(np.append(data.evidence().timeline.stops.target, 0))
    gaps = np.diff(ends)
    longest = int(min(np.median(gaps), 256)) if len(gaps) else 1
    pauses = [np.arange(start + longest, end, longest) for start, end in pairwise(ends)]
    return replace(data.evidence(np.concatenate([[], *pauses])), longest=longest)
