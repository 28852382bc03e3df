"""What a fitted model expects at each row of the data, with the 95% band of a new observation there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import RunInputs
from schisto.dsl import Floats, distributions, in_numpy

from ..progress_bar import progress
from .coordinates import Estimated, as_varied
from .data.likelihood import FitData
from .data.observed import ObservationModel
from .data.rows import Rows
from .estimates import Estimates

_SETS = 400
_MOST_QUANTILES = 400_000


class Prediction(NamedTuple):
    """The expected value and 95% predictive band at each filled row of one observation."""

    observed: ObservationModel
    rows: Rows
    times: Floats
    expected: Floats
    low: Floats
    high: Floats


def draws_around(found: Estimates, seed: int) -> Floats:
    """Gives rows of parameter values for predictions: the estimate, then draws from a normal around it."""
    box, random = found.box, np.random.default_rng(seed)
    draw = partial(random.multivariate_normal, size=_SETS // 2, check_valid="ignore")
    noise = np.hstack([draw(0 * block[0], block) for block in found.covariances])
    return np.asarray(box.values(np.clip(found.z + np.vstack([0 * found.z, noise, -noise]), box.low, box.high)))


def predict(
    data: FitData, estimated: Sequence[Estimated], sets: Floats, seed: int, *, first_is_best: bool
) -> list[Prediction]:
    """Predicts each observed value, with its band, over draws of the parameters.

    `sets` has a row of values for each draw. A stochastic model runs freely from the start, once for each.
    """
    count = int(np.clip(100 * _MOST_QUANTILES // data.count, 40, _SETS + 1))
    sets = sets[np.linspace(0, len(sets) - 1, count).round().astype(int)]
    likelihood, random = data.likelihood(), np.random.default_rng(seed)
    lanes = RunInputs(as_varied(estimated, sets), {}, {}, compiler.random.run_keys(seed, np.arange(count)))
    seen: dict[str, list[Floats]] = {name: [] for one in data.rows for name in one.arguments}
    with progress("predictions", count) as advance:
        for outcome in likelihood.outcomes(lanes):
            for one in data.rows:
                where = likelihood.timeline.where[one.name]
                for name in one.arguments:
                    seen[name].append(outcome.outputs[name][outcome.status == 0][:, *where])
            advance(len(outcome.status))
    predictions = []
    for one, rows in data.rows.items():
        arguments = [np.concatenate(seen[name]) for name in one.arguments]
        means = distributions.FAMILIES[one.family].mean(in_numpy.NUMPY, *arguments)
        # Each set gives some evenly spread quantiles, and together they stand for the mixture.
        each = int(np.clip(_MOST_QUANTILES // max(means.size, 1), 1, 10))
        shares = (random.permutation(each * len(means)).reshape(each, -1, 1) + 0.5) / (each * len(means))
        new = in_numpy.scipy_quantile(one.family, shares, *arguments).reshape(each * len(means), -1)
        low, high = np.nanquantile(new, [0.025, 0.975], axis=0).reshape(2, -1)
        expected = means[0] if first_is_best else np.nanmean(means, 0)
        predictions.append(Prediction(one, rows, data.times(rows), expected, low, high))
    return predictions
