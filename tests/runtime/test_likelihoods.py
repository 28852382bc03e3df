"""Likelihoods against SciPy's densities of closed forms, and the particle filter against exact sums."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import schisto

# Some rows here are meant to count `incidence` over unequal times.
pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning", "ignore:.*W1282")

INFLOW = """
time { unit day; step 1; until 28; report every 1 week; scheme euler }
dim site = lake, canal
param inflow[site] = [10, 3]
compartments people[site] { S = 0 }
flow arrival: outside -> S flux inflow
data effort
observe cases ~ poisson(effort * incidence(arrival))
observe total ~ normal(sum(incidence(arrival)), 2)
"""
SURVEY = """
time { unit year; step 1 month; from 2019; scheme euler }
dim age = 5..7
data examined
observe positive ~ binomial(examined, (t - 2019) / age)
"""
NAN = np.nan


def log_likelihood(text, data, **options):
    return schisto.loads(text).likelihood(data, **options)["log_likelihood"].values


def test_incidence_counts_from_each_cells_previous_row():
    rows = [
        # time, site, effort, cases, total; then the mean
        (1, "lake", 1, 9, NAN, 10),
        (2, "lake", 1, 12, NAN, 10),
        (2, "lake", 0.5, 4, NAN, 5),  # a repeat sees the same count
        (4, "lake", NAN, NAN, NAN, NAN),  # an empty row restarts it
        (9, "lake", 1, 47, NAN, 50),  # a report does not
        (3, "Canal", 1, 8, NAN, 9),
        (9, "canal", 2, 40, NAN, 36),
        (5, None, NAN, NAN, 66, 65),
        (10, None, NAN, NAN, 60, 65),
    ]
    data = pd.DataFrame(rows, columns=["time", "site", "effort", "cases", "total", "mean"])
    terms = [stats.poisson.logpmf(data.cases, data["mean"]), stats.norm.logpdf(data.total, data["mean"], 2)]
    for seed in range(3):
        assert log_likelihood(INFLOW, data.sample(frac=1, random_state=seed)) == pytest.approx(np.nansum(terms), 1e-12)


def test_a_dataset_does_not_repeat_what_lacks_a_dimension():
    cases = [[9, 4], [11, NAN]]
    variables = {"cases": (("time", "site"), cases), "effort": ("site", [1, 2]), "total": ("time", [12, 15])}
    data = xr.Dataset(variables, {"time": [1, 2], "site": ["lake", "canal"]})
    expected = np.nansum(stats.poisson.logpmf(cases, [10, 6])) + stats.norm.logpdf([12, 15], 13, 2).sum()
    assert log_likelihood(INFLOW, data) == pytest.approx(expected, 1e-12)


def test_a_model_that_acts_on_its_own_incidence_keeps_its_reports():
    text = """
    time { unit day; step 1; until 9; report every 3; scheme euler }
    compartments people { S = 0 }
    flow arrival: outside -> S flux 1
    let recent = incidence(arrival)
    state x = 1
    next x = x + recent
    observe y ~ normal(x + recent, 1)
    """
    x = schisto.loads(text).run(outputs="x")["x"].values
    assert log_likelihood(text, {"time": [6, 9], "y": [x[2] + 6, x[3] + 3]}) == pytest.approx(2 * stats.norm.logpdf(0))


def test_dates_and_rows_off_the_grid():
    data = {"age": [5, 7], "examined": [20, 30], "positive": [1, 6]}
    expected = stats.binom.logpmf([1, 6], [20, 30], [1 / 12 / 5, 1.5 / 7]).sum()
    assert log_likelihood(SURVEY, data | {"time": ["2019-02-01", "2020-07-01"]}) == pytest.approx(expected, 1e-9)
    with pytest.warns(schisto.ModelWarning, match=r"row 2.*reads the next step, at 2020\.5"):
        found = log_likelihood(SURVEY, data | {"time": [2019 + 1 / 12, 2020.45]})
    assert found == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(
    ("row", "code", "column", "words"),
    [
        ("2020,5,10,-1", "E1256", "positive", "negative count"),
        ("2020,5,10,1.5", "E1256", "positive", "not a whole number"),
        ("2020,5,10.5,1", "E1256", "examined", "not a whole number"),
        ("2020,5,10,11", "E1256", "positive", "more than its `examined`"),
        ("2020,8,10,1", "E1254", "age", "not a coordinate"),
        ("2020,,10,1", "E1254", "age", "is empty"),
        ("2018,5,10,1", "E1257", "time", "before the start"),
        (",5,10,1", "E1257", "time", "is empty"),
        ("1e18,5,10,1", "E1257", "time", "too far"),
        ("2030,5,10,1", "E1263", "positive", "p = 2.2"),
    ],
)
def test_impossible_rows_are_named(tmp_path, row, code, column, words):
    path = tmp_path / "survey.csv"
    path.write_text(f"time,age,examined,positive\n2019.5,6,10,1\n{row}\n")
    with pytest.raises(schisto.ModelError) as caught:
        log_likelihood(SURVEY, path)
    (found,) = caught.value.diagnostics
    assert (found.code, found.file, found.line) == (code, str(path), 3)
    assert f"row 3, column `{column}`" in found.message
    assert words in found.message


@pytest.mark.parametrize("time", ["unit year; from 2019", "unit day; from 2019 years", "unit day; until 400"])
@pytest.mark.parametrize("dates", [[43845, 43900], [20200115, 20200310]])
def test_dates_saved_as_numbers_are_refused(time, dates):
    model = f"time {{ {time}; step 1; scheme euler }}; state x = 1; next x = x; observe cases ~ poisson(x)"
    with pytest.raises(schisto.ModelError, match="looks like a date"):
        log_likelihood(model, {"time": dates, "cases": [1, 2]})


def test_large_times_within_the_run_are_times():
    model = "time { unit day; step 1; until 50_000; scheme euler }; state x = 1; next x = x; observe cases ~ poisson(x)"
    found = log_likelihood(model, {"time": [43845, 43900], "cases": [1, 2]})
    assert found == pytest.approx(stats.poisson.logpmf([1, 2], 1).sum())


def test_multinomial_rows_and_sweeps():
    text = """
    time { unit day; step 1; scheme euler }
    dim load = none, light, heavy
    param p = 0.2
    let shares[load] = [1 - 3 * p, 2 * p, p]
    data examined
    data place
    observe people ~ multinomial(examined, shares)
    observe snails ~ poisson(if place == 1 then 10 * p else p)
    """
    data = {
        "time": [0, 0, 0, 1, 1, 0, 0],
        "load": ["none", "light", "heavy", "heavy", "none", None, None],
        "examined": [10, 10, 10, 8, 8, NAN, NAN],
        "people": [5, 3, 2, 1, NAN, NAN, NAN],
        "place": [NAN] * 5 + [1, 2],
        "snails": [NAN] * 5 + [3, 1],
    }
    expected = [
        stats.multinomial.logpmf([5, 3, 2], 10, [1 - 3 * p, 2 * p, p])
        + stats.binom.logpmf(1, 8, p)
        + stats.poisson.logpmf([3, 1], [10 * p, p]).sum()
        for p in (0.1, 0.2, 0.3)
    ]
    assert log_likelihood(text, data, sweep={"p": (0.1, 0.3, 3)}) == pytest.approx(expected, 1e-12)


DEATHS = """
time { unit day; step 1; scheme hazard; stochastic }
param gamma = 0.25
param bias = if binomial(1, 0.3) == 1 then 0.9 else 0.5 "drawn once a run"
compartments people { I = 30 }
flow death: I -> outside rate gamma
observe dead ~ binomial(incidence(death), bias)
"""
DEAD = {"time": [1, 2, 4, 5, 8], "dead": [6, 2, 6, 2, 3]}


def exact_deaths(bias):
    """The forward algorithm over the number alive."""
    alive = np.arange(31)
    weights, lost = (alive == 30) * 1.0, alive[:, None] - alive
    for wait, dead in zip(np.diff(DEAD["time"], prepend=0), DEAD["dead"], strict=True):
        moves = stats.binom.pmf(alive, alive[:, None], np.exp(-0.25 * wait))
        weights = weights @ (moves * stats.binom.pmf(dead, np.maximum(lost, 0), bias))
    return weights.sum()


@pytest.mark.parametrize("scheme", ["hazard", pytest.param("ode", marks=pytest.mark.long)])
def test_filter_is_unbiased_and_keeps_what_is_drawn_once_a_run(scheme):
    exact = np.log(0.3 * exact_deaths(0.9) + 0.7 * exact_deaths(0.5))
    model = schisto.loads(DEATHS)
    found = model.likelihood(DEAD, particles=1000, runs=40, scheme=scheme)
    assert 0.002 < found["std_error"] < 0.02
    assert abs(found["log_likelihood"] - exact) < 3.5 * found["std_error"]
    assert model.likelihood(DEAD, particles=1000, runs=40, scheme=scheme).equals(found)


def test_filter_keeps_a_draw_that_is_seen_and_then_acts():
    text = """
    time { unit day; step 1; scheme euler; stochastic }
    let shock = normal(0, 1)
    state x = 0
    next x = x + shock
    observe y ~ normal(x + 2 * shock, 1)
    """
    times, y = [0, 1, 3, 4], [3.0, -1.0, 2.5, 4.0]
    loadings = np.array([[2 if k == t else k < t for k in range(5)] for t in times], float)
    exact = stats.multivariate_normal.logpdf(y, cov=loadings @ loadings.T + np.eye(4))
    found = schisto.loads(text).likelihood({"time": times, "y": y}, particles=2000, runs=40)
    assert abs(found["log_likelihood"] - exact) < 3.5 * found["std_error"] < 0.1
