"""A draw that is left out where nothing reads it changes no number that is read."""

import jax
import numpy as np
import pytest

import schisto
from schisto.compiler import random

TEXT = """
time { unit day; step 1; until 6; scheme euler; stochastic }
dim person = 1..40
param shape = 0.5
state x = 1; change x = 1
state kept[person] = 0; state other[person] = 0; state seen = 0; state alarms = 0
let rare[person] = binomial(1, 0.05)
let fresh[person] = gamma(shape, 2)
let moving[person] = beta(x, 2)
let count = poisson(10 * x)
let doubled = normal(2 * count, 0)
then { set kept = if rare then fresh else kept; set other = if not rare then other else moving }
every 2 { set x = x + 100 }
every 2 { set seen = doubled }
output kept, other, seen, rare, fresh, count
"""


def test_draws_in_rare_branches_and_in_events_are_those_that_a_report_shows():
    run = schisto.loads(TEXT).run(runs=8, seed=1).transpose("time", ...)
    kept, rare, fresh = (run[name].values for name in ("kept", "rare", "fresh"))
    assert rare[:-1].sum() > 50
    np.testing.assert_array_equal(kept[1:], np.where(rare[:-1], fresh[:-1], kept[:-1]))
    np.testing.assert_array_equal(np.diff(run.other.values, axis=0) != 0, rare[:-1])
    # An event reads the draw of the state before all events of its time.
    np.testing.assert_array_equal(run.seen[1::2], 2 * run["count"][:-1:2])


def test_an_impossible_draw_that_only_a_comparison_reports_is_still_an_error():
    text = "time { unit day; step 1; until 3; scheme euler; stochastic }; state x = 1; change x = -1"
    with pytest.raises(schisto.ModelError, match="out of range"):
        schisto.loads(f"{text}; output any = poisson(x) > 0").run()


@pytest.mark.long
def test_a_draw_in_a_rare_branch_keeps_its_gradient(x64):
    keys, wanted = np.arange(6, dtype=np.uint64), np.arange(6) % 3 == 0

    def total(scale):
        return random.sample_if("gamma", wanted, keys, np.full(6, 0.5), scale * np.ones(6))[wanted].sum()

    assert jax.grad(total)(2.0) == pytest.approx(random.sample("gamma", keys, 0.5, 1.0)[wanted].sum())
