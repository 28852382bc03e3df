"""Fits and searches that stalled or misled: wide ranges, rows that count unequal times, and unmixed chains."""

import io
import re
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import schisto
from schisto.runtime import progress_bar
from schisto.runtime.fitting.sampling import nuts
from schisto.runtime.fitting.sampling.chains import Posterior

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning", "error::RuntimeWarning")

CASES = Path(__file__).parent.parent / "cases" / "faults"
TIME = "time { unit day; step 1; until 2; scheme euler }\n"
WIDE = ["clear=1e-5..1e5", "die=1e-5..1e5", "sd=1e-10..1e10"]
BEST = [2.08283, 0.515728, 0.332875]


def warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, "\n".join(str(one.message) for one in caught)


def test_wide_ranges_take_few_trials(cli, monkeypatch):
    monkeypatch.chdir(CASES)
    done = cli(f"fit wide_ranges.schisto wide_ranges.csv --wrt {' --wrt '.join(WIDE)} --format csv")
    assert list(pd.read_csv(io.StringIO(done.out)).estimate) == pytest.approx(BEST, 3e-6)
    assert "warning" not in done.err
    given_up, trials = re.search(r"(\d+) of ([\d,]+) trials were given up .* was 20,000\.", done.err).groups()
    assert 0 < int(given_up) < int(trials.replace(",", "")) < 2000


@pytest.mark.parametrize(
    ("wrt", "first"),
    [
        (["clear=0..1e5", "die=0..1e5", "sd=0..1e10"], {}),
        ([f"{name}=1e-300..1e300" for name in ("clear", "die", "sd")], {}),
        (WIDE, {"clear": 1e-5, "die": 1e5, "sd": 1e-10}),
    ],
)
def test_ranges_from_zero_or_of_any_width_and_a_hopeless_start(wrt, first):
    found = schisto.load(CASES / "wide_ranges.schisto").fit(CASES / "wide_ranges.csv", wrt=wrt, set=first)
    assert found["estimate"].values == pytest.approx(BEST, 3e-6)


def test_an_estimate_far_below_the_scale_of_its_range_has_its_standard_error():
    model = schisto.loads(TIME + "param risk = 0.5 in 0..1\nobserve cases ~ poisson(risk * 1e12)")
    found = model.fit({"cases": [3, 7, 4, 6]})
    assert [found["estimate"].item() * 1e12, found["std_error"].item() * 1e12] == pytest.approx([5, 20**0.5 / 4], 1e-4)


def test_a_model_that_needs_many_steps_is_allowed_them():
    text = """
    time { unit day; until 1; scheme ode }
    param inflow = 1 in 0.1..100
    compartments people { I = 0 }
    flow outside -> I flux inflow * (1 + sin(1e5 * t))
    observe y ~ normal(I, 1)
    """
    found = schisto.loads(text).fit({"time": [1], "y": [30]}, starts=1)
    assert found["estimate"].item() == pytest.approx(30 / (1 + (1 - np.cos(1e5)) / 1e5), 1e-5)


def test_an_interval_that_failing_runs_end_is_a_warning():
    model = schisto.loads(TIME + "param a = 1 in -9..9\nobserve y ~ normal(sqrt(a)^3, 1)")
    found, said = warned(model.fit, {"y": [1]})
    assert [found[name].item() for name in ("low", "high")] == pytest.approx([0, 2.959964 ** (2 / 3)], abs=1e-4)
    assert "[W1280]: the interval of `a` is stopped by runs that fail" in said


def test_particle_mcmc_over_a_range_in_which_most_runs_explode():
    text = """
    time { unit day; scheme ode; stochastic }
    param birth = 0.3 in 1e-4..1e4
    compartments people { I = 10 }
    flow outside -> I flux birth * I
    observe seen ~ poisson(I)
    """
    seen, alive, grid, weights = [13, 18, 25, 33], np.arange(10, 90), np.linspace(0.01, 1, 100), []
    for birth in grid:  # a Yule process gains a negative binomial number each day
        state, moves = (alive == 10) * 1.0, stats.nbinom.pmf(alive - alive[:, None], alive[:, None], np.exp(-birth))
        for count in seen:
            state = state @ moves * stats.poisson.pmf(count, alive)
        weights.append(state.sum())
    found, _ = warned(schisto.loads(text).fit, {"time": [1, 2, 3, 4], "seen": seen}, particles=32, iterations=400)
    assert found["estimate"].item() == pytest.approx(np.average(grid, weights=weights), abs=0.015)


SPEND = """
time { unit day; step 1; until 1; scheme euler }
param potency = 1
param a = 0
param b = 0
control spend { cost potency * (a + 2 * b) once }
scenario spending = spend
output burden = 1 / (1 + potency * a) + 8 / (1 + potency * b)
"""


@pytest.mark.parametrize(("ends", "potency"), [("1e-10..1e10", 1), ("0..1e12", 1), ("0..1", 1e9), ("1e-300..1e30", 1)])
def test_optimize_over_wide_ranges(ends, potency):
    # At the optimum 1 + b = 2 (1 + a). So a budget of 17 buys a = 3 and b = 7, and a burden of 1.25.
    options = {"scenario": "spending", "wrt": [f"a={ends}", f"b={ends}"], "set": {"potency": potency}}
    for aim in {"budget": 17}, {"target": 1.25}:
        *arguments, burden, cost = schisto.loads(SPEND).optimize("burden", **aim, **options)["value"].values
        assert [burden, cost] == pytest.approx([1.25, 17], 1e-5)
        assert np.multiply(arguments, potency) == pytest.approx([3, 7], 1e-2)


SHAKEN = """
time { unit day; until 1; scheme ode }
param speed = 1
compartments people { I = 1 }
flow outside -> I flux 1 + sin(speed * t)
output burden = I + speed
"""


def test_optimize_gives_up_hopeless_programmes_unless_there_are_no_others():
    model = schisto.loads(SHAKEN)
    found, said = warned(model.optimize, "burden", wrt="speed=1..1e7")
    assert found["value"].values[:2] == pytest.approx([1, 4 - np.cos(1)], 1e-6)
    assert re.search(r"W1284\]: \d+ programmes were given up after 20,000 steps", said)
    assert model.optimize("burden", wrt="speed=5e4..6e4")["value"][0] == pytest.approx(5e4)


class Log(io.StringIO):
    """Standard error that is no terminal."""

    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def flush(self):
        with self.written:
            self.written.notify_all()

    def wait_for(self, text):
        with self.written:
            assert self.written.wait_for(lambda: text in self.getvalue(), 60)


def test_a_fit_shows_its_phases_as_plain_lines(monkeypatch, capsys):
    log, advance = Log(), progress_bar._Work.advance

    def advance_and_wait(work, count):
        advance(work, count)
        log.wait_for(f"{work.label}, {work.done} of {work.total}")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", log)
        patch.setattr(progress_bar._Work, "advance", advance_and_wait)
        patch.setattr(progress_bar, "_FIRST_LINE", 0.005)
        patch.setattr(progress_bar, "_LONGEST_SILENCE", 0.005)
        schisto.loads(TIME + "param k = 1 in 0..9\nobserve y ~ poisson(k)").fit({"y": [3]}, starts=2)
    assert re.search(
        r"^fit: search, 1 of 2, \d+ trials \(\d+ s\)$.*^fit: intervals, 1 of 1", log.getvalue(), re.M | re.S
    )
    assert not {"\r", "\x1b"} & set(log.getvalue())
    assert capsys.readouterr().out == ""


def test_work_that_ends_before_the_first_line_is_quiet(monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_FIRST_LINE", 3600)
    with progress_bar.phases("fit"), progress_bar.progress("search", 2) as advance:
        advance(2)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "row", "counted"), [("late", 2, "35 days since the start"), ("gap", 4, "28 days since the previous row")]
)
def test_a_row_that_counts_far_longer_is_named_and_the_hint_mends_it(name, row, counted, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.schisto").write_text((CASES / "incidence_late.schisto").read_text())
    Path("d.csv").write_text(data := (CASES / f"incidence_{name}.csv").read_text())
    for command in "likelihood", "fit":
        said = " ".join(cli(f"{command} m.schisto d.csv").err.split())
        assert f"[W1282]: row {row}, column `cases` of `d.csv` counts `incidence` over the {counted}" in said
    Path("d.csv").write_text(data + re.search(r"add an empty row at time (\d+)", said)[1] + ",\n")
    done = cli("fit m.schisto d.csv --format csv")
    assert pd.read_csv(io.StringIO(done.out)).estimate[0] == pytest.approx(10, 1e-6)
    assert "warning" not in done.err


COUNTED = """
time { unit day; from 0; scheme ode }
dim site = lake, canal
compartments people[site] { I = 1 }
flow f: I -> outside rate 0.001
let recent = incidence(f)
observe cases ~ normal(recent, 1)
observe sick ~ normal(I, 1)
"""


def said_of(times, sites=None, text=COUNTED, **columns):
    data = {"time": times, "site": sites or ["lake"] * len(times), "cases": [1] * len(times), "sick": [1] * len(times)}
    return warned(schisto.loads(text).likelihood, data | columns)[1]


@pytest.mark.parametrize(
    "times",
    [
        [31, 59, 90, 120, 151],
        [*range(1, 11), *range(17, 60, 7)],
        [3, 8, 17, 21, 28],
        [14, 7, 7, 21, 14],
        [35],
    ],
    ids=["months", "daily then weekly", "uneven", "repeats in any order", "alone"],
)
def test_ordinary_periods_are_no_warning(times):
    assert said_of(times) == ""


def test_periods_are_judged_for_each_cell_and_only_for_incidence():
    assert said_of([7, 14, 21, 28, 56, 84], ["lake"] * 3 + ["canal"] * 3) == ""
    assert said_of([28, 35, 42, 49], cases=[None, 1, 1, 1]) == ""
    said = said_of([7, 14, 21, 28, 7, 21, 28], ["lake"] * 4 + ["canal"] * 3)
    assert re.findall(r"W1282\]: row (\d+), column `(\w+)`", said) == [("6", "cases")]
    assert "add an empty row for the same cell at time 14" in said
    assert "row 4, " in said_of([7, 14, 21, 21], ["lake"] * 3 + ["canal"])
    assert "over the 100 days since the start" in said_of([100, 103, 108, 117, 121])


def test_a_missing_month_of_dated_rows():
    dates = ["2021-02-01", "2021-03-01", "2021-04-01", "2021-06-01", "2021-07-01"]
    said = said_of(dates, text=COUNTED.replace("from 0", "from 2021 years"))
    assert re.search(r"over the 61 days since the previous row.*empty row .* 31 days earlier", said, re.S)


def test_a_first_row_that_counts_far_shorter():
    assert "[W1283]: row 1, column `cases` of `<data>` counts `incidence` over the 0 days" in said_of([0, 7, 14])
    assert "over the 1 day since the start, and other rows over 7 days" in said_of([1, 8, 15])
    assert said_of([0, 7, 14], cases=[0, 1, 1]) == ""


def chains(length=1000):
    return np.random.default_rng(0).standard_normal((4, length, 1))


def test_independent_draws_pass_and_are_all_effective():
    posterior = Posterior(chains(5000), 1.0)
    posterior.warn_of(["a"])
    assert [*posterior.effective_size, *posterior.tail_effective_size] == pytest.approx([20_000] * 2, 0.06)


def test_an_r_hat_of_1_04_is_a_warning():
    draws = chains()
    draws[0] += 0.65
    posterior = Posterior(draws, 1.0)
    assert 1.03 < posterior.r_hat[0] < 1.05
    assert "[W1276]: the chains have not mixed for `a` (R-hat 1.0" in warned(posterior.warn_of, ["a"])[1]


def test_r_hat_sees_a_narrow_chain_and_a_shifted_one_without_a_variance():
    narrow, heavy = chains(), stats.cauchy.ppf(stats.norm.cdf(chains()))
    narrow[0] /= 2
    heavy[0] += 2
    assert min(Posterior(draws, 1.0).r_hat[0] for draws in (narrow, heavy)) > 1.04


def test_chains_that_linger_in_a_tail_fail_by_its_size_alone():
    draws = chains(400)
    for chain in draws:
        for half in np.split(chain[:, 0], 2):
            lowest = half <= np.sort(half)[9]
            half[:] = np.insert(half[~lowest], 90, half[lowest])
    posterior = Posterior(draws, 1.0)
    assert posterior.r_hat[0] < 1.01
    assert posterior.tail_effective_size[0] < 400 < posterior.effective_size[0]
    assert "W1276" in warned(posterior.warn_of, ["a"])[1]


def test_nuts_warns_of_its_tree_depth_and_keeps_its_columns(monkeypatch):
    monkeypatch.setattr(nuts, "_DEEPEST", 2)
    model = schisto.loads(TIME + "param a = 1 in -2..2\nparam b = 1 in -9..9\nobserve y ~ normal(b - a^2, 0.1)")
    found, said = warned(model.fit, {"y": [0]}, method="nuts", chains=2, iterations=50)
    assert 50 < int(re.search(r"W1281\]: (\d+) of 100 draws reached the maximum tree depth", said)[1]) <= 100
    assert {"r_hat", "effective_size", "tail_effective_size", "divergences", "acceptance"} < set(found)
