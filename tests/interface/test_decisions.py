"""`compare` and `optimize`, against worked examples and closed forms."""

import csv
import io
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import schisto
from schisto import ModelError, ModelWarning
from schisto.runtime import studies

# Programmes as (averted, cost). b costs 50 for each more than a, but c only 10 for each more than b.
OPTIONS = {"a": (10, 100), "b": (14, 300), "c": (24, 400), "d": (20, 450), "e": (25, 900), "same": (24, 400)}
MENU = """
time { unit year; step 1; until 1; scheme euler }
state burden = 100
control buy(gain = 0, price = 0) { at start { add -gain to burden; cost 0.5 * price..1.5 * price } }
""" + "".join(f"scenario {name} = buy(gain = {gain}, price = {price})\n" for name, (gain, price) in OPTIONS.items())


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_dominance_extended_dominance_and_ratios(cli, tmp_path):
    found = schisto.loads(MENU).compare("burden")
    assert list(found["scenario"].values) == ["baseline", *OPTIONS]
    assert list(found["dominance"].values) == ["", "", "extended", "", "simple", "", ""]
    np.testing.assert_allclose(found["icer"], [np.nan, 10, np.nan, 300 / 14, np.nan, 500, 300 / 14])
    (path := tmp_path / "menu.schisto").write_text(MENU)
    done = cli(f"compare {path} --of burden --scenario b --scenario d --format csv")
    assert done.out.splitlines() == [
        "scenario,value,averted,cost_low,cost,cost_high,icer,efficient",
        "baseline,100,0,0,0,0,,true",
        "b,86,14,150,300,450,21.428571428571427,true",
        "d,80,20,225,450,675,25,true",
    ]


def test_the_frontier_holds_the_best_buy_at_every_willingness_to_pay():
    random = np.random.default_rng(0)
    for _ in range(50):
        burden, cost = random.random((2, 9))
        prices = np.array([(cost[i] - cost[j]) / (burden[j] - burden[i]) for i, j in combinations(range(9), 2)])
        willing = np.outer(np.abs(prices), [1 - 1e-7, 1 + 1e-7]).ravel()
        best = np.argmin(cost + willing[:, None] * burden, axis=1)
        assert set(np.flatnonzero(studies.frontier(burden, cost).efficient)) == set(best)


def test_holm():
    np.testing.assert_allclose(studies.holm(np.array([0.01, 0.04, 0.03, 0.005])), [0.03, 0.06, 0.06, 0.02])
    np.testing.assert_allclose(studies.holm(np.array([0.6, np.nan, 0.7])), [1, np.nan, 1])


STEADY = """
time { unit month; step 1 year; from 24; until 144; scheme euler }
param inflow = 10 per year
compartments people { I = 0 }
state alarms = 0
flow infection: outside -> I flux inflow
let count = cumulative(infection)
output cases = 2 * count
when count > 72 { add 1 to alarms }
control act { scale inflow by 0.8; cost 50 once; cost 5..15 per year; cost 2 each infection; at 4 years { cost 100 } }
"""
YEARS = 1.05 ** -np.arange(10.0)


@pytest.mark.parametrize(("scheme", "years"), [("euler", YEARS.sum()), ("ode", (1 - 1.05**-10) / np.log(1.05))])
def test_discounting_is_exact(scheme, years, compilations):
    model = schisto.loads(STEADY)
    model.compare("cases", scenario="act", scheme=scheme, discount=0.01)
    with compilations() as seen:
        found = model.compare("cases", scenario="act", scheme=scheme, discount="5%").sel(scenario="act")
    assert not seen
    assert found["value"] == pytest.approx(16 * years, rel=1e-7)
    assert found["averted"] == pytest.approx(4 * years, rel=1e-7)
    for name, price in (("cost_low", 5), ("cost", 10), ("cost_high", 15)):
        assert found[name] == pytest.approx(50 + (price + 16) * years + 100 * YEARS[4], rel=1e-7)


def test_discounting_changes_nothing_that_the_model_does():
    """The alarms need the undiscounted count and cost: discounted, the count stays under 72 and the cost under 380."""
    model = schisto.loads(STEADY + "when cost > 380 { add 10 to alarms }")
    found = model.compare("alarms", scenario="act", scheme="ode", discount=0.05)
    assert list(found["value"].values) == [1, 11]
    assert found["cost"][1] == pytest.approx(50 + 26 * (1 - 1.05**-10) / np.log(1.05) + 100 * YEARS[4], rel=1e-7)
    assert "alarms is not" in found.attrs["notes"]


EPIDEMIC = """
time { unit day; step 1; until 10; scheme hazard }
dim site = lake, canal
param beta = 0.4 in 0.3..0.5
compartments people[site] { S = 190; I = 10 }
flow S -> I rate beta * I / people
control treat(share = 0 in 0..1) { at start { move share of I -> S; cost 10 each share * I } }
scenario idle = treat
scenario little = treat(share = 2%)
scenario much = treat(share = 50%)
output total = sum(I)
"""


def test_paired_tests_agree_with_scipy(cli, tmp_path):
    model, options = schisto.loads(EPIDEMIC), {"stochastic": True, "runs": 30, "seed": 3}
    found = model.compare("total", **options)
    runs = model.run(outputs="total", at=10, scenario="all", **options)["total"].values[..., 0]
    little, much = (stats.ttest_rel(runs[0], other) for other in runs[2:])
    np.testing.assert_allclose(found["p"], [np.nan, 1, min(1, 2 * little.pvalue), 3 * much.pvalue])
    np.testing.assert_allclose([found["averted_low"][3], found["averted_high"][3]], much.confidence_interval())
    plain = [stats.ttest_rel(one, other).pvalue for one, other in list(combinations(runs, 2))[1:]]
    np.testing.assert_allclose(found["pair_p"].values[np.triu_indices(4, 1)], studies.holm(np.array([1, *plain])))
    (path := tmp_path / "epidemic.schisto").write_text(EPIDEMIC)
    line = f"compare {path} --of total --stochastic --runs 30 --seed 3 --format csv"
    assert list(rows(cli(line).out)[0])[-5:] == ["value_low", "value_high", "averted_low", "averted_high", "p"]
    pairs = rows(cli(f"{line} --pairs").out)
    assert [(row["scenario"], row["against"]) for row in pairs[3:]] == [
        ("much", n) for n in ("baseline", "idle", "little")
    ]
    assert float(pairs[3]["difference"]) == pytest.approx((runs[3] - runs[0]).mean())


def test_samples_leave_the_programmes_alone_and_cells_can_be_chosen():
    model = schisto.loads(EPIDEMIC)
    found = model.compare("I[site=lake]", samples=200)
    np.testing.assert_allclose(found["cost"], [0, 0, 4, 100])
    runs = model.run(outputs="I", at=10, scenario=["baseline", "much"], samples=200, wrt="beta")["I"].sel(site="lake")
    averted = (runs[0] - runs[1]).values
    assert found["averted"][3] == pytest.approx(averted.mean())
    assert found["averted_97.5%"][3] == pytest.approx(np.quantile(averted, 0.975))
    with pytest.warns(ModelWarning, match="summed over site"):
        np.testing.assert_allclose(model.compare("I", samples=200)["value"], 2 * found["value"])


def test_a_failed_scenario_spoils_no_other():
    model = schisto.loads(MENU + "output root = sqrt(burden - 75.5)")
    with pytest.warns(ModelWarning, match="failed"):
        found = model.compare("root", scenario=["a", "e"])
    assert list(found["efficient"].values) == [True, True, False]
    assert found["value"][1] == pytest.approx(np.sqrt(14.5))


def test_the_labels_of_huffmans_frontier_do_not_collide():
    import xarray
    from matplotlib.text import Text

    from schisto.plots.frontier import plot_frontier

    names = list(schisto.load("huffman").scenarios)
    value = np.array([30500, 793, 753, 53.9, 105, 31.9, 95.8, 5.05, 3.05, 563, 29291, 25273, 38753, 25238])
    cost = 1e3 * np.array([0, 1142, 1351, 1214, 1209, 1421, 1418, 1366, 1573, 1145, 0, 0, 0, 0])
    edge = studies.frontier(value, cost)
    columns = {"value": value, "cost": cost, "cost_low": 0.6 * cost, "cost_high": 1.4 * cost}
    columns |= {"efficient": edge.efficient, "dominance": np.where(edge.efficient, "", "simple")}
    variables = {name: ("scenario", column) for name, column in columns.items()}
    figure = plot_frontier(xarray.Dataset(variables, {"scenario": names, "time": 10}, {"of": "I", "time_unit": "year"}))
    figure.draw_without_rendering()
    labels = [text for axes in figure.axes for text in axes.texts]
    assert sorted(label.get_text() for label in labels) == sorted(names)
    assert not any(one.overlaps(other) for one, other in combinations(map(Text.get_window_extent, labels), 2))


SPLIT = """
time { unit year; step 1; until 1; scheme euler }
dim site = lake, canal
param size[site] = [400, 100]
param power = 1 in 0.9..1.1
compartments people[site] { I = size }
control spend(effort[site] = 0 in 0..5) {
  at start { move 1 - exp(-power * effort) of I -> outside; cost 10 each effort }
}
output total = sum(I)
"""


def test_a_budget_is_split_so_that_the_marginal_gains_are_equal(compilations):
    model = schisto.loads(SPLIT)
    found = model.optimize("total", scenario="spend", budget=30)
    assert list(found["name"].values) == ["spend.effort[site=lake]", "spend.effort[site=canal]", "total", "cost"]
    np.testing.assert_allclose(found["value"], [1.5 + np.log(2), 1.5 - np.log(2), 400 * np.exp(-1.5), 30], rtol=1e-4)
    assert found["value"][-1] <= 30
    with compilations() as seen:
        dual = model.optimize("total", scenario="spend", target=400 * np.exp(-1.5))
        corner = model.optimize("total", scenario="spend", budget=10)
    assert not seen
    np.testing.assert_allclose(dual["value"], found["value"], rtol=1e-4)
    np.testing.assert_allclose(corner["value"][:2], [1, 0], atol=1e-6)


def test_what_cannot_be_reached_is_said_with_the_best_that_can():
    model = schisto.loads(SPLIT)
    for aims, said, best in (
        ({"target": 1}, "target of 1 is unreachable within the ranges", 500 * np.exp(-5)),
        ({"target": 50, "budget": 30}, "unreachable within a budget of 30", 400 * np.exp(-1.5)),
        ({"budget": 5, "wrt": "spend.effort=1..5"}, "budget of 5 is below", 500 * np.exp(-1)),
    ):
        with pytest.warns(ModelWarning, match=said):
            found = model.optimize("total", scenario="spend", **aims)
        assert not found.attrs["reached"]
        assert found["value"].sel(name="total") == pytest.approx(best, rel=1e-6)
    with pytest.raises(ModelError, match="E1210"):
        model.optimize("total", budget=30)


def test_with_samples_the_mean_is_optimized():
    model = schisto.loads(SPLIT)
    found = model.optimize("total", scenario="spend", target=150, wrt="spend.effort[site=lake]", set={"power": [1, 2]})
    left = np.exp(-float(found["value"][0]))
    assert 100 + 200 * (left + left**2) == pytest.approx(150, rel=1e-6)


def test_several_starts_find_the_deepest_of_many_valleys():
    text = """
    time { unit year; step 1; until 1; scheme euler }
    state y = 0
    control tune(x = 0 in 0..10) { at start { set y = sin(3 * x) + (x - 8)^2 / 50 } }
    """
    grid = np.linspace(0, 10, 1_000_001)
    curve, model = np.sin(3 * grid) + (grid - 8) ** 2 / 50, schisto.loads(text)
    assert model.optimize("y", scenario="tune")["value"][0] == pytest.approx(grid[curve.argmin()], abs=1e-4)
    least = model.optimize("y", scenario="tune", target=-0.5)
    assert least["value"][0] == pytest.approx(grid[curve <= -0.5][0], abs=1e-4)


@pytest.mark.parametrize("of", ["total", "I[site=lake]", "people"])
@pytest.mark.filterwarnings("ignore:.*summed over")
def test_a_saved_optimum_goes_back_in(cli, tmp_path, of):
    (path := tmp_path / "split.schisto").write_text(SPLIT)
    saved, common = tmp_path / "best.csv", f"{path} --scenario spend"
    assert cli(f"optimize {common} --of {of} --budget 30 -o {saved} --plot {tmp_path}/best.png").status == 0
    best = [float(row["value"]) for row in rows(saved.read_text())]
    (row,) = rows(cli(f"run {common} --params {saved} --at 1 --output total --output cost --format csv").out)
    assert float(row["total"]) == pytest.approx(400 * np.exp(-best[0]) + 100 * np.exp(-best[1]))
    assert float(row["cost"]) == pytest.approx(best[-1])


def test_an_optimum_goes_back_in_from_python():
    model = schisto.loads(SPLIT)
    best = model.optimize("total", scenario="spend", budget=30)
    assert model.run(scenario="spend", params=best, at=1)["total"].item() == pytest.approx(float(best["value"][-2]))


@pytest.mark.long
def test_the_least_school_coverage_that_ends_heavy_infection():
    model = schisto.load("worms")
    found = model.optimize("heavy", at="10 years", scenario="school", target="1%")
    coverage, heavy, _ = found["value"].values
    assert 0.01 - 1e-7 < heavy <= 0.01
    low, high = 0, 0.8
    for _ in range(2):  # the second grid lies within one step of the first
        grid = np.linspace(low, high, 32)
        runs = model.run(outputs="heavy", at="10 years", scenario="school", set={"mda.coverage": grid})["heavy"]
        first = np.argmax(runs.values.ravel() <= 0.01)
        low, high = grid[first - 1 : first + 1]
    assert low < coverage <= high < low + 0.001
