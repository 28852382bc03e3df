"""Binomial, Poisson and multinomial draws: inversion for small means, and rejection for large ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .elementary import exp, expm1, log, log1p
from .families import COUNT, PROBABILITY, aligned
from .streams import uniform

_SWITCH = 100  # across lanes, inversion beats rejection far beyond the usual mean of 10
_UNROLL = 4
_MOST_TERMS = 3 * _SWITCH
_MOST_TRIALS = 200  # a trial fails less than one time in four
_SHRINK = 1 - 2.0**-42  # keeps u below the sum of the rounded masses
_POISSON_TRIALS = 2.0**130  # Binomial(n, mean / n) is within mean / n of Poisson in total variation
_SUM_TOLERANCE = 1e-9


def binomial(keys: Array, n: Array, yes: Array, no: Array) -> Array:
    """Successes in `n` trials at odds of `yes` to `no`. Giving both keeps a probability near 1 exact."""
    n = jnp.round(n)
    larger = jnp.maximum(yes, no)
    rarer = _successes(keys, n, jnp.minimum(yes, no) / jnp.where(larger > 0, larger, 1.0))
    return jnp.where(yes > no, n - rarer, rarer)


def leaving(keys: Array, n: Array, hazard: Array) -> Array:
    return binomial(keys, n, expm1(jnp.minimum(hazard, 700.0)), jnp.ones_like(hazard))


def poisson(keys: Array, mean: Array) -> Array:
    return _successes(keys, jnp.full_like(mean, _POISSON_TRIALS), mean / _POISSON_TRIALS)


@jax.jit
def split(keys: Array, n: ArrayLike, shares: ArrayLike) -> Array:
    """A multinomial draw of `n` along the first axis of `shares`. NaN unless they sum to 1, or there is nobody."""
    parts = lax.stop_gradient(aligned([shares], keys.ndim)[0])
    parts = jnp.broadcast_to(parts, (len(keys), *parts.shape[1:]))
    people = jnp.broadcast_to(lax.stop_gradient(aligned([n], keys.ndim - 1)[0]), keys.shape[1:])
    parts = jnp.where((parts >= -PROBABILITY.slack) & (parts <= 1 + _SUM_TOLERANCE), jnp.maximum(parts, 0), jnp.nan)
    total, later = lax.scan(lambda rest, part: (rest + part, rest), jnp.zeros_like(parts[0]), parts, reverse=True)
    whole = (abs(total - 1) <= _SUM_TOLERANCE) | ((total == 0) & (jnp.round(people) == 0))
    valid = COUNT.holds(people) & whole

    def take(left: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        taken = binomial(row[0], left, row[1], row[2])
        return jnp.where(valid, left - taken, 0.0), jnp.where(valid, taken, jnp.nan)

    return lax.scan(take, jnp.where(valid, abs(jnp.round(people)), 0.0), (keys, parts, later))[1]


def _successes(keys: Array, n: Array, odds: Array) -> Array:
    """Binomial(n, odds / (1 + odds)), for whole n and odds of at most 1."""
    hazard = log1p(odds)
    large = jnp.broadcast_to(n * hazard >= _SWITCH, keys.shape)
    x = _invert(uniform(keys) * _SHRINK, jnp.where(large, 0.0, n), odds, hazard)
    x = jnp.where(large, -1.0, x)
    return jnp.asarray(lax.cond(large.any(), _reject, lambda *args: args[-1], keys, n, odds, x))


def _invert(u: Array, n: Array, odds: Array, hazard: Array) -> Array:
    """Walk up the cumulative distribution, without branches or divisions, until every cell has passed u."""
    reciprocals = jnp.asarray(1 / np.arange(1, _MOST_TERMS + 1))
    scale = (n + 1) * odds

    def terms(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, mass, u, x = carry
        for reciprocal in lax.dynamic_slice(reciprocals, (k,), (_UNROLL,)):
            x += jnp.where(u > 0, 1.0, 0.0)
            mass *= jnp.maximum(scale * reciprocal - odds, 0.0)
            u -= mass
        return k + _UNROLL, mass, u, x

    mass = exp(-n * hazard)
    start = jnp.zeros((), np.int32), mass, u - mass, jnp.zeros_like(u)
    return jnp.minimum(n, lax.while_loop(lambda c: (c[2] > 0).any() & (c[0] < _MOST_TERMS), terms, start)[3])


def _stirling(k: Array) -> Array:
    """The remainder in Stirling's formula for log k!. Rejection all but never accepts a k small enough to spoil it."""
    r = 1 / (k + 1)
    return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))


def _reject(keys: Array, n: Array, odds: Array, x: Array) -> Array:
    """Fill the cells where x < 0 by Hörmann's (1993) BTRS, with its test arranged so that no large terms cancel."""
    p = odds / (1 + odds)
    sd, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    slope = log(odds * (n - mode + 1) / (mode + 1))

    def trial(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = carry
        u, v = uniform(keys, 2 * count + 1) - 0.5, uniform(keys, 2 * count + 2)
        edge = 0.5 - abs(u)
        step = jnp.floor((2 * a / edge + b) * u + (n * p - mode + 0.5))
        k = mode + step
        bound = step * slope - (k + 0.5) * log1p(step / (mode + 1)) - (n - k + 0.5) * log1p(-step / (n - mode + 1))
        bound += _stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k)
        under = log(v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)) <= bound
        return count + 1, jnp.where((x < 0) & (k >= 0) & (k <= n) & under, k, x)

    return lax.while_loop(lambda c: (c[1] < 0).any() & (c[0] < _MOST_TRIALS), trial, (jnp.zeros((), np.int32), x))[1]
