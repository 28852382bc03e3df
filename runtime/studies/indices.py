"""Global sensitivity indices from the results of a design.

`results` have the axes (group, member, output), and no NaN. Each index comes back as (output, input).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from schisto.dsl import Floats

from ..batch.samples import Integers, Prior

Indices = dict[str, Floats]

_RESAMPLES = 400
_MOST_RESAMPLED = 2048  # further groups are pooled, so that the bootstrap stays cheaper than the runs


def sobol(results: Floats, seed: int) -> Indices:
    """Estimates Sobol indices: the first-order ones by Saltelli's (2010) formula, and the total ones by Jansen's."""
    results = results - results[:, :2].mean((0, 1))
    a, b, mixed = results[:, :1], results[:, 1:2], results[:, 2:]
    mean, square = (a + b) / 2, (a**2 + b**2) / 2
    first = _bootstrapped("first", _over_variance, [b * (mixed - a), mean, square], seed)
    return first | _bootstrapped("total", _over_variance, [(mixed - a) ** 2 / 2, mean, square], seed)


def morris(results: Floats, turns: Integers, steps: Floats, seed: int) -> Indices:
    """Computes Morris's `mu_star`, `mu` and `sigma` of each input's elementary effects.

    The elementary effects are changes of the output over the whole of an input's range.
    """
    effects = np.take_along_axis(np.diff(results, axis=1), turns[..., None], 1) / steps[..., None]
    size = _bootstrapped("mu_star", lambda mean: mean, [np.abs(effects)], seed)
    return size | {"mu": effects.mean(0).T, "sigma": effects.std(0, ddof=1).T}


def prcc(results: Floats, inputs: Floats) -> Indices:
    """Computes partial rank correlation coefficients, with Fisher's interval and Student's test.

    `explained` is the share of the ranks' variance that is monotonic.
    """
    from scipy import special, stats

    def standard(values: Floats) -> Floats:
        ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
        return np.asarray(ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300))

    x, y = standard(inputs), standard(results[:, 0])
    precision = np.linalg.pinv(x.T @ x, hermitian=True)
    coefficients = precision @ (x.T @ y)
    left = ((y - x @ coefficients) ** 2).sum(0)
    # Where one input decides the ranks, the others' coefficients and the residual are both rounding error.
    coefficients[np.abs(coefficients) < 1e-12] = 0
    value = (coefficients / np.sqrt(coefficients**2 + np.outer(np.diag(precision), np.maximum(left, 1e-24)))).T
    freedom = len(x) - x.shape[1] - 1
    half = special.ndtri(0.975) * np.sqrt(1.06 / (freedom - 1))  # 1.06 allows for ranks
    return {
        "prcc": value,
        "prcc_low": np.tanh(np.arctanh(value) - half),
        "prcc_high": np.tanh(np.arctanh(value) + half),
        "p": 2 * special.stdtr(freedom, -np.abs(value) * np.sqrt(freedom / (1 - value**2))),
        "explained": 1 - left,
    }


def dgsm(results: Floats, gradients: Floats, weights: Floats, seed: int) -> Indices:
    """Computes each input's mean squared gradient, and the bound that it puts on the total Sobol index.

    `gradients` are (group, input, output), and `weights` (group, input) come from `poincare_weights`.
    """
    centred = results - results.mean(0)
    bound = _bootstrapped("bound", _over_variance, [weights[..., None] * gradients**2, centred, centred**2], seed)
    return {"dgsm": (gradients**2).mean(0).T} | bound


def poincare_weights(prior: Prior, values: Floats) -> Floats:
    """Gives the weights at a prior's `values` that turn squared gradients into a bound on variance, or else NaN.

    They are the w(x) for which Var g <= E[w g'^2] for every smooth g. All are in the parameter's own unit. Each is the
    sharp one for the whole distribution, and stays true when that is cut to a range.
    """
    a, b = prior.args[0], prior.args[-1]
    match prior.family:
        case "uniform":
            weights = ((b - a) * (prior.shares[1] - prior.shares[0]) / np.pi) ** 2
        case "normal":
            width = (prior.quantile(np.ones(prior.shape)) - prior.quantile(np.zeros(prior.shape))) / prior.scale
            weights = np.minimum(b, width / np.pi) ** 2  # the second holds for any log-concave density
        case "lognormal":
            weights = (b * values) ** 2
        case "gamma":
            weights = b * values
        case "beta":
            weights = values * (1 - values) / (a + b)
        case _:
            weights = np.array(np.nan)
    return np.broadcast_to(weights, values.shape)


def _over_variance(part: Floats, mean: Floats, square: Floats) -> Floats:
    return part / (square - mean**2)


def _bootstrapped(name: str, statistic: Callable[..., Floats], terms: list[Floats], seed: int) -> Indices:
    """Maps `name` to a statistic of the means of `terms`, and `name_low` and `name_high` to its 95% interval.

    The means are over the groups, and the interval is a bootstrap's percentiles.
    """
    count, random = len(terms[0]), np.random.default_rng(seed)
    order = random.permutation(count)  # neighbours in Sobol's sequence are not independent
    starts = np.arange(0, count, -(-count // _MOST_RESAMPLED))
    sizes = np.diff(starts, append=count)
    picks = random.integers(len(starts), size=(_RESAMPLES, len(starts)))
    weights = np.array([np.bincount(row, minlength=len(starts)) for row in picks], float)
    weights /= (weights @ sizes)[:, None]
    resampled = statistic(*(np.tensordot(weights, np.add.reduceat(term[order], starts), 1) for term in terms))
    low, high = np.quantile(resampled, (0.025, 0.975), axis=0)
    return {name: statistic(*(term.mean(0) for term in terms)).T, f"{name}_low": low.T, f"{name}_high": high.T}
