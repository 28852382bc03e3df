"""What each family of distributions accepts, its mean and its quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from schisto.dsl import distributions

_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class Range:
    low: float
    high: float = _LARGEST
    slack: float = 0.0

    def holds(self, x: Any) -> Any:
        return (x >= self.low - self.slack) & (x <= self.high + self.slack)

    def nearest(self, x: Array) -> Array:
        """`x` without its rounding error. Unlike a clip, this keeps the whole slope at the ends."""
        if not self.slack:
            return x
        return x + lax.stop_gradient(jnp.where(x < self.low, self.low - x, jnp.where(x > self.high, self.high - x, 0)))


REAL, POSITIVE, NON_NEGATIVE = Range(-_LARGEST), Range(1e-300), Range(0.0)
PROBABILITY = Range(0.0, 1.0, distributions.SLACK)
COUNT = Range(0.0, 1e18, distributions.SLACK)
HAZARD = Range(0.0, np.inf, distributions.SLACK)


@dataclass(frozen=True)
class Family:
    ranges: tuple[Range, ...]
    mean: Callable[..., Array]
    relation: Callable[..., Any] = lambda *args: True

    def accepts(self, args: Sequence[Any]) -> Any:
        each = (allowed.holds(x) for allowed, x in zip(self.ranges, args, strict=True))
        return reduce(lambda a, b: a & b, each, self.relation(*args))


FAMILIES = {
    "normal": Family((REAL, NON_NEGATIVE), lambda mean, sd: mean),
    "lognormal": Family((NON_NEGATIVE, NON_NEGATIVE), lambda median, s: median * jnp.exp(s * s / 2)),
    "uniform": Family((REAL, REAL), lambda low, high: (low + high) / 2, lambda low, high: low <= high),
    "gamma": Family((NON_NEGATIVE, NON_NEGATIVE), lambda shape, scale: shape * scale),
    "beta": Family((NON_NEGATIVE, NON_NEGATIVE), lambda a, b: a / (a + b), lambda a, b: a + b > 0),
    "poisson": Family((COUNT,), lambda mean: mean),
    "negbinomial": Family((COUNT, POSITIVE), lambda mean, k: mean),
    "binomial": Family((COUNT, PROBABILITY), lambda n, p: n * p),
    "betabinomial": Family((COUNT, PROBABILITY, POSITIVE), lambda n, p, a_plus_b: n * p),
    "leaving": Family((COUNT, HAZARD), lambda n, hazard: -n * jnp.expm1(-hazard)),
}


def aligned(values: Sequence[ArrayLike], rank: int = 0) -> list[Array]:
    """Float arrays of one rank, but not yet of one shape: work on a small argument stays small."""
    arrays = [jnp.asarray(x, dtype=np.float64) for x in values]
    rank = max(rank, *(x.ndim for x in arrays))
    return [jnp.expand_dims(x, range(rank - x.ndim)) for x in arrays]


def checked(family: str, args: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Where the arguments are acceptable, and the arguments with harmless values in place of those out of range."""
    law = FAMILIES[family]
    harmless = [r.nearest(jnp.where(r.holds(x), x, 1.0)) for r, x in zip(law.ranges, args, strict=True)]
    return law.accepts(args), harmless


def mean(family: str, *args: ArrayLike) -> Array:
    """The mean, in the shape of all the arguments together. It is a plain formula, and checks nothing."""
    return FAMILIES[family].mean(*jnp.broadcast_arrays(*aligned(args)))


def quantile(family: str, u: ArrayLike, *args: ArrayLike) -> NDArray[np.float64]:
    """The least value of the support whose cumulative probability reaches `u`. Runs on the host."""
    from scipy import stats

    level, *values = np.broadcast_arrays(*(np.asarray(x, dtype=np.float64) for x in (u, *args)))
    law = FAMILIES[family]
    with np.errstate(all="ignore"):
        valid = law.accepts(values) & (level >= 0) & (level <= 1)
        values = [np.clip(x, r.low, r.high) for r, x in zip(law.ranges, values, strict=True)]
        frozen, certain, value = _in_scipy(stats, family, *values)
        found = np.maximum(frozen.ppf(level), frozen.support()[0])
        return np.where(valid, np.where(certain, value, found), np.nan)


def _in_scipy(stats: Any, family: str, a: Any, b: Any = None, c: Any = None) -> tuple[Any, Any, Any]:
    """SciPy's distribution; where it has no spread, which SciPy refuses; and its one value there."""
    match family:
        case "normal":
            return stats.norm(a, b), b == 0, a
        case "lognormal":
            return stats.lognorm(b, scale=a), (a == 0) | (b == 0), a
        case "uniform":
            return stats.uniform(a, b - a), a == b, a
        case "gamma":
            return stats.gamma(a, scale=b), (a == 0) | (b == 0), 0.0
        case "beta":
            return stats.beta(a, b), (a == 0) | (b == 0), a / (a + b)
        case "poisson":
            return stats.poisson(a), a == 0, 0.0
        case "negbinomial":
            k = np.minimum(b, 1e9 * a)  # SciPy's probability would round to 1; this is Poisson all the same
            return stats.nbinom(k, k / (k + a)), a == 0, 0.0
    n, p = np.round(a), -np.expm1(-b) if family == "leaving" else b
    frozen = stats.betabinom(n, p * c, (1 - p) * c) if family == "betabinomial" else stats.binom(n, p)
    return frozen, (n == 0) | (p == 0) | (p == 1), n * p
