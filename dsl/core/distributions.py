"""The families of distributions: their arguments, and their means, densities and cumulative probabilities in numpy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import rounding
from .terms import Floats

# Each family's arguments. A leading `=` marks those that are measured in the unit of the draw itself.
FAMILIES = {
    "normal": ("=mean", "=sd"),
    "lognormal": ("=median", "sd_of_log"),
    "uniform": ("=low", "=high"),
    "gamma": ("shape", "=scale"),
    "beta": ("a", "b"),
    "poisson": ("mean",),
    "negbinomial": ("mean", "k"),
    "binomial": ("n", "p"),
    "betabinomial": ("n", "p", "a_plus_b"),
    "multinomial": ("n", "shares"),
}
COUNTS = ("poisson", "negbinomial", "binomial", "betabinomial")
SLACK = 1e-12  # how far a count may be from a whole number, relative to it, or an argument outside its range
_LONGEST_SUM = 10**6


def mean(
    family: str, args: Sequence[Any], exp: Callable[..., Any] = np.exp, divide: Callable[..., Any] = rounding.divide
) -> Any:
    """Of arrays; or of any other kind of value, given its `exp` and `divide`."""
    match family:
        case "lognormal":
            return args[0] * exp(args[1] ** 2 / 2)
        case "uniform":
            return (args[0] + args[1]) / 2
        case "beta":
            return divide(args[0], args[0] + args[1])
        case "gamma" | "binomial" | "betabinomial" | "multinomial":
            return args[0] * args[1]
    return args[0]


def probability(kind: str, family: str, point: Floats, args: list[Floats]) -> Floats:
    """`kind` is `pdf` or `cdf`. It is NaN for impossible arguments."""
    x, a, b, c = np.broadcast_arrays(point, *[*args, args[0], args[0]][:3])
    if family in COUNTS:
        x, a = _whole(x), _into(a, 0, 1e18)
    if family in ("binomial", "betabinomial"):
        a, b = _whole(a), _into(b, 0, 1)
    valid, certain, value = _edges(family, a, b, c)
    valid &= ~np.isnan(x) & np.isfinite([a, b, c]).all(0)
    spike = x >= value if kind == "cdf" else np.where(x == value, 1.0 if family in COUNTS else np.inf, 0.0)
    found = np.where(certain, spike, (_count if family in COUNTS else _continuous)(kind, family, x, a, b, c))
    return np.where(valid, np.where(np.isfinite(x), found, (x > 0) & (kind == "cdf")), np.nan)


def _whole(x: Floats) -> Floats:
    return np.where(np.abs(x - np.round(x)) <= SLACK * np.abs(x), np.round(x), x)


def _into(x: Floats, low: float, high: float) -> Floats:
    return np.where((x >= low - SLACK) & (x <= high + SLACK), np.clip(x, low, high), np.nan)


def _edges(family: str, a: Floats, b: Floats, c: Floats) -> tuple[Any, Any, Any]:
    """Where the arguments are possible; where they leave no spread, which SciPy refuses; and the one value there."""
    match family:
        case "normal":
            return b >= 0, b == 0, a
        case "lognormal":
            return (a >= 0) & (b >= 0), (a == 0) | (b == 0), a
        case "uniform":
            return a <= b, a == b, a
        case "gamma":
            return (a >= 0) & (b >= 0), (a == 0) | (b == 0), 0.0
        case "beta":
            return (a >= 0) & (b >= 0) & (a + b > 0), (a == 0) | (b == 0), np.sign(a)
        case "poisson":
            return a >= 0, a == 0, 0.0
        case "negbinomial":
            return b > 0, a == 0, 0.0
    return (c > 0) | (family == "binomial"), (b == 0) | (b == 1), a * b


def _continuous(kind: str, family: str, x: Floats, a: Floats, b: Floats, _: Floats) -> Any:
    from scipy import stats

    law, *args = {
        "normal": (stats.norm, a, b),
        "lognormal": (stats.lognorm, b, 0, a),
        "uniform": (stats.uniform, a, b - a),
        "gamma": (stats.gamma, a, 0, b),
        "beta": (stats.beta, a, b),
    }[family]
    return getattr(law, kind)(x, *args)


def _count(kind: str, family: str, x: Floats, a: Floats, b: Floats, c: Floats) -> Any:
    """SciPy's distributions refuse an `n` that is not whole. In a run the factorials extend to it."""
    from scipy import special, stats

    def betabinomial(x: Any, n: Any, p: Any, total: Any) -> Any:
        first, second = p * total, (1 - p) * total
        ways = -np.log1p(n) - special.betaln(x + 1, n - x + 1)
        return np.exp(ways + special.betaln(x + first, n - x + second) - special.betaln(first, second))

    def summed(last: float, n: float, p: float, total: float) -> float:
        return float(betabinomial(np.arange(last + 1), n, p, total).sum()) if last < min(n, _LONGEST_SUM) else np.nan

    count = np.floor(x)
    if kind == "pdf":
        masses: dict[str, Callable[[], Any]] = {
            "poisson": lambda: stats.poisson.pmf(x, a),
            "negbinomial": lambda: (
                np.exp(-special.betaln(x + 1, b) - b * np.log1p(a / b) - x * np.log1p(b / a)) / (x + b)
            ),
            "binomial": lambda: np.where(x <= a, stats.beta.pdf(b, x + 1, a - x + 1) / (a + 1), 0.0),
            "betabinomial": lambda: np.where(x <= a, betabinomial(x, a, b, c), 0.0),
        }
        return np.where((x >= 0) & (x == count), masses[family](), 0.0)
    sums: dict[str, Callable[[], Any]] = {
        "poisson": lambda: special.gammaincc(count + 1, a),
        "negbinomial": lambda: special.betaincc(count + 1, b, a / (a + b)),
        "binomial": lambda: np.where(count < a, special.betaincc(count + 1, a - count, b), 1.0),
        "betabinomial": lambda: np.where(count < a, np.vectorize(summed)(np.maximum(count, 0), a, b, c), 1.0),
    }
    return np.where(x >= 0, sums[family](), 0.0)
