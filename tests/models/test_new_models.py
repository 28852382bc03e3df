"""Three models of kinds that no bundled one has, against what can be worked out by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import schisto

CASES = Path(__file__).parent.parent / "cases" / "users"


def test_vaccine_with_waning_immunity():
    m, mu, gamma = schisto.load(CASES / "pertussis.schisto"), 1 / 70, 365 / 21
    r0 = 1 / (1 - 0.004 * (1 + gamma / (mu + 1 / 15)))
    assert m.solve().values["beta"] == approx(r0 * (gamma + mu))
    assert m.r0(scenario="vaccination").value == approx(r0 * (1 - 0.9 * mu / (mu + 1 / 8)))


@pytest.mark.long
def test_two_hosts_with_seasons():
    found, wet, dry = schisto.load(CASES / "seasons.schisto").run(), math.exp(-4 / 3), math.exp(-8 / 3)
    assert found.prevalence.values == approx(0.3, rel=1e-6)
    assert found.snails.values == approx((10_000 * (1 - wet) * dry + 2500 * (1 - dry)) / (1 - wet * dry), rel=1e-6)


@pytest.mark.long
def test_each_person_draws_their_own_worms():
    found = schisto.load(CASES / "persons.schisto").run(scenario="treated", runs=40, at=[0, "1 week"], outputs="W").W
    before, after = found.values[:, 0].ravel(), found.values[:, 1].ravel()
    assert np.mean(before == 0) == approx((1 + 20 / 0.3) ** -0.3, abs=0.013)
    assert np.mean(after[before > 50] < before[before > 50] / 2) == approx(0.7, abs=0.04)
