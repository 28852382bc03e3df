"""The worm-burden model against values from separately written equations."""

import pytest
from pytest import approx

import schisto

long = pytest.mark.long


@pytest.fixture(scope="module")
def model():
    return schisto.load("worms")


@pytest.mark.parametrize(
    ("scenario", "r0", "psi", "stable", "breakpoint"),
    [
        ("baseline", 1.503010, 17.86677, 30.61758, 0.5821330),
        pytest.param("consortium", 2, 23.77465, 65.97162, 0.1960165, marks=long),
    ],
)
def test_the_start_and_the_breakpoint(model, scenario, r0, psi, stable, breakpoint):
    solved = model.solve(scenario=scenario).values
    assert (solved.get("R0", 2), solved["psi"], solved["L"]) == approx((r0, psi, stable), rel=1e-5)
    found = [(one["L"], one.stable, one.breakpoint) for one in model.equilibria(scenario=scenario, outputs="L")]
    assert found == [
        (0, True, False),
        (approx(breakpoint, rel=1e-5), False, True),
        (approx(stable, rel=1e-5), True, False),
    ]


@long
def test_r0_is_0_since_worms_must_mate(model):
    assert model.r0().value == 0


@long
@pytest.mark.parametrize(
    ("scenario", "vary", "r0_each"), [("baseline", "psi=10..25", 2 / 23.77465), ("consortium", "R0=1..2", 1)]
)
def test_the_least_r0_with_infection(model, scenario, vary, r0_each):
    (fold,) = (
        one for one in model.equilibria(scenario=scenario, vary=vary, outputs="L").bifurcations if one.kind == "fold"
    )
    assert fold.at * r0_each == approx(1.221045, rel=1e-5)


@long
@pytest.mark.parametrize(
    ("scenario", "year", "expected"),
    [
        ("school", 0, (100.5205, 0.6, 0.2493759, 30.61758)),
        ("school", 1, (42.42146, 0.5152385, 0.1532705, 15.63855)),
        ("school", 10, (1.086154, 0.08068937, 0.001874592, 0.3999459)),
        ("school", 20, (0.9581551, 0.09303742, 0.0001892439, 0.2577098)),
        ("community", 10, (0.7979904, 0.05738459, 0.001402734, 0.2550764)),
        ("consortium + school", 20, (3.134149, 0.2139462, 0.005751763, 1.333978)),
    ],
)
def test_programmes(model, scenario, year, expected):
    found = model.run(scenario=scenario).sel(time=year)
    assert [found[name].item() for name in ("burden", "prevalence", "heavy", "L")] == approx(expected, rel=1e-5)


@long
def test_lanes_and_gradients_agree_with_single_solutions(model):
    values = [0.18, 0.2399, 0.2401, 0.5]
    single = [model.solve(set={"k": k})["psi"] for k in values]
    assert model.run(set={"k": values}, outputs="psi", at=0).psi.values[:, 0] == approx(single, rel=1e-8)
    assert model.sensitivity("psi", 0, wrt="k").gradient.item() == approx((single[2] - single[1]) / 2e-4, rel=1e-5)
