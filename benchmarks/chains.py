"""A chain-binomial SIR of 10,000 people over 400 steps, 10,000 times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import schisto

from .cold import CHAIN
from .measure import Row, faster, race

jax.config.update("jax_enable_x64", True)

RUNS, FEWER, STEPS = 10_000, 1000, 400


def with_numpy() -> Any:
    random, s, i = np.random.default_rng(0), np.full(RUNS, 9990), np.full(RUNS, 10)
    for _ in range(STEPS):
        infected = random.binomial(s, -np.expm1(-1e-5 * i))
        s, i = s - infected, i + infected - random.binomial(i, -math.expm1(-0.05))
    return s


@jax.jit
def with_jax(key: Any) -> Any:
    def step(state: Any, keys: Any) -> tuple[Any, None]:
        s, i = state
        infected = jax.random.binomial(keys[0], s, -jnp.expm1(-1e-5 * i))
        return (s - infected, i + infected - jax.random.binomial(keys[1], i, -math.expm1(-0.05))), None

    return jax.lax.scan(step, (jnp.full(FEWER, 9990.0), jnp.full(FEWER, 10.0)), jax.random.split(key, (STEPS, 2)))[0][0]


def rows() -> Iterator[Row]:
    m = schisto.loads(CHAIN)
    ours, numpy, plain = race(
        lambda: m.run(runs=RUNS, at=STEPS, outputs="S").S.values.ravel(),
        with_numpy,
        lambda: np.asarray(with_jax(jax.random.key(0))),
        rounds=3,
    )
    assert min(stats.ks_2samp(ours.result, peer.result).pvalue for peer in (numpy, plain)) > 1e-3
    yield faster("Chain-binomial SIR, beside NumPy", ours.seconds, numpy.seconds)
    yield faster("Chain-binomial SIR, beside `jax.random.binomial`", ours.seconds, plain.seconds * RUNS / FEWER)
