"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with a walk that adapts in warm-up."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from schisto.dsl import Floats, warn

from ...batch.tasks import together
from ...progress_bar import progress
from ..coordinates import Coordinates
from ..verdicts import refuse_everywhere
from .chains import Posterior
from .particles import Filter

_AT_A_TIME = 20  # iterations between adaptations
_SCREENED = 128
_NOISIEST = 2.0  # the standard deviation of the filter's log-likelihood, past which chains stick


@dataclass
class _Chain:
    random: np.random.Generator
    u: Floats
    density: float  # the estimate that it was accepted with, which keeps the sampler exact
    visited: list[Floats] = field(default_factory=list)


def sample_metropolis(filter_: Filter, chains: int, iterations: int, seed: int) -> Posterior:
    """Each chain first warms up for half of `iterations`."""
    box = Coordinates.of(filter_.estimated)
    size, (random, *streams) = len(box.knee), np.random.default_rng(seed).spawn(chains + 1)
    warm_up, rounds = max(15, iterations // (2 * _AT_A_TIME)), -(-iterations // _AT_A_TIME)

    def key(stream: np.random.Generator) -> np.uint64:
        return np.uint64(stream.integers(2**63))

    def density(point: tuple[Floats, np.uint64]) -> float:
        found = filter_(point[1], flat=box.values(box.bounded(point[0])))
        total = found.log_likelihood + found.log_prior + box.log_volume(point[0])
        return float(total) if np.isfinite(total) else -np.inf

    def walk(chain: _Chain, stride: Floats) -> float:
        accepted = 0
        for _ in range(_AT_A_TIME):
            u = chain.u + stride @ chain.random.standard_normal(size)
            if (new := density((u, key(chain.random)))) - chain.density > -chain.random.exponential():
                chain.u, chain.density, accepted = u, new, accepted + 1
            chain.visited.append(chain.u)
        return accepted / _AT_A_TIME

    with progress("sampling", warm_up + rounds) as advance:
        points = [(u, key(random)) for u in box.unbounded(box.scattered(filter_.estimated, _SCREENED, random))]
        values = np.array([density(points[0]), *together(density, points[1:])])
        if not len(best := [row for row in np.argsort(-values) if values[row] > -np.inf]):
            refuse_everywhere(filter_.data, filter_.estimated, box.values(box.bounded(points[0][0])))
        walkers = [
            _Chain(stream, points[row][0], values[row]) for stream, row in zip(streams, best * chains, strict=False)
        ]
        shape, scale, rates = 0.04 * np.diag(np.minimum(1, 8 / (box.high - box.low)) ** 2), 1.0, []
        for number in range(warm_up + rounds):
            stride = scale * 2.38 / np.sqrt(size) * np.linalg.cholesky(shape)
            rates.append(float(np.mean(together(partial(walk, stride=stride), walkers))))
            if number < warm_up:
                shape, scale = _adapted(walkers, shape, rates[-1], early=number < warm_up // 2)
            advance(1)
    u = np.array([chain.visited[warm_up * _AT_A_TIME :][:iterations] for chain in walkers])
    centre = box.values(box.bounded(np.median(u, (0, 1))))
    results = together(lambda one: filter_(one, flat=centre), [key(random) for _ in range(16)])
    filter_.warn_of(results)
    logs = np.array([result.log_likelihood for result in results])
    if (noise := np.std(logs) if np.isfinite(logs).all() else np.inf) > _NOISIEST:
        message = f"the filter's log-likelihood varies by {noise:.2g} at the posterior's centre, so the chains stick"
        warn("W1278", message, hint=f"use about {filter_.count * min(noise, 10) ** 2:.0f} `--particles`")
    return Posterior(box.shown(box.bounded(u)), float(np.mean(rates[warm_up:])))


def _adapted(walkers: list[_Chain], shape: Floats, rate: float, *, early: bool) -> tuple[Floats, float]:
    """The covariance of the later half of the walks so far. Early on, the rate of acceptance corrects it too."""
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
