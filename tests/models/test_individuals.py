"""The individual-based model against the consortium's own code, and against the mathematics of its parts."""

import csv
import io

import numpy as np
import pytest
from pytest import approx

import schisto

long = pytest.mark.long

# For each year: the mean and its standard error of prevalence, all ages, worms a child, and L.
OUTPUTS = ("prevalence", "all_ages", "burden", "L")
REFERENCE = {
    "school": {
        0: [(0.240, 0.003), (0.165, 0.002), (56.4, 1.8), (17.09, 0.005)],  # this L is exact, but for its rounding
        1: [(0.192, 0.003), (0.146, 0.002), (22.4, 1.0), (8.37, 0.28)],
        2: [(0.155, 0.004), (0.129, 0.002), (11.9, 0.7), (4.53, 0.22)],
        5: [(0.079, 0.004), (0.090, 0.002), (2.67, 0.25), (1.10, 0.10)],
        10: [(0.018, 0.002), (0.044, 0.001), (0.37, 0.07), (0.150, 0.025)],
        20: [(0.032, 0.005), (0.024, 0.002), (1.85, 0.58), (0.67, 0.22)],
    },
    "baseline": {
        5: [(0.229, 0.006), (0.159, 0.003), (60.6, 5.2), (18.6, 1.2)],
        10: [(0.226, 0.006), (0.154, 0.004), (60.2, 5.9), (18.3, 1.3)],
        20: [(0.232, 0.006), (0.156, 0.004), (63.2, 5.3), (18.3, 1.1)],
    },
}


@pytest.fixture(scope="module")
def model():
    return schisto.load("individuals")


@pytest.mark.parametrize(
    ("scenario", "runs", "last"),
    [("school", 16, 1), pytest.param("school", 1000, 20, marks=long), pytest.param("baseline", 500, 20, marks=long)],
)
def test_the_consortiums_projections(model, scenario, runs, last):
    years = [year for year in REFERENCE[scenario] if year <= last]
    results = model.run(scenario=scenario, runs=runs, seed=1, at=years, outputs=OUTPUTS).squeeze()
    for year in years:
        for name, (mean, error) in zip(OUTPUTS, REFERENCE[scenario][year], strict=True):
            ours = results[name].sel(time=year).values
            assert abs(ours.mean() - mean) < 3 * np.hypot(error, ours.std(ddof=1) / runs**0.5), (year, name)


def test_transmission_and_the_start_follow_from_r0_and_k(model):
    start = model.run(set={"R0": [1.5, 2, 1], "k": [0.06, 0.24, 0.06]}, at=0, outputs=["psi", "L0"])
    assert start.psi.values.ravel() == approx([17.66365, 23.55154, 17.66365 / 1.5], rel=1e-4)
    assert start.L0.values.ravel() == approx([8.545224, 63.29538, 0], rel=1e-4)


@long
def test_attendance_has_the_coverage_and_the_correlation_and_keeps_its_order():
    text = """model rounds extends individuals
    output usual = comes(75%); output fewer = comes(40%); output none = comes(0); output all = comes(100%)"""
    run = schisto.loads(text).run(runs=40, seed=1, at=[0, 1 / 52], outputs=["usual", "fewer", "none", "all"])
    assert [run[name].mean() for name in ("usual", "fewer", "none", "all")] == approx([0.75, 0.4, 0, 1], abs=0.01)
    assert (run.fewer <= run.usual).all()
    first, second = (run.usual.isel(time=n).values.ravel() for n in (0, 1))
    assert np.corrcoef(first, second)[0, 1] == approx(0.3, abs=0.03)
    assert np.corrcoef(first, run.fewer.isel(time=1).values.ravel())[0, 1] > 0.2


@long
def test_heavy_infection_follows_the_slides():
    text = "model even extends individuals\nreplace let eggs[person] = 8"
    rng, size = np.random.default_rng(0), 400_000
    day = rng.gamma(1.672, 8 / 1.672, size)
    slide = rng.gamma(2.374 * 0.0416666 / 0.025, day / 2.374)
    expected = np.mean((rng.poisson(slide) + rng.poisson(slide)) / 2 / 0.0416666 > 400)
    assert schisto.loads(text).run(runs=400, at=0, seed=1).heavy.mean() == approx(expected, abs=0.008)


@long
def test_the_surveys_decide_the_rounds(model):
    options = {"set": {"R0": 3, "k": 0.24}, "outputs": ["found", "first", "rounds", "cost"], "every": "6 months"}
    run = model.run(scenario="adaptive", runs=24, seed=1, **options).squeeze().transpose("run", "time")
    found, first, rounds = (run[name].values[:, 1:] for name in ("found", "first", "rounds"))
    half = np.arange(40)
    slow = (half >= 4) & (np.round(300 * found) > np.round(200 * first))
    np.testing.assert_array_equal(rounds, np.where(found < 0.1, 0, 1 + slow))
    assert set(rounds.ravel()) == {0, 1, 2}
    doses = (np.diff(run.cost.values) - 300 * (half % 4 == 0)) / 0.4
    np.testing.assert_array_equal(doses > 1, rounds > half % 2)
    assert doses[doses > 1].mean() == approx(0.75 * 500 * 0.907, rel=0.02)  # 90.7% are 2 or older


@long
def test_the_summary_gives_the_probability_of_elimination(model, cli):
    line = "run individuals --scenario community --runs 200 --seed 1 --at 20 --output eliminated --summary --format csv"
    mean = next(row for row in csv.DictReader(io.StringIO(cli(line).out)) if row["statistic"] == "mean")
    worms = model.run(scenario="community", runs=200, seed=1, at=20, outputs="worms").worms
    assert 0 < float(mean["eliminated"]) == approx((worms.sum("person") == 0).mean().item())
