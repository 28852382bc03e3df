"""The bootstrap particle filter. Particles are lanes of the stepper, and take fresh keys after each resampling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, RunInputs, Status
from schisto.dsl import Floats, error, is_hidden, limits, warn

from ...batch.executables import Executable, executable, on_accelerator
from ...tracing import jax, jnp
from ..coordinates import Coordinates, Estimated
from ..data.likelihood import Carry, FitData, added
from ..data.observed import reads
from ..data.times import step_of, time_at
from ..diagnose import as_varied
from ..priors import Priors


class FilterResult(NamedTuple):
    log_likelihood: float
    log_prior: float
    failures: float  # how many times a particle's run failed, or gave an argument out of bounds
    lost: float  # the stop at which no particle was left, or -1
    given_up: float  # how many times a particle was found to have used up its steps


class _Swarm(NamedTuple):
    """Arrays have the blocks first, and the lanes of a block last."""

    carry: Carry
    born: Array  # the key of each particle's first ancestor, which made the draws that last a whole run
    keys: Array
    weights: Array  # logs, of shares that add up to 1


class ParticleFilter:
    """For a deterministic model it is one run, and exact."""

    def __init__(self, data: FitData, particles: int, estimated: Sequence[Estimated] = ()) -> None:
        model, program = data.case.model, data.simulation.program
        self.data, self.estimated, self.count = data, estimated, particles if model.time.stochastic else 1
        # A draw that a row sees also drives the step after it, so that step keeps the ancestor's key.
        held = {
            name
            for update in (*program.refresh, *(program.closing.updates if program.closing else ()))
            for name in update
        }
        lagged = not {name for name in held if is_hidden(name)}.isdisjoint(reads(program, program.outputs.values()))
        times = np.unique(data.evidence().timeline.stops.target)
        pauses = times[:-1] + (1 if step_of(model.time) else float(model.time.step or 1) / 2)
        self.evidence = data.evidence(pauses if lagged else ()).using(may_give_up=False)
        target = self.evidence.timeline.stops.target
        self.resamples = np.diff(target, prepend=target[0]) > 0
        if lagged:
            moved = np.isin(target, pauses) & self.resamples
            self.resamples, self.renews = moved, np.append(False, moved[:-1])
        else:
            self.renews = self.resamples
        self.width = 1 if self.count == 1 else self.count if on_accelerator() else self.evidence.width
        self.blocks = -(-self.count // self.width)
        cells = sum(int(np.prod(program.shape(dims))) for dims in program.variables.values())
        if (size := self.count * (cells + 4) * self.evidence.timeline.clocks) > 4 * limits.MAX_CELLS:
            hint = f"the limit is {4 * limits.MAX_CELLS:,}: use fewer `--particles`"
            raise error("E1260", f"{self.count:,} particles need {size:,} cells", hint=hint)
        self.priors = Priors.of(model, estimated)
        self.coordinates = Coordinates.of(estimated) if estimated else None
        self._compiled: dict[object, Executable] = {}

    def __call__(
        self,
        key: Array,
        varied: Mapping[CellKey, Floats] | None = None,
        flat: Floats | None = None,
        steps: float = np.inf,
    ) -> FilterResult:
        """For one row of `varied`; or else for `flat`, the estimated cells in their own units.

        A particle is given up after so many `steps`.
        """
        if flat is not None:
            varied = as_varied(self.estimated, flat[None])
        lanes = RunInputs(
            {cells: np.moveaxis(row, 0, -1) for cells, row in (varied or {}).items()}, {}, {}, key.reshape(1)
        )
        shared = self.evidence.allowing(steps), self.resamples, self.renews, np.int64(self.count), self.coordinates
        arguments = shared, lanes, flat
        if (names := tuple(lanes.varied)) not in self._compiled:
            structure = "filter", self.evidence.structure, self.priors, self.width, self.blocks
            self._compiled[names] = executable(structure, self._filter, *arguments, lanes=self.width)
        return FilterResult(*self._compiled[names](*arguments).tolist())

    def warn_of(self, results: Sequence[FilterResult]) -> None:
        if failures := int(sum(result.failures for result in results)):
            message = (
                f"{failures:,} times a particle's run failed or gave an argument out of bounds, and it was dropped"
            )
            warn("W1274", message, hint="`schisto run --runs 1000` says why runs fail")
        if all(result.lost >= 0 for result in results):
            target = self.evidence.timeline.stops.target[int(max(result.lost for result in results))]
            message = f"no particle could give the data at t = {time_at(self.data.case.model, target):.10g}"
            warn("W1275", message, hint="use more `--particles`, other values, or an observation with more spread")

    def _filter(self, arguments: Any, lanes: RunInputs, flat: Array) -> Array:
        evidence, shape, simulation = self.evidence, (self.blocks, self.width), self.evidence.simulation

        def machine_of(constants: Any, lanes: RunInputs, keys: Array) -> compiler.Stepper:
            return compiler.stepper_for(simulation.program, constants, lanes._replace(key=keys), simulation.options)

        def move(constants: Any, lanes: RunInputs, stop: Any, renew: Array, block: _Swarm) -> tuple[Carry, Array]:
            stepper, state = machine_of(constants, lanes, block.born), block.carry.state
            state = state | {n: jnp.where(renew, new, state[n]) for n, new in stepper.rekey(block.keys).items()}
            carry, seen = evidence.visit(stepper, block.carry._replace(state=state), stop)
            density = added(evidence.densities(stop, seen).values())
            return carry, jnp.where(stepper.status(carry.state) == 0, density, jnp.nan)

        (shared, stops), resamples, renews, count, box = arguments
        solved, found = simulation.solver(shared.solver, lanes)
        lanes, numbers = lanes._replace(solved=solved), jnp.arange(shape[0] * shape[1]).reshape(shape)
        equal = jnp.where(numbers < count, -jnp.log(count.astype(float)), -jnp.inf)

        def keys_at(stop: Array) -> Array:
            return compiler.random.run_keys(compiler.random.run_keys(lanes.key[0], stop), numbers)

        def visit(swarm: _Swarm, now: Any) -> tuple[_Swarm, tuple[Array, Array, Array]]:
            number, stop, resample, renew = now
            offset = compiler.random.uniform(lanes.key, number)[0]
            if self.count > 1:
                uneven = jnp.exp(2 * swarm.weights).sum() * count > 1.25
                swarm = jax.lax.cond(
                    resample & uneven, lambda: _resampled(swarm, (numbers + offset) / count, equal), lambda: swarm
                )
            swarm = swarm._replace(keys=jnp.where(renew, keys_at(number), swarm.keys))
            carry, density = jax.lax.map(lambda block: move(shared.constants, lanes, stop, renew, block), swarm)
            failed = ~(density < jnp.inf) & (swarm.weights > -jnp.inf)
            weights = jnp.where(density < jnp.inf, swarm.weights + density, -jnp.inf)
            gain = jax.nn.logsumexp(weights)
            weights = jnp.where(gain > -jnp.inf, weights - gain, swarm.weights)
            given_up = carry.state[compiler.STATUS] == float(Status.GIVEN_UP)
            return swarm._replace(carry=carry, weights=weights), (gain, failed.sum(), given_up.sum())

        born = keys_at(jnp.zeros((), int))
        carry = jax.lax.map(lambda keys: evidence.start(machine_of(shared.constants, lanes, keys)), born)
        every = jnp.arange(1, len(renews) + 1), stops, resamples, renews
        gains, failures, given_up = jax.lax.scan(visit, _Swarm(carry, born, born, equal), every)[1]
        single = machine_of(shared.constants, lanes, lanes.key)
        prior = self.priors.log_density(single, evidence.observed, flat, box)[0]
        lost = jnp.where((gains == -jnp.inf).any(), jnp.argmax(gains == -jnp.inf), -1)
        return jnp.array(
            [jnp.where(found[0], gains.sum(), jnp.nan), prior, failures.sum(), lost, given_up.sum()], float
        )


def combined(log_likelihoods: Floats) -> tuple[float, float]:
    """The log of the mean of independent filters, which is unbiased before the log, and its jackknife error."""
    count, total = len(log_likelihoods), np.logaddexp.reduce(log_likelihoods)
    if count == 1 or not np.isfinite(total):
        return float(total), np.nan
    before = np.logaddexp.accumulate(np.append(-np.inf, log_likelihoods[:-1]))
    after = np.logaddexp.accumulate(np.append(-np.inf, log_likelihoods[:0:-1]))[::-1]
    without = np.logaddexp(before, after)
    spread = np.std(without) * np.sqrt(count - 1) if np.isfinite(without).all() else np.inf
    return float(total - np.log(count)), float(spread)


def _resampled(swarm: _Swarm, points: Array, equal: Array) -> _Swarm:
    """Systematically: `points` are evenly spaced shares of the total weight."""
    ends = jnp.cumsum(jnp.exp(swarm.weights).ravel())
    chosen = jnp.searchsorted(ends, jnp.minimum(points.ravel(), 1 - 1e-15) * ends[-1], side="right")
    blocks, width = points.shape

    def take(leaf: Array) -> Array:
        if leaf.ndim < 2 or leaf.shape[-1] != width:
            return leaf  # the same in every lane
        rows = jnp.moveaxis(leaf, -1, 1).reshape(blocks * width, -1)[chosen]
        return jnp.moveaxis(rows.reshape(blocks, width, *leaf.shape[1:-1]), 1, -1)

    taken: _Swarm = jax.tree.map(take, swarm)
    return taken._replace(weights=equal)
