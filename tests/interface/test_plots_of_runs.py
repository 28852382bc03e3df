"""What `plot_runs` draws, from made-up results."""

import io
import json

import numpy as np
import pytest
import xarray

from schisto.plots.runs import MOST_PANELS, plot_runs
from schisto.plots.style import line_style

TIME = np.arange(5.0)


def results(options=None, name="x", extra=(), **dims):
    shape = [len(coordinates) for coordinates in dims.values()]
    values = 100 + np.arange(np.prod(shape), dtype=float).reshape(shape)
    attrs = {"model": "toy", "time_unit": "week", "options": json.dumps(options or {})}
    coords = {"scenario": "baseline", **{dim: np.array(at) for dim, at in dims.items()}, **dict(extra)}
    return xarray.Dataset({name: (tuple(dims), values)}, coords, attrs)


def panels(figure):
    return [axes for axes in figure.axes if axes.axison and axes.get_label() != "<colorbar>"]


def band(axes):
    return axes.collections[0].get_paths()[0].vertices


def test_every_scenario_has_its_own_line_and_its_name():
    data = results(scenario=[f"_s{k}" for k in range(20)], time=TIME)
    figure = plot_runs(data)
    (axes,) = panels(figure)
    assert np.array([line.get_ydata() for line in axes.lines]) == pytest.approx(data["x"].values)
    assert [text.get_text() for text in figure.legends[0].texts] == list(data["scenario"].values)
    assert len({str(line_style(k)) for k in range(32)}) == 32
    assert axes.get_xlabel() == "time (weeks)"


def test_few_strata_are_panels_and_many_are_a_profile_or_a_map():
    few = panels(plot_runs(results(scenario=["a", "b"], time=TIME, site=["lake", "canal"])))
    assert [axes.get_title("left") for axes in few] == ["x\nsite = lake", "x\nsite = canal"]
    data = results(scenario=["a", "b"], time=TIME, age=range(80))
    (profile,) = panels(plot_runs(data))
    assert (profile.get_title("left"), profile.get_xlabel()) == ("x\nweek 4", "age")
    assert profile.lines[1].get_ydata() == pytest.approx(data["x"].values[1, -1])
    (heat,) = panels(plot_runs(data.isel(scenario=0)))
    assert np.asarray(heat.collections[0].get_array()) == pytest.approx(data["x"].values[0].T)


def test_runs_are_a_mean_and_a_band_without_the_failed_ones():
    data = results(run=range(42), time=TIME)
    kept = data["x"].values[1:].copy()
    data["x"][0] = np.nan
    (axes,) = panels(plot_runs(data))
    assert axes.lines[0].get_ydata() == pytest.approx(kept.mean(0))
    assert band(axes)[:, 1].min() == pytest.approx(np.quantile(kept[:, 0], 0.025))


@pytest.mark.parametrize("spread", [0, 0.5])
def test_costs_are_one_panel_whose_band_holds_both_chance_and_prices(spread):
    data = results(run=range(41), time=TIME)
    cost = 1e4 * data["x"]
    figure = plot_runs(data.assign(cost_low=(1 - spread) * cost, cost=cost, cost_high=(1 + spread) * cost))
    _, axes = panels(figure)
    assert band(axes)[:, 1].max() == pytest.approx((1 + spread) * np.quantile(cost[:, -1], 0.975))
    assert ("prices" in figure.get_suptitle()) == bool(spread)
    assert axes.yaxis.get_major_formatter()(2e6) == "2,000,000"


def test_a_summary_is_the_same_band():
    data = results(statistic=["mean", "sd", "2.5%", "25%", "50%", "75%", "97.5%"], time=TIME)
    (axes,) = panels(plot_runs(data))
    assert axes.lines[0].get_ydata() == pytest.approx(data["x"].values[0])
    assert (band(axes)[:, 1].min(), band(axes)[:, 1].max()) == (110, 134)


def test_a_sweep_is_a_ramp_over_time_and_a_curve_at_one_time():
    data = results(sample=range(4), time=TIME, extra={"k": ("sample", [4.0, 3, 2, 1], {"units": "per day"})})
    assert len({line.get_color() for line in panels(plot_runs(data))[0].lines}) == 4
    (curve,) = panels(plot_runs(data.isel(time=[-1])))
    assert curve.get_xlabel() == "k (per day)"
    assert curve.lines[0].get_xydata().tolist() == [[1, 119], [2, 114], [3, 109], [4, 104]]
    drawn = data.assign_attrs(options=json.dumps({"samples": 4}))
    assert len(panels(plot_runs(drawn))[0].lines) == 1


def test_one_time_is_a_dot_for_each_scenario():
    (axes,) = panels(plot_runs(results(scenario=["a", "b"], time=[3.0])))
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[100, 0]], [[101, 1]]]
    (alone,) = panels(plot_runs(results(time=[3.0])))
    assert [label.get_text() for label in alone.get_yticklabels()] == ["baseline"]


def test_panels_that_do_not_fit_are_counted():
    figure = plot_runs(results(time=TIME, a=range(9), b=range(9), c=range(9)))
    assert len(panels(figure)) == MOST_PANELS
    assert "24 of 81 panels" in figure.get_suptitle()


def test_text_is_never_mathematics():
    text = r"$\frac{<b>$ \$"
    data = results(scenario=[text, "b"], time=TIME, site=[text, "c"])
    data["x"].attrs["long_name"] = text
    for one in (data, data.isel(scenario=0), data.isel(time=[0]), data.isel(time=[0], site=0)):
        stream = io.StringIO()
        plot_runs(one).savefig(stream, format="svg")  # mathtext would refuse the unclosed fraction
        assert "<b>" not in stream.getvalue()
