"""Badran and Sherief against values from separately written equations. Year y is day 365 y - 1."""

from pathlib import Path

import pandas
import pytest

import schisto

REFERENCE = pandas.read_csv(Path(__file__).parent / "data" / "badran_reference.csv")
QUICK = [("hours", "D"), ("literal", "D")]


@pytest.fixture(scope="module")
def model():
    return schisto.load("badran")


def named(preset, scenario):
    return " + ".join(name for name in (preset, scenario) if name not in ("hours", "D")) or "baseline"


@pytest.mark.parametrize(
    ("preset", "scenario"),
    [
        pytest.param(preset, scenario, marks=() if (preset, scenario) in QUICK else pytest.mark.long)
        for preset in ("literal", "hours", "fitted")
        for scenario in "ABCD"
    ],
)
def test_years_1_10_and_100(model, preset, scenario):
    rows = REFERENCE[(REFERENCE.preset == preset) & (REFERENCE.scenario == scenario)]
    found = model.run(scenario=named(preset, scenario), at=list(rows.day))
    assert list(rows.year) == [1, 10, 100]
    assert found["G"].values == pytest.approx(rows[[f"G{group}" for group in range(1, 10)]].to_numpy(), rel=1e-6)
    for name in ("IS", "M", "C", "mean"):
        assert found[name].values == pytest.approx(rows[name].to_numpy(), rel=1e-6), name


def test_the_delays_end_on_the_right_days(model):
    found = model.run(outputs=["IS", "M", "C", "W", "H", "Q"], at=[1, 45, 46, 67, 68, 36499])
    expected = [
        ("IS", {"time": 1}, 49.488208),
        ("M", {"time": 1}, 10000),
        ("C", {"time": 45}, 0),
        ("C", {"time": 46}, 117724.87),
        ("W", {"time": 67, "age": 15}, 0),
        ("W", {"time": 68, "age": 15}, 0.21340434),
        ("H", {"time": 36499, "age": 0}, 25.662772),
        ("Q", {"time": 36499, "age": 15}, 7324.3479),
    ]
    for name, cell, value in expected:
        assert found[name].sel(cell).item() == pytest.approx(value, rel=1e-6, abs=0), (name, cell)


@pytest.mark.long
def test_worms_return_after_treatment(model):
    found = model.run(scenario="treated", at=[365 * year - 1 for year in (101, 105, 110)])
    assert found["G"].sel(group=3).values == pytest.approx([5.5991926, 15.351092, 16.988815], rel=1e-6)
