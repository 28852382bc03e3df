"""The language's functions and distributions in NumPy. SciPy is imported only once a distribution needs it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np

from .builtins import Namespace
from .distributions import FAMILIES, LONGEST_SUM


def _gammaln(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


def _sum_of_masses(mass: Callable[..., Any], last: float, *args: float) -> float:
    if last >= LONGEST_SUM:
        return math.nan
    return float(mass(NUMPY, np.arange(last + 1), *args).sum())


NUMPY = Namespace(
    lambda name: getattr(np if hasattr(np, name) else import_module("scipy.special"), name),
    divide=lambda a, b: np.divide(a, np.where((a == 0) & (b == 0), 1.0, b)),
    gammaln=np.vectorize(_gammaln, otypes=[float]),
    stop_gradient=lambda x: x,
    fori_loop=lambda first, stop, body, start: reduce(lambda carry, n: body(n, carry), range(first, stop), start),
    sum_of_masses=lambda law, *args: np.vectorize(partial(_sum_of_masses, law.density), otypes=[float])(*args),
)


def _betabinomial_mass(xp: Any, x: Any, n: Any, p: Any, total: Any) -> Any:
    first, second = p * total, (1 - p) * total
    ways = -np.log1p(n) - xp.betaln(x + 1, n - x + 1)
    return np.exp(ways + xp.betaln(x + first, n - x + second) - xp.betaln(first, second))


# In place of the records' formulas, which lose digits for huge counts. SciPy's own refuse an `n` that is not whole.
_OF_HUGE_COUNTS: dict[str, dict[str, Any]] = {
    "poisson": {"pdf": lambda xp, x, mean: _stats().poisson.pmf(x, mean)},
    "negbinomial": {
        "pdf": lambda xp, x, m, k: np.exp(-xp.betaln(x + 1, k) - k * np.log1p(m / k) - x * np.log1p(k / m)) / (x + k),
        "cdf": lambda xp, x, mean, k: xp.betaincc(x + 1, k, mean / (mean + k)),
    },
    "binomial": {
        "pdf": lambda xp, x, n, p: _stats().beta.pdf(p, x + 1, n - x + 1) / (n + 1),
        "cdf": lambda xp, x, n, p: xp.betaincc(x + 1, n - x, p),
    },
    "betabinomial": {"pdf": _betabinomial_mass},
}


def _stats() -> Any:
    return import_module("scipy.stats")


def probability(family: str, kind: str, x: Any, *args: Any) -> Any:
    """Compute `pdf`, `cdf` or `quantile` at `x`, with NaN for impossible arguments."""
    law = FAMILIES[family]._replace(**_OF_HUGE_COUNTS.get(family, {}))
    if kind == "quantile":
        return law.inverse(NUMPY, x, *args, probability=partial(probability, family))

    def formula(xp: Any, x: Any, *args: Any) -> Any:
        certain, only = law.certain(xp, *args)
        if law.discrete:
            value = (law.density if kind == "pdf" else law.cumulative)(xp, x, *args)
        else:
            value = getattr(law.scipy(_stats(), *args), kind)(x)
        spike = x >= only if kind == "cdf" else np.where(x == only, 1.0 if law.discrete else np.inf, 0.0)
        return np.where(certain, spike, value)

    return law.probability(NUMPY, kind, x, *args, formula=formula)


def scipy_quantile(family: str, u: Any, *args: Any) -> Any:
    """Compute quantiles by SciPy, which is quicker than a search. As in a draw, a number of trials is rounded."""
    law, (level, *given) = FAMILIES[family], np.broadcast_arrays(*(np.asarray(x, float) for x in (u, *args)))
    with np.errstate(all="ignore"):
        domains = zip(law.formals.values(), given, strict=True)
        values = [np.clip(np.round(x) if domain.whole else x, domain.low, domain.high) for domain, x in domains]
        frozen, (certain, only) = law.scipy(_stats(), *values), law.certain(NUMPY, *values)
        found = np.where(certain, only, np.maximum(frozen.ppf(level), frozen.support()[0]))
        return np.where(law.accepts(given) & (level >= 0) & (level <= 1), found, np.nan)
