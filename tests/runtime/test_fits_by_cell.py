"""`fit --by` against separate fits and closed forms, and the kinds of `--intervals`."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import schisto

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

TIME = "time { unit day; step 1; until 2; scheme euler }\n"
COLUMNS = ["estimate", "low", "high", "std_error"]
LEVELS = TIME + "dim village = 1..3\nparam level[village] = 5 in 0..500\nobserve cases ~ poisson(level)\n"
COUNTS = {"village": [1, 2, 3, 3], "cases": [12, 30, 4, 6]}
SIS = """
time {{ unit year; step 1 month; until 6; scheme {scheme} }}
{dim}
dim age = young, old
param size{own} = {size}
param force[age{also}] = 0.2 per year in 0.01..3
param cure{own} = 0.5 per year in 0.01..5
compartments people[age{also}] {{ S = {share}; I = 0 }}
flow S -> I rate force
flow I -> S rate cure
every 2 years {{ move 0.5 of I -> S }}
output total = sum(I)
data examined
observe positive ~ binomial(examined, I * size / 100)
"""


@pytest.mark.parametrize("scheme", ["hazard", pytest.param("ode", marks=pytest.mark.long)])
def test_it_equals_the_separate_fits(scheme):
    sizes, random = {"east": 100, "west": 50}, np.random.default_rng(1)
    parts = {"dim": "dim site = east, west", "own": "[site]", "also": ", site", "size": "[100, 50]"}
    whole = schisto.loads(SIS.format(scheme=scheme, share="150 / sum(size)", **parts))
    rows = [(time, age, site) for site in sizes for time in (0.5, 1, 2, 5) for age in ("young", "old")]
    data = pd.DataFrame(rows, columns=["time", "age", "site"]).assign(examined=1000)
    data["positive"] = random.binomial(1000, 0.4 * (1 - np.exp(-data["time"])) * data["site"].map(sizes) / 100)
    found = whole.fit(data, by="site", starts=2, predict=True)
    total = 0
    for site, size in sizes.items():
        alone = schisto.loads(SIS.format(scheme=scheme, dim="", own="", also="", size=size, share=1))
        own = alone.fit(data[data["site"] == site].drop(columns="site"), starts=2, predict=True)
        names = [f"force[age=young, site={site}]", f"force[age=old, site={site}]", f"cure[site={site}]"]
        for column in COLUMNS:
            assert found[column].sel(parameter=names).values == pytest.approx(own[column].values, 1e-5)
        assert found["predicted"].values[data["site"] == site] == pytest.approx(own["predicted"].values, 1e-5)
        total += own["log_likelihood"].item()
    assert found["log_likelihood"] == pytest.approx(total, 1e-8)
    assert whole.likelihood(data, params=found)["log_likelihood"] == pytest.approx(total, 1e-6)


def test_a_cell_without_data_or_that_fails_leaves_the_others(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text(LEVELS.replace("poisson(level)", "poisson(level * (village != 2))"))
    (tmp_path / "d.csv").write_text("village,cases\n1,\n2,30\n3,4\n3,6\n")
    done = cli("fit m.schisto d.csv --by village --format csv --plot fit.png")
    assert pd.read_csv(io.StringIO(done.out))["estimate"].values == pytest.approx([np.nan, np.nan, 5], nan_ok=True)
    assert "no estimates, for `village=1`" in done.err
    assert "in `village=2`: no start gives the data a likelihood" in done.err
    assert (tmp_path / "fit.png").exists()


@pytest.mark.long
@pytest.mark.parametrize("method", ["nuts", "pmcmc"])
def test_the_cells_draws_are_right_and_independent(method):
    found = schisto.loads(LEVELS).fit(COUNTS, by="village", method=method, chains=2, iterations=3000)
    exact = stats.gamma([13, 31, 11], scale=[1, 1, 0.5])
    assert np.abs((found["estimate"].values - exact.mean()) / exact.std()).max() < 0.1
    assert np.abs(np.corrcoef(found["draws"].values.T) - np.eye(3)).max() < 0.1


@pytest.mark.parametrize(
    ("more", "mean", "said"),
    [
        ("param k = 1 in 0..9", "level * k", "every `village` shares the estimated `k`"),
        ("let all = sum(level)", "level + all", "reads across them"),
        ("", "level + level[village = 1]", "reads across them"),
        ("", "sum(level)", "`cases` is not observed in each of them apart"),
        ("state x[village] = 1\nnext x = x + mean(x)", "level + x", "reads across them"),
        (
            "compartments a[village] { A = 1 }\ncompartments b { B = 1 }\nflow A -> B rate 0.1",
            "level * B",
            "they all act on `B`",
        ),
    ],
)
def test_cells_that_are_not_apart_are_refused(more, mean, said):
    model = schisto.loads(LEVELS.replace("poisson(level)", f"poisson({mean})") + more)
    with pytest.raises(schisto.ModelError, match=f"E1285.*{said}"):
        model.fit({"time": [1], "village": [1], "cases": [3]}, by="village")


def test_bad_options_are_refused():
    for options, said in [
        ({"by": "vilage"}, "did you mean `village`"),
        ({"intervals": "hesian"}, "did you mean `hessian`"),
        ({"intervals": "none", "method": "nuts"}, "come from its draws"),
    ]:
        with pytest.raises(schisto.ModelError, match=said):
            schisto.loads(LEVELS).fit(COUNTS, **options)


def test_intervals_from_the_hessian_are_cut_to_the_range():
    model, counts = schisto.loads(LEVELS), np.array([12, 30, 1])
    found = model.fit({"village": [1, 2, 3], "cases": counts}, intervals="hessian")
    reach = stats.norm.ppf(0.975) * np.sqrt(counts)
    assert found["low"].values == pytest.approx(np.maximum(counts - reach, 0), 1e-5)
    assert found["high"].values == pytest.approx(counts + reach, 1e-5)
    assert list(found["open_low"]) == [False, False, True]
    bare = model.fit({"village": [1, 2, 3], "cases": counts}, intervals="none")
    assert bare["estimate"].values == pytest.approx(counts, 1e-6)
    assert np.isnan(bare[COLUMNS[1:]].to_array()).all()


def test_the_hessian_finds_what_the_data_cannot_tell_apart():
    model = schisto.loads(TIME + "param a = 1 in 0.1..9\nparam b = 2 in 0.1..9\nobserve cases ~ poisson(a * b)")
    with pytest.warns(schisto.ModelWarning, match="cannot tell `a` and `b` apart"):
        found = model.fit({"cases": [3, 5]}, intervals="hessian", starts=1)
    assert found[COLUMNS[1:]].to_array().values.T.tolist() == [[0.1, 9, np.inf]] * 2


def test_many_parameters_get_the_hessian_with_a_note():
    counts = np.arange(10, 50)
    found = schisto.loads(LEVELS.replace("1..3", "1..40")).fit({"village": range(1, 41), "cases": counts}, starts=2)
    assert found["estimate"].values == pytest.approx(counts, 1e-6)
    assert found["high"].values == pytest.approx(counts + stats.norm.ppf(0.975) * np.sqrt(counts), 1e-5)
    assert "--intervals profile" in found.attrs["notes"]
