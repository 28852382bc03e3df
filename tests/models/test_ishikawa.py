"""Ishikawa et al. (2006) against values from separately written equations."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from pytest import approx

import schisto

REFERENCE = pandas.read_csv(Path(__file__).parent / "data" / "ishikawa_reference.csv").fillna({"changed": ""})
FILES = Path(schisto.load("ishikawa")._source.model().file).parent
VILLAGES = pandas.read_csv(FILES / "ishikawa_villages.csv", index_col="village")
SURVEYS = pandas.read_csv(FILES / "ishikawa_surveys.csv")
QUICK = {("sto_thomas", "steady", ""), ("san_roque", "steady", "beta_h=printed"), ("sto_thomas", "both", "")}


def groups(chosen):
    found = REFERENCE[chosen].groupby(["village", "scenario", "changed"], sort=False)
    return [
        pytest.param(*key, rows, id=" ".join(key), marks=[pytest.mark.long] * (key not in QUICK)) for key, rows in found
    ]


def settings(village, changed):
    return {"village": village} | dict([changed.split("=")] if changed else [])


@pytest.fixture(scope="module")
def model():
    return schisto.load("ishikawa")


@pytest.mark.parametrize(("village", "scenario", "changed", "rows"), groups(REFERENCE.scenario == "steady"))
def test_steady_values(model, village, scenario, changed, rows):
    tolerance, here = 1e-5, {"village": village}
    if changed == "beta_h=printed":
        printed = here | {"beta_h": VILLAGES.beta_h_printed[village]}
        (stable,) = (one for one in model.equilibria(set=printed, outputs="human_prev") if one.stable)
        found = stable.outputs
    elif changed == "stages=inf":
        found, tolerance = model.solve(scenario="fixed_durations", set=here).values, 1e-2  # at a step of one day
    else:
        found = model.solve(set=settings(village, changed)).values
        humans, rats = (sum(found[f"{letter}{n}"] for n in (1, 2, 3)) for letter in "xz")
        found |= {"H": humans, "rat_prev": found["z3"] / rats}
        found |= {} if changed else {"R_cycle": model.r0(set=here).value ** 2}
    assert [found[name] for name in rows.quantity] == approx(list(rows.value), rel=tolerance)


@pytest.mark.parametrize(
    ("village", "scenario", "changed", "rows"), groups(~REFERENCE.scenario.isin(["steady", "campaign"]))
)
def test_runs(model, village, scenario, changed, rows):
    found = model.run(scenario=scenario, set=settings(village, changed), at=sorted(set(rows.day)))
    assert [found[row.quantity].sel(time=row.day).item() for row in rows.itertuples()] == approx(
        list(rows.value), rel=1e-4
    )


@pytest.mark.parametrize(("village", "scenario", "changed", "rows"), groups(REFERENCE.scenario == "campaign"))
def test_the_campaign(model, village, scenario, changed, rows):
    first, last = VILLAGES.first_year[village], VILLAGES.last_year[village]
    surveys = SURVEYS[(SURVEYS.village == village) & SURVEYS.year.between(first, last)]
    run = model.run(scenario=scenario, set=settings(village, changed))
    expected = run.expected.sel(time=365.0 * (surveys.year.values - first)).values
    whole = {
        "chi2": run.chi2[-1].item(),
        "r": np.corrcoef(expected, surveys.positive)[0, 1],
        "late_gap": np.abs((surveys.positive - expected) / surveys.examined)[5:].max(),
    }
    found = [whole.get(row.quantity) or run.expected.sel(time=row.day).item() for row in rows.itertuples()]
    assert found == approx(list(rows.value), rel=1e-4)
