"""Densities and cumulative probabilities to many digits, with a run's values at their edges."""

from __future__ import annotations

from collections.abc import Callable

from schisto.dsl import distributions

from .precision import Real, mp


def _negbinomial(x: Real, mean: Real, k: Real) -> Real:
    return mp.binomial(x + k - 1, x) * (k / (k + mean)) ** k * (mean / (k + mean)) ** x


def _regular_beta(x: Real, a: Real, b: Real) -> Real:
    return mp.betainc(a, b, 0, min(1, max(0, x)), regularized=True)


# For possible arguments that leave some spread, and for a count at a whole number from 0. Others are left to numbers.
LAWS: dict[str, Callable[..., Real]] = {
    "pdf.normal": mp.npdf,
    "cdf.normal": mp.ncdf,
    "pdf.lognormal": lambda x, median, sd: mp.npdf(mp.log(x / median), 0, sd) / x if x > 0 else 0,
    "cdf.lognormal": lambda x, median, sd: mp.ncdf(mp.log(x / median), 0, sd) if x > 0 else 0,
    "cdf.uniform": lambda x, low, high: min(1, max(0, (x - low) / (high - low))),
    "cdf.gamma": lambda x, shape, scale: mp.gammainc(shape, 0, max(0, x) / scale, regularized=True),
    "cdf.beta": _regular_beta,
    "pdf.poisson": lambda x, mean: mp.exp(-mean) * mean**x / mp.factorial(x),
    "cdf.poisson": lambda x, mean: mp.gammainc(x + 1, mean, regularized=True),
    "pdf.negbinomial": _negbinomial,
    "cdf.negbinomial": lambda x, mean, k: _regular_beta(k / (k + mean), k, x + 1),
}


def probability(name: str, x: Real, *args: Real) -> Real:
    """`name` is a key of `LAWS`. It is NaN for impossible arguments."""
    kind, _, family = name.partition(".")
    possible, only = _edges(family, args[0], args[-1])
    if not possible or mp.isnan(x) or not all(map(mp.isfinite, args)):
        return mp.nan
    if mp.isinf(x):
        return kind == "cdf" and x > 0
    if only is not None:
        return x >= only if kind == "cdf" else mp.inf if x == only else 0
    if family in distributions.COUNTS:
        x = mp.nint(x) if abs(x - mp.nint(x)) <= distributions.SLACK * abs(x) else x
        if x < 0 or (kind == "pdf" and not mp.isint(x)):
            return 0
        x, args = mp.floor(x), (max(args[0], mp.zero), *args[1:])
    return LAWS[name](x, *args)


def _edges(family: str, a: Real, b: Real) -> tuple[bool, Real | None]:
    """Whether the arguments are possible; and if they leave a continuous distribution no spread, its one value."""
    match family:
        case "normal":
            return b >= 0, a if b == 0 else None
        case "lognormal":
            return a >= 0 and b >= 0, a if a * b == 0 else None
        case "uniform":
            return a <= b, a if a == b else None
        case "gamma":
            return a >= 0 and b >= 0, 0 if a * b == 0 else None
        case "beta":
            return a >= 0 and b >= 0 and a + b > 0, mp.sign(a) if a * b == 0 else None
    return a >= -distributions.SLACK and (family == "poisson" or b > 0), None
