"""The families of distributions: their arguments, and their means, densities and cumulative probabilities in numpy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import truediv
from typing import Any

import numpy as np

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


def mean(
    family: str, args: Sequence[Any], exp: Callable[..., Any] = np.exp, divide: Callable[..., Any] = truediv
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
    """`kind` is `pdf` or `cdf`."""
    from scipy import stats

    a, b, c = [*args, args[0], args[0]][:3]
    laws: dict[str, Any] = {
        "normal": lambda: stats.norm(a, b),
        "lognormal": lambda: stats.lognorm(b, scale=a),
        "uniform": lambda: stats.uniform(a, b - a),
        "gamma": lambda: stats.gamma(a, scale=b),
        "beta": lambda: stats.beta(a, b),
        "poisson": lambda: stats.poisson(a),
        "negbinomial": lambda: stats.nbinom(b, b / (a + b)),
        "binomial": lambda: stats.binom(a, b),
        "betabinomial": lambda: stats.betabinom(a, b * c, (1 - b) * c),
    }
    law = laws[family]()
    function = law.cdf if kind == "cdf" else getattr(law, "pmf", None) or law.pdf
    return np.asarray(function(point), float)
