"""Densities and masses.

A branch that is not taken gets harmless arguments, since a NaN in it would reach the gradient all the same.
A fractional n is not rounded here: the factorials extend smoothly, so a fit can move it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from schisto.dsl import distributions

from .special import FAR, JAX, aligned, log_binomial, log_poisson


@partial(jax.jit, static_argnums=0)
def log_density(family: str, x: ArrayLike, *args: ArrayLike) -> Array:
    """Compute the log of the density, or of a count's mass: -inf outside the support, and NaN for bad arguments."""
    valid, point, values = prepared(family, x, args)
    finite = jnp.isfinite(point)
    formula = _LOG_DENSITIES.get(family) or partial(distributions.FAMILIES[family].log_density, JAX)
    value = formula(jnp.where(finite, point, 0.0), *values)
    return jnp.where(valid, jnp.where(finite, value, -jnp.inf), jnp.nan)


@partial(jax.jit, static_argnums=0)
def density(family: str, x: ArrayLike, *args: ArrayLike) -> Array:
    """Compute the density, or the mass of a count."""
    valid, point, values = prepared(family, x, args)
    logarithm = log_density(family, x, *args)
    unbounded = logarithm == jnp.inf
    value = jnp.where(unbounded, jnp.inf, jnp.exp(jnp.where(unbounded | ~valid, 0.0, logarithm)))
    for at_edge, masses in edge_masses(family, values):
        value = jnp.where(at_edge, sum(jnp.where(point == count, mass, 0.0) for count, mass in masses), value)
    return jnp.where(valid, value, jnp.nan)


def prepared(family: str, x: ArrayLike, args: Sequence[ArrayLike]) -> tuple[Array, Array, list[Array]]:
    """Give a mask of where a probability exists, and `x` and the arguments made safe to compute with, at one rank."""
    point, *values = aligned([x, *args])
    return distributions.FAMILIES[family].prepared(JAX, point, values)


def edge_masses(family: str, args: Sequence[Array]) -> list[tuple[Array, list[tuple[ArrayLike, Array]]]]:
    """Give the masses of a certain count and its two neighbours, to second order in the arguments.

    Masses of zero have slopes there, which the logarithm loses. They follow from the first two factorial moments.
    """

    def masses(start: ArrayLike, way: int, first: Array, second: Array) -> list[tuple[ArrayLike, Array]]:
        return [(start, 1 - first + second / 2), (start + way, first - second), (start + 2 * way, second / 2)]

    if family in ("poisson", "negbinomial"):
        mean = args[0]
        return [(mean == 0, masses(0, 1, mean, mean * mean * (1 if family == "poisson" else 1 + 1 / args[1])))]
    if family == "binomial":
        n, p = args
        return [
            (p == 0, masses(0, 1, n * p, n * (n - 1) * p * p)),
            ((p == 1) & (n == jnp.floor(n)), masses(n, -1, n * (1 - p), n * (n - 1) * (1 - p) ** 2)),
        ]
    return []


def inside(where: Array, *values: Array, otherwise: float = 1.0) -> list[Array]:
    """Replace each value by a harmless one outside `where`, so that a branch not taken spoils no gradient."""
    return [jnp.where(where, x, otherwise) for x in values]


def _spike(there: Array) -> Array:
    """Give the log density of a value that is certain."""
    return jnp.where(there, jnp.inf, -jnp.inf)


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    (spread,) = inside(sd > 0, sd)
    value = -0.5 * ((x - mean) / spread) ** 2 - jnp.log(spread) - 0.5 * math.log(2 * math.pi)
    return jnp.where(sd > 0, value, _spike(x == mean))


def _lognormal(x: Array, median: Array, s: Array) -> Array:
    regular = (x > 0) & (median > 0) & (s > 0)
    y, centre = inside(regular, x, median)
    value = _normal(jnp.log(y), jnp.log(centre), s) - jnp.log(y)
    return jnp.where(regular, value, _spike(x == median))


def _uniform(x: Array, low: Array, high: Array) -> Array:
    (width,) = inside(high > low, high - low)
    within = (x >= low) & (x <= high)
    return jnp.where(within & (high > low), -jnp.log(width), _spike(within))


def _at_end(shape: Array, log_height: Array) -> Array:
    """Give the log density at 0, where it goes as x^(shape - 1)."""
    return jnp.where(shape == 1, log_height, _spike(shape < 1))


def _gamma(x: Array, shape: Array, scale: Array) -> Array:
    spread = (shape > 0) & (scale > 0)
    a, unit = inside(spread, shape, scale)
    (y,) = inside(x > 0, x)
    value = log_poisson(a, y / unit, y / unit - a) + jnp.log(a) - jnp.log(y)
    value = jnp.where(x > 0, value, _at_end(a, -jnp.log(unit)))
    return jnp.where(spread & (x >= 0), value, _spike(x == 0))


def _beta(x: Array, first: Array, second: Array) -> Array:
    spread = (first > 0) & (second > 0)
    a, b = inside(spread, first, second)
    (y,) = inside((x > 0) & (x < 1), x, otherwise=0.5)
    value = log_binomial(a, b, y, 1 - y) + jnp.log(a * (b / (a + b))) - jnp.log(y * (1 - y))
    value = jnp.where(x == 0, _at_end(a, jnp.log(b)), jnp.where(x == 1, _at_end(b, jnp.log(a)), value))
    return jnp.where(spread & (x >= 0) & (x <= 1), value, _spike(~spread & (x == jnp.sign(first))))


def _count(x: Array, most: ArrayLike = FAR) -> tuple[Array, Array]:
    """Give where x is a possible count, and x with 0 elsewhere."""
    x = lax.stop_gradient(x)
    possible = (x >= 0) & (x <= most) & (x == jnp.floor(x))
    return possible, jnp.where(possible, x, 0.0)


def _or_impossible(possible: Array, value: Array) -> Array:
    return jnp.where(possible & (value > -jnp.inf), value, -jnp.inf)


def _poisson(x: Array, mean: Array) -> Array:
    possible, x = _count(x)
    return _or_impossible(possible, log_poisson(x, mean, mean - x))


def _negbinomial(x: Array, mean: Array, k: Array) -> Array:
    possible, x = _count(x)
    value = log_binomial(x, k, mean / (mean + k), k / (mean + k)) - jnp.log1p(x / k)
    return _or_impossible(possible, jnp.where(x == 0, -k * jnp.log1p(mean / k), value))


def _binomial(x: Array, n: Array, p: Array) -> Array:
    possible, x = _count(x, n)
    (chance,) = inside((x == 0) & (p < 1), p, otherwise=0.0)
    value = jnp.where((x == 0) & (p < 1), n * jnp.log1p(-chance), log_binomial(x, n - x, p, 1 - p))
    return _or_impossible(possible, value)


def _betabinomial(x: Array, n: Array, p: Array, total: Array) -> Array:
    """Compute the beta-binomial's log mass, as likelihood times prior over posterior.

    That holds at any probability, and one near the posterior's mean keeps all three moderate.
    """
    possible, x = _count(x, n)
    a, b, y = p * total, (1 - p) * total, n - x
    t, rest = lax.stop_gradient(((a + x + 0.5) / (total + n + 1), (b + y + 0.5) / (total + n + 1)))
    successes, failures = (jnp.stack(jnp.broadcast_arrays(*three)) for three in ((x, a, a + x), (y, b, b + y)))
    likelihood, prior, posterior = log_binomial(successes, failures, t, rest)
    value = likelihood + (prior - posterior)
    for shape, count in (a, x), (b, y):
        (positive,) = inside(shape > 0, shape)
        value -= jnp.log1p(count / positive)
        possible &= (shape > 0) | (count == 0)
    return _or_impossible(possible, value + jnp.log1p(n / total))


# In place of the records' formulas: these keep their digits for huge arguments, and their derivatives at the edges.
_LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "gamma": _gamma,
    "beta": _beta,
    "poisson": _poisson,
    "negbinomial": _negbinomial,
    "binomial": _binomial,
    "betabinomial": _betabinomial,
}
