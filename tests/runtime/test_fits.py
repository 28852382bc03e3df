"""Estimates, intervals and posteriors against closed forms."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import schisto
from schisto.runtime.fitting.optimiser import minimise
from schisto.runtime.fitting.sampling.chains import Posterior

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

TIME = "time { unit day; step 1; until 2; scheme euler }\n"
DROP = stats.chi2.ppf(0.95, 1) / 2
RATE = TIME + "param rate = 3 per week in 0..500\nobserve cases ~ poisson(rate * 1 week)\n"
COUNTS = {"cases": [3, 7, 4, 6]}


def table(results):
    return results[["estimate", "low", "high", "std_error"]].to_dataframe().drop(columns="scenario")


def poisson_interval(total, exposure):
    def loss(rate):
        return stats.poisson.logpmf(total, total) - stats.poisson.logpmf(total, rate * exposure) - DROP

    return [optimize.brentq(loss, *ends) for ends in ((1e-9, total / exposure), (total / exposure, 1e4))]


def test_a_rate_in_its_own_unit_compiles_once(compilations):
    model = schisto.loads(RATE)
    found = table(model.fit(COUNTS)).loc["rate"]
    assert list(found) == pytest.approx([5, *poisson_interval(20, 4), np.sqrt(20) / 4], 1e-4)
    with compilations() as seen:
        other = model.fit({"cases": [30, 70, 40, 60]}, wrt="rate=1..100", starts=3)
    assert (seen, other["estimate"].item()) == ([], pytest.approx(50, 1e-5))


def test_an_estimate_on_a_bound_has_an_open_interval():
    with pytest.warns(schisto.ModelWarning, match="W1271.*`rate` is at the end of its range, 0"):
        results = schisto.loads(RATE).fit({"cases": [0, 0, 0, 0]})
    assert list(table(results).loc["rate"]) == pytest.approx([0, 0, DROP / 4, np.nan], 1e-4, nan_ok=True)
    assert [results[name].item() for name in ("on_bound", "open_low", "open_high")] == [True, True, False]
    assert "Open below" in results.attrs["notes"]


PRODUCT = TIME + "param a = 2 in 0.1..50\nparam b = 1 in 0.1..50\nparam c = 1 in -9..9\nparam d = 0.1 in -9..9\n"
PRODUCT += "data x\nobserve cases ~ poisson(a * b)\nobserve y ~ normal(c + d * x, 0.001)\n"


def test_only_the_parameters_that_cannot_be_told_apart_are_named():
    # The line's two coefficients have a correlation of -0.9999998, and yet the data determine both.
    x = np.array([2000.0, 2001, 2002, 2003])
    model, data = schisto.loads(PRODUCT), COUNTS | {"x": x, "y": 3 - 0.002 * x}
    with pytest.warns(schisto.ModelWarning, match="cannot tell `a` and `b` apart") as caught:
        found = table(model.fit(data))
    assert len(caught) == 1
    assert found.estimate["a"] * found.estimate["b"] == pytest.approx(5, 1e-4)
    assert list(found.std_error[:2]) == [np.inf, np.inf]
    design = np.column_stack([np.ones(4), x])
    errors = 0.001 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert list(found.std_error[2:]) == pytest.approx(errors, 0.01)
    assert list((found.high - found.low)[2:]) == pytest.approx(2 * 1.959964 * errors, 1e-3)
    assert table(model.fit(data, set={"b": 2})).estimate["a"] == pytest.approx(2.5, 1e-4)


def test_many_cells_by_reverse_mode():
    text = TIME + "dim age = 1..10\nparam growth[age] = 1 in 0.01..99\nstate x[age] = 0\nnext x = x + growth\n"
    counts, times = np.arange(5, 25).reshape(2, 10), np.repeat([2, 9], 10)
    data = {"time": [*times, 4, 5, 7], "age": [*range(1, 11)] * 2 + [1] * 3, "cases": [*counts.ravel(), *[None] * 3]}
    found = table(schisto.loads(text + "observe cases ~ poisson(x)").fit(data, starts=2))
    assert list(found.index[:2]) == ["growth[age=1]", "growth[age=2]"]
    assert list(found.estimate) == pytest.approx(counts.sum(0) / 11, 1e-4)
    assert found[["low", "high"]].values == pytest.approx(
        np.array([poisson_interval(n, 11) for n in counts.sum(0)]), 1e-4
    )


def test_the_mode_under_a_prior_that_is_cut_and_depends_on_another_parameter():
    text = TIME + "dim site = a, b, c\nparam mu = 1 in -5..9\nparam x[site] = 1 in 0..20 ~ normal(mu, 2)\n"
    y = np.array([1.0, 2.5, 4.0])

    def loss(p):
        prior = stats.truncnorm.logpdf(p[1:], -p[0] / 2, (20 - p[0]) / 2, p[0], 2)
        return -(prior + stats.norm.logpdf(y, p[1:], 0.5)).sum()

    found = schisto.loads(text + "observe y ~ normal(x, 0.5)").fit({"site": ["a", "b", "c"], "y": y})
    assert found["estimate"].values == pytest.approx(optimize.minimize(loss, [2, *y], tol=1e-9).x, 1e-3)


def test_a_delay_longer_than_the_files():
    text = TIME + "param lag = 1 day in 0.5..30\nstate x = 0\nnext x = x + 1\nobserve y ~ normal(delay(x, lag), 1)"
    found = table(schisto.loads(text).fit({"time": [40, 50], "y": [18.5, 28.5]})).loc["lag"]
    assert [found.estimate, found.std_error] == pytest.approx([21.5, 0.5**0.5], 1e-4)


def test_the_optimiser_goes_round_a_region_without_values():
    def valley(z):
        return (np.inf, 0 * z) if z[1] < -0.5 else (optimize.rosen(z), optimize.rosen_der(z))

    low, high = np.full(3, -3.0), np.array([3, 3, 0.5])
    found = minimise(valley, np.array([-1.2, 1.0, -2.0]), low, high, tolerance=1e-13)
    reference = optimize.minimize(optimize.rosen, np.ones(3), bounds=optimize.Bounds(low, high), tol=1e-14)
    assert found.z == pytest.approx(reference.x, abs=1e-5)


def test_r_hat_and_effective_size_of_known_chains():
    noise = np.random.default_rng(1).standard_normal((4, 20_000, 2))
    for step in range(1, noise.shape[1]):
        noise[:, step, 0] += 0.8 * noise[:, step - 1, 0]
    noise[0, :, 1] += 1
    posterior = Posterior(noise, 1.0)
    assert posterior.effective_size[0] == pytest.approx(80_000 * 0.2 / 1.8, 0.1)
    assert posterior.r_hat == pytest.approx([1, np.sqrt(1 + 3 / 14)], abs=0.01)


@pytest.mark.parametrize("method", ["nuts", "pmcmc"])
def test_posterior_is_the_conjugate_one_and_its_draws_go_back_in(method, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text(RATE.replace("0..500", "0..500 ~ gamma(2, 0.5)"))
    pd.DataFrame(COUNTS).to_csv("d.csv", index=False)
    done = cli(f"fit m.schisto d.csv --method {method} --draws draws.csv --format csv")
    found, exact = pd.read_csv(io.StringIO(done.out)), stats.gamma(22, scale=1 / 6)
    assert list(found) == ["parameter", "estimate", "low", "high", "std_error"]
    assert found.estimate[0] == pytest.approx(exact.mean(), abs=0.08)
    assert list(found.iloc[0, 2:]) == pytest.approx([*exact.interval(0.95), exact.std()], 0.06)
    assert "R-hat 1.0" in done.err
    assert "warning" not in done.err
    draws = pd.read_csv("draws.csv")
    again = pd.read_csv(io.StringIO(cli("likelihood m.schisto d.csv --params draws.csv --format csv").out))
    assert list(again) == ["sample", "rate", "log_likelihood", "std_error"]
    expected = stats.poisson.logpmf(COUNTS["cases"], draws[["rate"]].values).sum(1)
    assert again.log_likelihood.values == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("extension", ["csv", "json", "nc", "xlsx"])
def test_saved_estimates_go_back_in(extension, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text(RATE)
    pd.DataFrame(COUNTS).to_csv("d.csv", index=False)
    assert cli(f"fit m.schisto d.csv -o best.{extension}").status == 0
    header, row = cli(f"likelihood m.schisto d.csv --params best.{extension} --format csv").out.splitlines()
    assert header == "log_likelihood,std_error"
    assert float(row.split(",")[0]) == pytest.approx(stats.poisson.logpmf(COUNTS["cases"], 5).sum(), 1e-9)
    assert cli("fit m.schisto d.csv -o d.csv").status == 1


def test_predictions_their_plot_and_the_result_as_parameters():
    from schisto.plots.fits import plot_fit

    model = schisto.loads(RATE + "scenario weekly { replace param rate = 9 per week in 0..500 }")
    data = {"cases": [300, 310, 290, 300]}
    results = model.fit(data, predict=True)
    # A new count varies by its own variance and by that of the estimate.
    assert results["predicted"].values == pytest.approx(300, 1e-5)
    assert results["predicted_high"].values == pytest.approx(300 + 1.96 * np.sqrt(300 * 1.25), abs=3)
    assert results["predicted_low"].values == pytest.approx(300 - 1.96 * np.sqrt(300 * 1.25), abs=3)
    assert model.likelihood(data, params=results)["log_likelihood"] == pytest.approx(results["log_likelihood"].item())
    both = model.fit(data, predict=True, scenario="all")
    assert both["estimate"].sel(scenario="weekly").item() == pytest.approx(300, 1e-5)
    assert sorted(plot_fit(both).axes[0].lines[-1].get_ydata()) == sorted(data["cases"])


EPIDEMIC = """
time { unit day; step 0.25; until 40; report every 2; scheme hazard }
param beta = 0.6 in 0.1..3
param gamma = 0.25 in 0.05..1
param reporting = 0.4 in 0.05..1
compartments people { S = 4990; I = 10; R = 0 }
flow infection: S -> I rate beta * I / people
flow I -> R rate gamma
output expected = reporting * incidence(infection)
observe cases ~ poisson(expected)
"""


@pytest.mark.parametrize("fits", [60, pytest.param(300, marks=pytest.mark.long)])
def test_intervals_cover_the_truth(fits):
    model, random, truth = schisto.loads(EPIDEMIC), np.random.default_rng(0), np.array([0.6, 0.25, 0.4])
    expected = model.run()["expected"][1:]
    covered = []
    for _ in range(fits):
        with warnings.catch_warnings(action="ignore"):
            data = {"time": expected.time.values, "cases": random.poisson(expected)}
            found = model.fit(data, starts=1, params={"beta": 1, "gamma": 0.1, "reporting": 0.8})
        covered.append((found["low"].values <= truth) & (truth <= found["high"].values))
    least, most = stats.binom.interval(0.997, fits, 0.95)
    print("coverage", np.mean(covered, 0))
    assert np.all((least <= np.sum(covered, 0)) & (np.sum(covered, 0) <= most))


@pytest.mark.long
def test_particle_mcmc_gives_the_exact_posterior_of_a_death_process():
    text = """
    time { unit day; step 1; scheme hazard; stochastic }
    param gamma = 0.5 in 0.01..2
    compartments people { I = 30 }
    flow I -> outside rate gamma
    observe seen ~ poisson(I)
    """
    seen, alive, grid, weights = [25, 16, 15, 9, 10, 4], np.arange(31), np.linspace(0.01, 2, 800), []
    for gamma in grid:
        state, moves = (alive == 30) * 1.0, stats.binom.pmf(alive, alive[:, None], np.exp(-gamma))
        for count in seen:
            state = state @ moves * stats.poisson.pmf(count, alive)
        weights.append(state.sum())
    mean = np.average(grid, weights=weights)
    found = schisto.loads(text).fit({"time": range(1, 7), "seen": seen}, particles=64, predict=True)
    assert found["estimate"].item() == pytest.approx(mean, 0.03)
    assert found["std_error"].item() == pytest.approx(np.sqrt(np.average((grid - mean) ** 2, weights=weights)), 0.08)
    assert np.all((found["predicted_low"] <= found["observed"]) & (found["observed"] <= found["predicted_high"]))
