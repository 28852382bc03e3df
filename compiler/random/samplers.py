"""One draw a key from any family."""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from schisto.dsl import distributions

from ..cellwise import cellwise, unless_rare
from . import counts
from .elementary import log, log1p, polynomial
from .special import JAX, aligned
from .streams import exponential, fork, uniform

_MOST_TRIALS = 100  # a trial of the gamma sampler fails less than one time in twenty
_HAZARD = distributions.Domain(0.0, math.inf, distributions.SLACK)
_SINE = [(-1) ** j / math.factorial(2 * j + 1) for j in range(11)]


@partial(jax.jit, static_argnums=0)
def sample(family: str, keys: Array, *args: ArrayLike) -> Array:
    """Draw from a family once for each key, with NaN where the arguments are impossible.

    Counts are exact up to 2^53, rounded to floats from there, and NaN for an n or a mean above 1e18.
    Counts and beta draws carry no gradient, and neither do a gamma's shape and a Student's degrees of freedom.
    Besides the language's families there is `leaving(n, hazard)`: how many of `n` leave at that cumulative hazard.
    """
    values = aligned(args, keys.ndim)
    if family in ("binomial", "leaving"):
        # The sampler checks `n`, which has many cells. The other argument often has few, and is checked here.
        (n, chance), domain = lax.stop_gradient(values), distributions.PROBABILITY if family == "binomial" else _HAZARD
        return _SAMPLERS[family](keys, n, jnp.where(domain.holds(chance), domain.nearest(JAX, chance), jnp.nan))
    law = distributions.FAMILIES[family]
    values = lax.stop_gradient(values) if law.discrete or family == "beta" else values
    harmless = [domain.nearest(JAX, x) for domain, x in zip(law.formals.values(), values, strict=True)]
    if family not in _SAMPLERS and law.quantile:
        return jnp.where(law.accepts(values), law.quantile(JAX, uniform(keys), *harmless), jnp.nan)
    return jnp.where(law.accepts(values), _SAMPLERS[family](keys, *harmless), jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sample_if(family: str, wanted: Array, keys: Array, *args: Array) -> Array:
    """Draw as `sample` does in the `wanted` cells, and quickly if they are few. Other cells may hold anything."""
    return cellwise(_unless_unwanted(family))(wanted, keys, *args)


@sample_if.defjvp
def _sample_if_rule(family: str, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return jax.jvp(partial(sample, family, primals[1]), primals[2:], tangents[2:])


@cache
def _unless_unwanted(family: str) -> Callable[..., Array]:
    in_full = partial(sample, family)
    return lambda wanted, keys, *args: unless_rare(~wanted, lambda: jnp.zeros(keys.shape), in_full, keys, *args)


def _normal(keys: Array, n: ArrayLike = 0) -> Array:
    """Draw a standard normal from numbers n and n + 1, by Box and Muller's method on half of the circle."""
    angle = math.pi * (uniform(keys, n + 1) - 0.5)
    return jnp.asarray(jnp.sqrt(2 * exponential(keys, n)) * angle * polynomial(angle * angle, _SINE))


def _gamma_parts(keys: Array, shape: Array) -> tuple[Array, Array]:
    """Make Marsaglia and Tsang's (2000) gamma draw as `size * exp(power)`, since small shapes underflow."""
    return cellwise(_gamma_size)(keys, shape), jnp.where(shape < 1, -cellwise(exponential)(keys) * (1 / shape), 0.0)


def _gamma_size(keys: Array, shape: Array) -> Array:
    """Draw from Gamma(shape, 1) by rejection, or for a shape below 1 from Gamma(shape + 1, 1)."""
    d = jnp.where(shape < 1, shape + 2 / 3, shape - 1 / 3)
    c = 1 / (3 * jnp.sqrt(d))

    def trial(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = carry
        z = _normal(keys, 3 * count + 1)
        w = c * z
        bound = z * z / 2 + d * (3 * log1p(w) - w * (3 + w * (3 + w)))
        # For huge shapes the true bound, about -z^4 / (108 d), is far smaller than the rounding in this one.
        under = (log(uniform(keys, 3 * count + 3)) < bound) | (d > 1e14)
        return count + 1, jnp.where((x < 0) & (w > -1) & under, d * (1 + w) ** 3, x)

    start = jnp.zeros((), np.int32), jnp.full(keys.shape, -1.0, np.float64)
    return lax.while_loop(lambda c: (c[1] < 0).any() & (c[0] < _MOST_TRIALS), trial, start)[1]


def _gamma(keys: Array, shape: Array, scale: Array) -> Array:
    size, power = _gamma_parts(keys, lax.stop_gradient(shape))
    return size * jnp.exp(power) * scale


def _beta_odds(keys: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Draw two numbers in the ratio of a beta draw to its complement."""
    size, power = _gamma_parts(jnp.stack([fork(keys, 1), fork(keys, 2)]), jnp.stack(jnp.broadcast_arrays(a, b)))
    top = jnp.maximum(power[0], power[1])
    return size[0] * jnp.exp(power[0] - top), size[1] * jnp.exp(power[1] - top)


def _beta(keys: Array, a: Array, b: Array) -> Array:
    yes, no = _beta_odds(keys, a, b)
    return yes / (yes + no)


def _negbinomial(keys: Array, mean: Array, k: Array) -> Array:
    rate = _gamma(fork(keys, 1), k, mean / k)
    drawable = distributions.COUNT.holds(rate)
    return jnp.where(drawable, counts.poisson(keys, jnp.where(drawable, rate, 0.0)), jnp.round(rate))


def _student(keys: Array, df: Array, mean: Array, scale: Array) -> Array:
    half = lax.stop_gradient(df) / 2
    size, power = _gamma_parts(fork(keys, 1), half)
    return mean + scale * cellwise(_normal)(keys) * jnp.sqrt(half / size) * jnp.exp(-power / 2)


# A family that is not here is drawn by its record's `quantile`.
_SAMPLERS: dict[str, Callable[..., Array]] = {
    "normal": lambda keys, mean, sd: mean + sd * cellwise(_normal)(keys),
    "lognormal": lambda keys, median, s: median * jnp.exp(s * cellwise(_normal)(keys)),
    "gamma": _gamma,
    "beta": _beta,
    "student": _student,
    "poisson": counts.poisson,
    "negbinomial": _negbinomial,
    "binomial": lambda keys, n, p: counts.binomial(keys, n, p, 1 - p),
    "betabinomial": lambda keys, n, p, total: counts.binomial(keys, n, *_beta_odds(keys, p * total, (1 - p) * total)),
    "hypergeometric": counts.hypergeometric,
    "leaving": counts.leaving,
}
