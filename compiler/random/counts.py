"""Binomial, Poisson and multinomial draws: inversion for small means, and rejection for large ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from schisto.dsl import distributions

from ..cellwise import cellwise, unless_rare
from .elementary import exp, expm1, log, log1p
from .keys import COUNTER_STRIDE, mix
from .special import aligned
from .streams import fork, uniform

COUNT = distributions.COUNT

_SWITCH = 100  # across lanes, inversion beats rejection far beyond the usual mean of 10
_UNROLL = 8
_MARGIN = 1e-14  # more than the rounding in the first two masses
_MOST_TERMS = 3 * _SWITCH
_MOST_TRIALS = 200  # a trial fails less than one time in four
_SHRINK = 1 - 2.0**-42  # keeps u below the sum of the rounded masses
_POISSON_TRIALS = 2.0**130  # Binomial(n, mean / n) is within mean / n of Poisson in total variation
_SUM_TOLERANCE = 1e-9


def binomial(keys: Array, n: Array, yes: Array, no: Array) -> Array:
    """Draw the successes in `n` trials at odds of `yes` to `no`; NaN if `n` is no count or an odd is NaN.

    Giving both keeps a probability near 1 exact.
    """
    rarer = jnp.minimum(yes, no) / jnp.maximum(yes + no, 1e-300)
    return cellwise(_binomial)(keys, n, jnp.where(yes > no, 1.0, rarer), rarer)


def _binomial(keys: Array, n: Array, bound: Array, rarer: Array) -> Array:
    """Draw a binomial count, quickly where it is 0.

    `bound` is the probability of success, or 1 if that is over a half. Most cells of a large model draw 0.
    """
    u, counted = uniform(keys) * _SHRINK, COUNT.holds(n)
    none = counted & (u < (1 - _MARGIN) - jnp.round(n) * bound)
    return unless_rare(none, lambda: jnp.zeros_like(n), _some, keys, u, n, bound, rarer)


def _some(keys: Array, u: Array, n: Array, bound: Array, rarer: Array) -> Array:
    valid = COUNT.holds(n) & (rarer >= 0)
    n = jnp.where(valid, jnp.abs(jnp.round(n)), 0.0)
    drawn = _successes(keys, u, n, jnp.where(valid, rarer, 0.0))
    return jnp.where(valid, jnp.where(bound == 1, n - drawn, drawn), jnp.nan)


def leaving(keys: Array, n: Array, hazard: Array) -> Array:
    """Draw how many of `n` leave under a cumulative `hazard`, each with probability `1 - exp(-hazard)`."""
    return binomial(keys, n, expm1(jnp.minimum(hazard, 700.0)), jnp.ones_like(hazard))


def poisson(keys: Array, mean: Array) -> Array:
    """Draw a Poisson count with this mean for each key."""
    return cellwise(_poisson)(keys, mean)


def _poisson(keys: Array, mean: Array) -> Array:
    return _successes(keys, uniform(keys) * _SHRINK, jnp.full_like(mean, _POISSON_TRIALS), mean / _POISSON_TRIALS)


def hypergeometric(keys: Array, n: Array, marked: Array, total: Array) -> Array:
    """Draw how many of the `marked` are among `n` taken from `total` without replacement.

    Give everyone a uniform number, and take the `n` lowest. Those below a cut are two binomial draws. If they are too
    few, all are taken and the rest come from above it; if too many, the sample is among them. A few cuts settle it.
    """
    n, marked, total = (jnp.broadcast_to(jnp.round(x), keys.shape) for x in (n, marked, total))
    pair = jnp.stack([fork(keys, 1), fork(keys, 2)])

    def cut(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, wanted, pool, found = carry
        below = binomial(mix(pair + count * COUNTER_STRIDE), pool, wanted[None], (pool[0] + pool[1] - wanted)[None])
        few = below[0] + below[1] <= wanted
        taken = jnp.where(few[None], below, 0.0)
        return count + 1, wanted - taken[0] - taken[1], jnp.where(few[None], pool - below, below), found + taken[0]

    pool = jnp.stack([marked, jnp.maximum(total - marked, 0.0)])
    start = jnp.zeros((), np.uint64), jnp.minimum(n, total), pool, jnp.zeros_like(n)
    return lax.while_loop(lambda c: (c[1] > 0).any() & (c[0] < _MOST_TRIALS), cut, start)[3]


@jax.jit
def split(keys: Array, n: ArrayLike, shares: ArrayLike) -> Array:
    """Split `n` by a multinomial draw along the first axis of `shares`.

    It is NaN unless they sum to 1, or there is nobody.
    """
    parts = lax.stop_gradient(aligned([shares], keys.ndim)[0])
    parts = jnp.broadcast_to(parts, (len(keys), *parts.shape[1:]))
    people = jnp.broadcast_to(lax.stop_gradient(aligned([n], keys.ndim - 1)[0]), keys.shape[1:])
    parts = jnp.where((parts >= -distributions.SLACK) & (parts <= 1 + _SUM_TOLERANCE), jnp.maximum(parts, 0), jnp.nan)
    total, later = lax.scan(lambda rest, part: (rest + part, rest), jnp.zeros_like(parts[0]), parts, reverse=True)
    whole = abs(total - 1) <= _SUM_TOLERANCE
    valid = COUNT.holds(people) & (whole | ((total == 0) & (jnp.round(people) == 0)))

    def take(left: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        taken = binomial(row[0], left, row[1], row[2])
        return left - taken, taken

    rows = keys[:-1], *(jnp.where(whole[None], x[:-1], 0.0) for x in (parts, later))
    left, taken = lax.scan(take, jnp.where(valid, abs(jnp.round(people)), 0.0), rows)
    return jnp.where(valid[None], jnp.concatenate([taken, left[None]]), jnp.nan)


def _successes(keys: Array, u: Array, n: Array, p: Array) -> Array:
    """Draw from Binomial(n, p), for whole n and p of at most a half.

    In all but about (n p)^2 of the cells, Bonferroni's bounds show that inversion would give 0 or 1.
    """
    none, pairs = 1 - n * p, n * p * ((n - 1) * p) / 2 + _MARGIN
    one = (u > none + pairs) & (u < 1 - pairs)
    return unless_rare((u < none - _MARGIN) | one, lambda: jnp.where(one, 1.0, 0.0), _in_full, keys, u, n, p)


def _in_full(keys: Array, u: Array, n: Array, p: Array) -> Array:
    large = n * p >= _SWITCH
    x = _invert(u, jnp.where(large, 0.0, n), p)
    x = jnp.where(large, -1.0, x)
    return unless_rare(~large, lambda: x, _reject, keys, n, p, x)


def _invert(u: Array, n: Array, p: Array) -> Array:
    """Give the binomial count at which the cumulative probability passes the uniform `u`.

    It walks up the distribution, without branches or divisions, until every cell has passed `u`.
    """
    reciprocals = 1 / np.arange(1, _MOST_TERMS + _UNROLL + 1).reshape(-1, *[1] * u.ndim)
    odds = p / (1 - p)
    scale = (n + 1) * odds

    def terms(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, mass, u, x = carry
        for reciprocal in lax.dynamic_slice_in_dim(reciprocals, k, _UNROLL, allow_negative_indices=False):
            x += jnp.where(u > 0, 1.0, 0.0)
            mass *= jnp.maximum(scale * reciprocal - odds, 0.0)
            u -= mass
        return k + _UNROLL, mass, u, x

    mass = exp(n * log1p(-p))
    start = jnp.zeros((), np.int32), mass, u - mass, jnp.zeros_like(u)
    return jnp.minimum(n, lax.while_loop(lambda c: (c[2] > 0).any() & (c[0] < _MOST_TERMS), terms, start)[3])


def _stirling(k: Array) -> Array:
    """Approximate the remainder in Stirling's formula for log k!.

    Rejection all but never accepts a k small enough to spoil it.
    """
    r = 1 / (k + 1)
    return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))


def _reject(keys: Array, n: Array, p: Array, x: Array) -> Array:
    """Give `x` with a binomial draw in each cell where it is negative, by Hörmann's (1993) rejection method, BTRS.

    Its test is arranged so that no large terms cancel.
    """
    sd, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    slope = log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))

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
