"""Cumulative distribution functions, with slopes in every real argument."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from schisto.dsl import distributions

from .densities import density, edge_masses, inside, prepared
from .special import FAR, JAX, aligned, beta_tails, by_forward_mode, gamma_tails


@partial(jax.jit, static_argnums=0)
def cumulative(family: str, x: ArrayLike, *args: ArrayLike) -> Array:
    """Compute P(X <= x), with NaN for bad arguments.

    A beta-binomial is summed term by term, and is NaN where x is over a million from both 0 and n.
    """
    valid, point, values = prepared(family, x, args)
    finite = jnp.isfinite(point)
    law = distributions.FAMILIES[family]
    formula = _CUMULATIVES.get(family) or (partial(law.cumulative, JAX) if law.cdf else partial(_summed, family))
    value = formula(jnp.where(finite, point, 0.0), *values)
    for at_edge, masses in edge_masses(family, values):
        value = jnp.where(at_edge, sum(jnp.where(point >= count, mass, 0.0) for count, mass in masses), value)
    return jnp.where(valid, jnp.where(finite, value, point > 0), jnp.nan)


@partial(jax.jit, static_argnums=0)
def quantile(family: str, u: ArrayLike, *args: ArrayLike) -> Array:
    """Compute the least point whose cumulative probability reaches `u`, with NaN for impossible arguments."""

    def probability(kind: str, *operands: Array) -> Any:
        return (density if kind == "pdf" else cumulative)(family, *operands)

    return jnp.asarray(distributions.FAMILIES[family].inverse(JAX, *aligned([u, *args]), probability=probability))


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    (spread,) = inside(sd > 0, sd)
    return jnp.where(sd > 0, 0.5 * lax.erfc((mean - x) / (spread * math.sqrt(2))), x >= mean)


def _lognormal(x: Array, median: Array, s: Array) -> Array:
    regular = (x > 0) & (median > 0) & (s > 0)
    y, centre = inside(regular, x, median)
    return jnp.where(regular, _normal(jnp.log(y), jnp.log(centre), s), x >= median)


def _uniform(x: Array, low: Array, high: Array) -> Array:
    (width,) = inside(high > low, high - low)
    return jnp.where((x > low) & (x < high), (x - low) / width, x >= high)


def _gamma(x: Array, shape: Array, scale: Array) -> Array:
    spread = (shape > 0) & (scale > 0)
    y, a, unit = inside(spread & (x > 0), x, shape, scale)
    return jnp.where(spread & (x > 0), gamma_tails(a, y / unit)[0], ~spread & (x >= 0))


def _beta(x: Array, a: Array, b: Array) -> Array:
    regular = (a > 0) & (b > 0) & (x > 0) & (x < 1)
    y, first, second = inside(regular, x, a, b, otherwise=0.5)
    return jnp.where(regular, beta_tails(first, second, y, 1 - y)[0], x >= jnp.sign(a))


def _poisson(x: Array, mean: Array) -> Array:
    regular = (x >= 0) & (mean > 0)
    count, rate = inside(regular, _floor(x), mean)
    return jnp.where(regular, gamma_tails(count + 1, rate)[1], 0.0)


def _negbinomial(x: Array, mean: Array, k: Array) -> Array:
    regular = (x >= 0) & (mean > 0)
    count, rate = inside(regular, _floor(x), mean)
    return jnp.where(regular, beta_tails(k, count + 1, k / (rate + k), rate / (rate + k))[0], 0.0)


def _binomial(x: Array, n: Array, p: Array) -> Array:
    x = _floor(x)
    regular = (x >= 0) & (x < n) & (p > 0) & (p < 1)
    a, b, chance = inside(regular, x + 1, n - x, p, otherwise=0.5)
    return jnp.where(regular, beta_tails(a, b, chance, 1 - chance)[1], x >= n)


def _summed(family: str, x: Array, *args: Array) -> Array:
    """Compute P(X <= x) by adding up masses, from whichever end of the support is within reach."""
    x, *values = jnp.broadcast_arrays(_floor(x), *args)
    most = distributions.FAMILIES[family].support(JAX, *values)[1]
    downward = x > distributions.LONGEST_SUM
    first, last = jnp.where(downward, x + 1, 0.0), jnp.where(downward, _floor(most), x)
    summed = (x < most) & (last - first <= distributions.LONGEST_SUM)
    mass = by_forward_mode(partial(_sum_of_masses, family))(first, jnp.where(summed, last, -1.0), *values)
    return jnp.where(summed, jnp.where(downward, 1 - mass, mass), jnp.where(x < most, jnp.nan, 1.0))


def _sum_of_masses(family: str, first: Array, last: Array, *args: Array) -> Array:
    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j, mass = carry
        return j + 1, jnp.where(first + j <= last, mass + density(family, first + j, *args), mass)

    return lax.while_loop(lambda c: (first + c[0] <= last).any(), add, (jnp.zeros((), np.float64), 0 * args[0]))[1]


def _floor(x: Array) -> Array:
    return jnp.floor(jnp.minimum(lax.stop_gradient(x), FAR))


# In place of the records' formulas, as in `densities`.
_CUMULATIVES: dict[str, Callable[..., Array]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "gamma": _gamma,
    "beta": _beta,
    "poisson": _poisson,
    "negbinomial": _negbinomial,
    "binomial": _binomial,
}
