"""The seasonal malaria model."""

import math

import pytest
from pytest import approx

import schisto


@pytest.mark.long
def test_it_returns_to_its_start_after_a_year():
    names = ["S", "I", "U", "Y", "Z"]
    start, middle, end = schisto.load("ross").run(outputs=names, at=[0, 182, 365]).to_dataarray().values.T
    assert end == approx(start, rel=1e-7)
    assert middle[2] < 0.7 * start[2]


@pytest.mark.long
def test_without_seasons_r0_and_the_start_have_closed_forms():
    # A mosquito must live out the step in which it is infected, and then ten more.
    m, survival = schisto.load("ross"), -math.expm1(-0.1) / 0.1 * math.exp(-0.1 * 10)
    level = {"amplitude": 0}
    mosquitoes = m.solve(set=level)["emergence"] / 0.1
    biting = 0.3 * 0.5 * 0.4
    infectious = 0.005 * 400 * 1000 / (0.3 * 0.5 * 600)
    assert mosquitoes == approx(infectious * (biting + 0.1) / biting / survival, rel=0.01)
    assert m.r0(set=level).value ** 2 == approx(0.15**2 * mosquitoes / 1000 * survival / 0.1 / 0.005, rel=0.01)


@pytest.mark.long
def test_the_gradient_through_the_cycle():
    m = schisto.load("ross")
    low, high = (m.solve(set={"b": b})["emergence"] for b in (0.4999, 0.5001))
    assert m.sensitivity("emergence", 0, wrt="b").gradient.item() == approx((high - low) / 2e-4, rel=1e-5)
