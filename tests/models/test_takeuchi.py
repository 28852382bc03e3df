"""Our reconstruction of Takeuchi (2003) against 400 runs of a separately written simulator, and against Table 7."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import schisto

DATA = Path(__file__).parent / "data"
REFERENCE = pandas.read_csv(DATA / "takeuchi_reference.csv").set_index(["strategy", "output"])
RUNS = 100


@pytest.fixture(scope="module")
def model():
    return schisto.load("takeuchi")


def strategies(*quick):
    return [pytest.param(k, marks=() if k in quick else pytest.mark.long) for k in range(12)]


def endpoint(model, strategy, **options):
    """Week 520, by the reference's names."""
    found = model.run(scenario=f"s{strategy}", at=520, **options).isel(time=0)
    names = {"total": "total", "snails": "snail_prevalence", "rats": "rat_prevalence", "population": "population"}
    groups = {str(group): found["by_group"].sel(group=group).values for group in found["group"].values}
    return groups | {name: found[ours].values for name, ours in names.items()}


@pytest.mark.parametrize("strategy", strategies(5))
def test_deterministic(model, strategy):
    found = {name: value.item() for name, value in endpoint(model, strategy, stochastic=False).items()}
    assert found == pytest.approx(REFERENCE.loc[strategy, "deterministic"].to_dict(), rel=1e-6)


@pytest.mark.parametrize("strategy", strategies(0))
def test_100_runs(model, strategy):
    found, expected = endpoint(model, strategy, runs=RUNS, seed=1), REFERENCE.loc[strategy]
    assert set(found) == set(expected.index)
    for name, row in expected.iterrows():
        assert found[name].mean() == pytest.approx(row["mean"], abs=4 * row.sd * np.sqrt(1 / RUNS + 1 / row.runs)), name
    for name in ("total", "population"):
        assert found[name].std(ddof=1) == pytest.approx(expected.sd[name], rel=0.35), name


def test_the_agreement_with_table_7_that_the_docs_state(model):
    printed = pandas.read_csv(DATA / "takeuchi_table7.csv").set_index(["strategy", "output"])

    def agreement(values):
        misses = (values.loc[printed.index] - printed["mean"]).abs() / printed.sd
        return misses.count(), (misses <= 1).sum(), (misses <= 2).sum()

    ends = {(k, name): value.item() for k in range(12) for name, value in endpoint(model, k, stochastic=False).items()}
    assert agreement(pandas.Series(ends)) == (108, 67, 93)
    assert agreement(REFERENCE["mean"]) == (108, 66, 93)
