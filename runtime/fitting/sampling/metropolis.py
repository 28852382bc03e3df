"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with a walk that adapts in warm-up."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from schisto.dsl import Floats, warn

from ...batch.tasks import parallel_map
from ...progress_bar import progress
from ..coordinates import Coordinates
from ..diagnose import refuse_starts
from ..starts import starting_points
from ..trials import Trials
from .chains import Posterior
from .particles import ParticleFilter

_AT_A_TIME = 20  # iterations between adaptations
_SCREENED = 128
_NOISIEST = 2.0  # the standard deviation of the filter's log-likelihood, past which chains stick


@dataclass
class _Chain:
    """One Markov chain: its generator, its present point, and the points that it has visited."""

    random: np.random.Generator
    u: Floats
    density: float  # the estimate that it was accepted with, which keeps the sampler exact
    visited: list[Floats] = field(default_factory=list)


def sample_metropolis(filter_: ParticleFilter, chains: int, iterations: int, seed: int) -> Posterior:
    """Samples the posterior by a Metropolis random walk on the particle filter's likelihood.

    Each chain first warms up for half of `iterations`.
    """
    trials, (random, *streams) = Trials(), np.random.default_rng(seed).spawn(chains + 1)
    warm_up = _AT_A_TIME * max(15, iterations // (2 * _AT_A_TIME))

    def key(stream: np.random.Generator) -> np.uint64:
        return np.uint64(stream.integers(2**63))

    def log_density(values: Floats, key: np.uint64) -> float:
        found = filter_(key, flat=values, steps=trials.allowance)
        trials.note(values, failed=False, given_up=found.given_up > 0)
        total = found.log_likelihood + found.log_prior
        return total if np.isfinite(total) and not found.given_up else -np.inf

    def losses(rows: Floats) -> Floats:
        return -np.array(parallel_map(lambda trial: log_density(*trial), [(values, key(random)) for values in rows]))

    def needs_more_steps(values: Floats, steps: float) -> bool:
        return filter_(key(random), flat=values, steps=steps).given_up > 0

    def density(u: Floats, stream: np.random.Generator) -> float:
        return log_density(box.values(box.bounded(u)), key(stream)) + float(box.log_jacobian(u))

    def walk(chain: _Chain, stride: Floats) -> float:
        accepted = 0
        for _ in range(_AT_A_TIME):
            u = chain.u + stride @ chain.random.standard_normal(len(stride))
            if (new := density(u, chain.random)) - chain.density > -chain.random.exponential():
                chain.u, chain.density, accepted = u, new, accepted + 1
            chain.visited.append(chain.u)
        return accepted / _AT_A_TIME

    def walk_all(shape: Floats, scale: float) -> float:
        stride = scale * 2.38 / np.sqrt(len(shape)) * np.linalg.cholesky(shape)
        return float(np.mean(parallel_map(partial(walk, stride=stride), walkers)))

    points, found = starting_points(losses, needs_more_steps, filter_.estimated, trials, _SCREENED, random)
    if not (best := [points[row] for row in np.argsort(found) if found[row] < np.inf]):
        refuse_starts(filter_.data, filter_.estimated, points[0])
    box = Coordinates.of(filter_.estimated).rescaled_for(best[0], 0 * best[0])
    with progress("warm-up", warm_up, trials.__str__) as advance:
        starts = zip(streams, box.unbounded(box.at(np.array(best * chains))), strict=False)
        walkers = [_Chain(stream, u, density(u, stream)) for stream, u in starts]
        shape, scale = 0.04 * np.diag(np.minimum(1, 8 / (box.high - box.low)) ** 2), 1.0
        for done in range(0, warm_up, _AT_A_TIME):
            leader = box.inside(box.bounded(max(walkers, key=lambda chain: chain.density).u))
            if trials.given_up and trials.is_tight(partial(needs_more_steps, leader)):
                trials.extend()
            shape, scale = _adapted(walkers, shape, walk_all(shape, scale), early=2 * (done + _AT_A_TIME) <= warm_up)
            advance(_AT_A_TIME)
    trials.allowance, rates = np.inf, []  # from here on, to give up a run would cut a piece out of the posterior
    with progress("sampling", iterations, trials.__str__) as advance:
        for done in range(0, iterations, _AT_A_TIME):
            rates.append(walk_all(shape, scale))
            advance(min(_AT_A_TIME, iterations - done))
    u = np.array([chain.visited[warm_up:][:iterations] for chain in walkers])
    centre = box.values(box.bounded(np.median(u, (0, 1))))
    results = parallel_map(lambda one: filter_(one, flat=centre), [key(random) for _ in range(16)])
    filter_.warn_of(results)
    logs = np.array([result.log_likelihood for result in results])
    if (noise := np.std(logs) if np.isfinite(logs).all() else np.inf) > _NOISIEST:
        message = f"the filter's log-likelihood varies by {noise:.2g} at the posterior's centre, so the chains stick"
        warn("W1278", message, hint=f"use about {filter_.count * min(noise, 10) ** 2:.0f} `--particles`")
    return Posterior(box.shown(box.bounded(u)), float(np.mean(rates)))


def _adapted(walkers: list[_Chain], shape: Floats, rate: float, *, early: bool) -> tuple[Floats, float]:
    """Gives the proposal's new covariance, from the later half of the walks so far, and a factor for its steps.

    If `early`, the `rate` of acceptance sets that factor, and a chain far behind the best one is moved to it.
    """
    later = np.array([chain.visited[len(chain.visited) // 2 :] for chain in walkers])
    moves = np.count_nonzero(np.diff(later, axis=1).any(2))
    spread = (later - later.mean(1, keepdims=True)).reshape(-1, len(shape))
    weight = moves / (moves + 5 * len(shape))
    shape = weight * spread.T @ spread / len(spread) + (1 - weight) * shape * (0.3 if rate < 0.05 else 1)
    leader = max(walkers, key=lambda chain: chain.density)
    for chain in walkers:
        if early and chain.density < leader.density - 10 - 2 * len(shape):
            # It is stranded far from the data, and its walk would spoil the covariance.
            chain.u, chain.density, chain.visited = leader.u, leader.density, list(leader.visited)
    return shape + 1e-9 * np.diag(np.diag(shape)), float(np.clip(rate / 0.2, 0.4, 2)) if early else 1.0
