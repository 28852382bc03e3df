"""Three models of kinds that no bundled one has, against what can be worked out by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import schisto

CASES = Path(__file__).parent.parent / "cases" / "users"
WET, DRY = math.exp(-4 / 3), math.exp(-8 / 3)  # the snails that survive each season
SNAILS_AT_NEW_YEAR = (10_000 * (1 - WET) * DRY + 2500 * (1 - DRY)) / (1 - WET * DRY)


def test_vaccine_with_waning_immunity():
    m, mu, gamma = schisto.load(CASES / "pertussis.schisto"), 1 / 70, 365 / 21
    r0 = 1 / (1 - 0.004 * (1 + gamma / (mu + 1 / 15)))
    assert m.solve().values["beta"] == approx(r0 * (gamma + mu))
    assert m.r0(scenario="vaccination").value == approx(r0 * (1 - 0.85 * 0.9 * mu / (mu + 1 / 8)))


@pytest.mark.long
def test_two_hosts_with_seasons():
    found = schisto.load(CASES / "seasons.schisto").run()
    assert found.prevalence.values == approx(0.3, rel=1e-6)
    assert found.snails.values == approx(SNAILS_AT_NEW_YEAR, rel=1e-6)


@pytest.mark.long
def test_seasonal_r0_is_the_divisor_that_holds_a_rare_infection_level():
    m = schisto.load(CASES / "seasons.schisto")
    a, r0 = m.solve().values["a"], m.r0().value

    def linearised(_, state, wet):
        snails, rare = state[0], state[1:].reshape(2, 2)
        rates = np.array([[-0.3, 1000 * a / r0], [3 * snails / 1000 / r0, -4]])
        return [20_000 * wet - 4 * snails, *(rates @ rare).ravel()]

    state = [SNAILS_AT_NEW_YEAR, 1, 0, 0, 1]
    for length, wet in (1 / 3, 2), (2 / 3, 0.5):
        state = solve_ivp(linearised, (0, length), state, args=(wet,), rtol=1e-10, atol=1e-12).y[:, -1]
    assert r0 > 1.1
    assert max(abs(np.linalg.eigvals(state[1:].reshape(2, 2)))) == approx(1, rel=1e-6)


@pytest.mark.long
def test_each_person_draws_their_own_worms():
    found = schisto.load(CASES / "persons.schisto").run(scenario="treated", runs=40, at=[0, "1 week"], outputs="W").W
    before, after = found.values[:, 0].ravel(), found.values[:, 1].ravel()
    assert np.mean(before == 0) == approx((1 + 20 / 0.3) ** -0.3, abs=0.013)
    assert np.mean(after[before > 50] < before[before > 50] / 2) == approx(0.7, abs=0.04)
