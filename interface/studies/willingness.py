"""`compare --willingness`: which scenario is best at each price of a unit averted, and how surely."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from schisto import runtime
from schisto.dsl import Floats, Model, error

from ..options.keywords import whole
from ..options.study import Study
from ..output import Arrays
from .questions import read_number

Prices: TypeAlias = tuple[float | str, float | str, int] | str

_MOST_PRICES = 100_000


def read_prices(model: Model, given: Prices) -> Floats:
    """Read `LO..HI:N`, or those three as a tuple, as evenly spaced prices."""
    if not model.has_costs:
        raise error(
            "E1204", "there is a willingness to pay, but the model has no costs", hint="add a `cost` to a control"
        )
    parts: list[float | str] = list(given) if isinstance(given, tuple | list) else []
    if isinstance(given, str):
        ends, _, count = given.rpartition(":")
        parts = [*ends.split(".."), int(count)] if count.strip().isdecimal() else []
    if len(parts) != 3:
        hint = "write it as LO..HI:N, such as 0..500:51; in Python also as (low, high, n)"
        raise error("E1204", f"the willingness is `{given}`", hint=hint)
    low, high = (read_number(model, "willingness", end) for end in parts[:2])
    if not 0 <= low <= high:
        raise error("E1204", f"the willingness runs from {low:g} to {high:g}", hint="it must rise, from 0 or more")
    return np.linspace(low, high, whole("the number of prices", parts[2], 1, _MOST_PRICES))


def with_net_benefit(
    study: Study, results: Arrays, burden: Floats, cost: Floats, prices: Floats
) -> tuple[Arrays, list[str]]:
    """Add the net benefit, the probability of being best and the EVPI to a comparison, and give notes on them.

    `burden` and `cost` have a row for each scenario, and a column for each draw.
    """
    found, dims = runtime.studies.acceptability(burden, cost, prices), ("willingness", "scenario")
    added = {"net_benefit": (dims, found.net_benefit), "probability_best": (dims, found.probability_best)}
    results = Arrays({**results.data, **added, "evpi": (dims[0], found.evpi)}, {**results.coords, dims[0]: prices})
    notes = ["net_benefit is the willingness times what is averted, less the cost beyond the baseline's."]
    if (count := burden.shape[1]) == 1:
        return results, [*notes, "With one draw nothing is uncertain: add --samples N, or --params with a fit's draws."]
    is_sampled = study.batch.samples.count > 1
    notes.append(
        f"It is a mean over {count:,} {'samples' if is_sampled else 'runs'}, and probability_best is the share of them "
        "in which a scenario has the most. evpi is the mean gain from choosing the best in each."
    )
    if not is_sampled:
        notes.append("Runs differ by chance alone, which no study can foretell: add --samples for the parameters.")
    elif any(model.time.stochastic for model in study.models):
        notes.append("Chance within each sample inflates evpi: --runs averages it out.")
    return results, notes
