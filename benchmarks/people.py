"""A run of `individuals`: beside its first version, in the schisto that `BESIDE` names or else on XLA; and by size."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import schisto

from .cold import INDIVIDUALS
from .measure import Row, faster, race, slower

RUNS = 64


def projection(model: Any, runs: int) -> Any:
    """The prevalence in each run, before and after five years of treating schoolchildren, of a run of twenty years."""
    results = model.run(scenario="school", runs=runs, seed=1)
    return results.prevalence.sel(time=[0, 5]).transpose("time", ...).values.reshape(2, runs)


def assert_alike(one: Any, other: Any) -> None:
    error = np.hypot(*(np.std(each, 1, ddof=1) / np.sqrt(np.shape(each)[1]) for each in (one, other)))
    assert (abs(np.mean(one, 1) - np.mean(other, 1)) < 4 * error).all()


def rows() -> Iterator[Row]:
    village = schisto.load("individuals")
    town = schisto.loads("model town extends individuals\nreplace dim person = 1..10_000")
    small, large = race(lambda: projection(village, RUNS), lambda: projection(town, 8), rounds=3)
    beside = os.environ.get("BESIDE")
    environment = os.environ | ({} if beside else {"SCHISTO_BACKEND": "xla"})
    seconds, first = json.loads(subprocess.check_output([beside or sys.executable, "-m", __name__], env=environment))
    assert_alike(small.result, first)
    assert_alike(small.result[:1], large.result[:1])
    peer = "the other version" if beside else "XLA"
    yield faster(f"A run of `individuals`, beside its first form on {peer}", small.seconds / RUNS, seconds / RUNS)
    yield slower("A run of 10,000 individuals, beside 500", large.seconds / 8, small.seconds / RUNS)


if __name__ == "__main__":
    model = schisto.load(INDIVIDUALS)
    (timing,) = race(lambda: projection(model, RUNS), rounds=1)
    print(json.dumps([timing.seconds, timing.result.tolist()]))
