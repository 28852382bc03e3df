"""Gradients and global indices, against closed forms and SALib."""

import csv
import io

import numpy as np
import pytest
from scipy import stats

import schisto
from schisto import ModelError, ModelWarning

ONE_STEP = "time { unit day; step 1; until 1; scheme euler }\nstate unused = 0\n"
ISHIGAMI = schisto.loads(
    ONE_STEP
    + """
    param x1 = 0 in -pi..pi; param x2 = 0 in -pi..pi; param x3 = 0 in -pi..pi
    output y = sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)
    """
)
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL = np.array([[V1, V2, 0], [V1 + V13, V2, V13]]) / (V1 + V2 + V13)
XS = ["x1", "x2", "x3"]

DECAY = """
time { unit day; step 1; until 4; scheme euler }
dim site = lake, canal
param k[site] = [0.7, 1.4] per week
param size = 100
compartments people[site] { I = size }
flow I -> outside rate k
control cull(share = 20%) { at start { move share of I -> outside } }
output total = sum(I)
"""


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_gradients_over_time_of_cells_initial_values_and_arguments():
    wrt = ["k", "I[site=canal]", "cull.share"]
    found = schisto.loads(DECAY).sensitivity("total", every="2 days", scenario="cull", wrt=wrt).sel(time=[2, 4])
    t = np.array([2, 4])
    total = 80 * (0.9**t + 0.8**t)
    expected = {
        "k[site=lake]": (0.7, -80 * t * 0.9 ** (t - 1) / 7),
        "k[site=canal]": (1.4, -80 * t * 0.8 ** (t - 1) / 7),
        "I[site=canal]": (100, 0.8 * 0.8**t),
        "cull.share": (0.2, -total / 0.8),
    }
    for name, (value, slope) in expected.items():
        one = found.sel(parameter=name)
        assert one["value"] == pytest.approx(value)
        np.testing.assert_allclose(one["gradient"], slope, rtol=1e-12)
        np.testing.assert_allclose(one["elasticity"], slope * value / total, rtol=1e-12)


def test_every_set_has_its_gradient_and_new_sets_compile_nothing(compilations):
    model, sizes = schisto.loads(DECAY), np.linspace(1, 200, 100_000)
    model.sensitivity("I[site=lake]", set={"size": sizes[:300]})
    with compilations() as seen:
        found = model.sensitivity("I[site=lake]", set={"size": sizes})
    assert not seen
    assert found["gradient"].dims == ("sample", "parameter")
    np.testing.assert_allclose(found["gradient"].sel(parameter="k[site=lake]"), -sizes * 4 * 0.9**3 / 7, rtol=1e-12)


def test_the_commands_columns(cli, tmp_path):
    (path := tmp_path / "decay.schisto").write_text(DECAY)
    line = f"sensitivity {path} --format csv --of"
    assert list(rows(cli(f"{line} total").out)[0]) == ["parameter", "value", "gradient", "elasticity"]
    several = cli(f"{line} I --at 1 --at 4 --scenario baseline --scenario cull --plot {tmp_path}/lines.png")
    found = rows(several.out)
    assert list(found[0]) == ["scenario", "time", "site", "parameter", "value", "gradient", "elasticity"]
    assert {row["scenario"] for row in found if row["parameter"] == "cull.share"} == {"cull"}
    sobol = cli(f"{line} total --method sobol --wrt size=50..150 --samples 16 --plot {tmp_path}/bars.svg")
    assert ",".join(rows(sobol.out)[0]) == "parameter,first,first_low,first_high,total,total_low,total_high"
    assert "Sobol indices of total at day 4" in sobol.err
    assert (tmp_path / "lines.png").stat().st_size and "Sobol index" in (tmp_path / "bars.svg").read_text()


JUMPY = """
time { unit day; step 1; until 10; scheme euler }
dim age = 0..3
dim site = lake, canal
param home = lake; param oldest = 2; param doses = 2.5; param stages = 2; param begin = 3; param both = 2.2
param key = 1; param level = 0.5; param zero = 0; param overridden = 0.3
param weight[site] = [1, 2]
compartments people[age] { E = 10; I = 0 }
flow E -> I after erlang(4, stages)
flow I -> outside rate zero + overridden + 0.01 * (floor(doses) + both + ceil(both)) where age <= oldest
flow outside -> E[age = 0] flux weight[site = home] * bands(key, 0: 1, 2: 3) * interpolate(level, 0: 1, 1: 2)
at begin { move 10% of I -> outside }
control fix { set overridden = 0.1 }
output total = sum(I)
"""


def test_parameters_that_act_in_jumps_are_named_and_left_out():
    model = schisto.loads(JUMPY)
    found = model.sensitivity("total", scenario="fix")
    kept = {"both", "level", "zero", "overridden", "weight[site=lake]", "weight[site=canal]"}
    assert set(found["parameter"].values) == kept
    assert found["gradient"].sel(parameter="zero") < 0
    assert found["gradient"].sel(parameter="overridden") == 0
    for said in ("home (a label", "oldest, key (acts only through a comp", "doses (acts only through rounding"):
        assert f"No gradient for {said}" in found.attrs["notes"]
    assert [line for line in found.attrs["notes"].splitlines() if "misses" in line] == [
        "The gradient misses any jump due to both (also acts through rounding)."
    ]
    with pytest.raises(ModelError, match="E0932"):
        model.sensitivity("total", wrt="begin")


def test_an_integrator_follows_the_times_that_steps_cannot():
    text = """
    time { unit day; step 0.25; until 1.5; scheme ode }
    param speed = 1; param top = 1; param begin = 0.25
    state x = 0
    change x = if t >= begin then speed else 0
    when x > top { set x = 0 }
    """
    found = schisto.loads(text).sensitivity("x")
    np.testing.assert_allclose(found["gradient"].sel(parameter=["speed", "top", "begin"]), [1.25, -1, -1], rtol=1e-6)
    assert len(found.attrs["notes"].splitlines()) == 1
    stepped = schisto.loads(text).sensitivity("x", scheme="euler")
    assert list(stepped["parameter"].values) == ["speed"]
    assert "threshold" in stepped.attrs["notes"]


def test_a_stochastic_model_has_the_gradient_of_its_deterministic_form():
    model = schisto.loads(DECAY.replace("scheme euler", "scheme euler; stochastic"))
    found = model.sensitivity("total")
    assert found["gradient"].sel(parameter="size") == pytest.approx(0.9**4 + 0.8**4)
    assert "deterministic form" in found.attrs["notes"]
    with pytest.raises(ModelError, match=r"(?s)E1203.*--method sobol"):
        model.sensitivity("total", stochastic=True)


def test_sobol_indices_of_the_ishigami_function():
    found = ISHIGAMI.sensitivity("y", method="sobol", samples=2**15)
    assert list(found["parameter"].values) == XS
    for name, exact in (("first", FIRST), ("total", TOTAL)):
        np.testing.assert_allclose(found[name], exact, atol=2e-3)
        assert np.all((found[f"{name}_low"] < exact) & (exact < found[f"{name}_high"]))
        assert np.all(found[f"{name}_high"] - found[f"{name}_low"] < 0.04)


def test_sobol_indices_of_huffman_agree_with_salib():
    analyze, sample = (pytest.importorskip(f"SALib.{part}.sobol") for part in ("analyze", "sample"))
    ranges = {"F1": (0.003, 0.007), "F14": (0.2, 0.45), "F15": (0.02, 0.08), "treat.coverage": (0.5, 0.9)}
    model, problem = schisto.load("huffman"), {"num_vars": 4, "names": list(ranges), "bounds": list(ranges.values())}
    sets = sample.sample(problem, 4096, calc_second_order=False, seed=1)
    runs = model.run(outputs="infected", at=20, scenario="treatment", set=dict(zip(ranges, sets.T, strict=True)))
    theirs = analyze.analyze(problem, runs["infected"].values.ravel(), calc_second_order=False, seed=1)
    wrt = [f"{name}={low}..{high}" for name, (low, high) in ranges.items()]
    ours = model.sensitivity("infected", method="sobol", scenario="treatment", wrt=wrt, samples=4096)
    ours = ours.sel(parameter=list(ranges))
    for name, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(ours[name], theirs[key], atol=2e-3)
        np.testing.assert_allclose((ours[f"{name}_high"] - ours[f"{name}_low"]) / 2, theirs[f"{key}_conf"], rtol=0.3)
    at_rest = model.sensitivity("infected", method="sobol", wrt=wrt[:2], samples=16)
    assert at_rest["total"].isnull().all()
    assert "does not vary" in at_rest.attrs["notes"]


def test_morris_agrees_with_salib_on_the_same_trajectories():
    morris = pytest.importorskip("SALib.analyze.morris")
    from schisto.runtime import Prior, studies

    prior = Prior("uniform", (np.array(-np.pi), np.array(np.pi)), (np.zeros(()), np.ones(())), (), 1.0)
    design = studies.designs.trajectories({(name, ()): prior for name in XS}, 128, 0)
    x = np.column_stack(list(design(slice(None)).values()))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    theirs = morris.analyze({"num_vars": 3, "names": XS, "bounds": [[-np.pi, np.pi]] * 3}, x, y, num_levels=4, seed=1)
    ours = ISHIGAMI.sensitivity("y", method="morris").sel(parameter=XS)
    for name in ("mu_star", "mu", "sigma"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9)


LINEAR = schisto.loads(
    ONE_STEP
    + """
    dim i = 0..1
    param a[i] = 0 ~ normal(0, 1); param b = 0 per week ~ normal(0, 1)
    output y = 3 * a[i = 0] - a[i = 1] + 14 * b * 1 day
    output bowl = b^2
    """
)
NAMES, SLOPES = ["a[i=0]", "a[i=1]", "b"], np.array([3, -1, 2])


def test_morris_spans_the_middle_of_a_prior():
    found = LINEAR.sensitivity("y", method="morris", samples=10).sel(parameter=NAMES)
    np.testing.assert_array_less(0, found["mu"] / SLOPES)
    step = stats.norm.ppf(0.025 + 0.95 * 2 / 3) - stats.norm.ppf(0.025)
    np.testing.assert_allclose(found["mu"], SLOPES * step * 1.5, rtol=1e-9)


def test_prcc_matches_the_rank_correlations_of_a_normal_distribution():
    joint = np.eye(4)
    joint[3, :3] = joint[:3, 3] = 6 / np.pi * np.arcsin(SLOPES / np.sqrt(14) / 2)
    precision = np.linalg.inv(joint)
    exact = -precision[3, :3] / np.sqrt(precision[3, 3] * np.diag(precision)[:3])
    found = LINEAR.sensitivity("y", method="prcc", samples=50_000).sel(parameter=NAMES)
    np.testing.assert_allclose(found["prcc"], exact, atol=4e-3)
    assert np.all((found["prcc_low"] < found["prcc"]) & (found["prcc"] < found["prcc_high"]) & (found["p"] < 1e-9))
    with pytest.warns(ModelWarning, match="W1209"):
        LINEAR.sensitivity("bowl", method="prcc")


def test_prcc_is_the_correlation_of_the_residuals_of_ranks():
    from schisto.runtime import studies

    random = np.random.default_rng(0)
    x = random.random((40, 3))
    y = np.exp(x @ [1, 0.2, 0]) + random.normal(0, 0.2, 40)
    ranks = stats.rankdata(np.column_stack([x, y]), axis=0)
    others = np.column_stack([np.ones(40), ranks[:, [0, 2]]])
    left = ranks[:, [1, 3]] - others @ np.linalg.lstsq(others, ranks[:, [1, 3]])[0]
    r, found = np.corrcoef(left.T)[0, 1], studies.indices.prcc(y[:, None, None], x)
    assert found["prcc"][0, 1] == pytest.approx(r)
    assert found["p"][0, 1] == pytest.approx(2 * stats.t.sf(abs(r) * np.sqrt(36 / (1 - r**2)), 36))


def test_dgsm_of_the_ishigami_function():
    found = ISHIGAMI.sensitivity("y", method="dgsm", samples=2**14).sel(parameter=XS)
    exact = np.array([(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 49 / 2, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(found["dgsm"], exact, rtol=2e-3)
    np.testing.assert_allclose(found["bound"], 4 * exact / (V1 + V2 + V13), rtol=5e-3)
    assert np.all(found["bound"] > TOTAL)


def test_the_bound_is_sharp_for_every_prior():
    """Each term is the function for which its distribution's Poincare inequality is an equality."""
    text = """
    param u = 1 in 0..2; param n = 0 per week ~ normal(1, 2); param l = 1 ~ lognormal(3, 0.5)
    param g = 1 ~ gamma(3, 0.5); param b = 0.5 ~ beta(2, 3); param cut = 1 in 0..2 ~ normal(1, 1000)
    param count = 1 ~ poisson(1); param jumpy = 0 in 0..1
    output y = cos(pi * u / 2) + n * 1 week + log(l) + g + 4 * b + cos(pi * cut / 2) + count + jumpy + (jumpy > 2)
    """
    variances = {"u": 0.5, "n": 4, "l": 0.25, "g": 0.75, "b": 0.64, "cut": 0.5}
    found = schisto.loads(ONE_STEP + text).sensitivity("y", method="dgsm", samples=2**14)
    exact = np.array(list(variances.values())) / (sum(variances.values()) + 1 + 1 / 12)
    np.testing.assert_allclose(found["bound"].sel(parameter=list(variances)), exact, rtol=5e-3)
    assert found["bound"].sel(parameter=["count", "jumpy"]).isnull().all()
    assert "no bound" in found.attrs["notes"]


def test_chance_is_an_input_of_its_own():
    """Arrivals are Poisson, with a mean of 0..12: the mean's variance is 12, and that of chance is 6."""
    text = """
    time { unit day; step 1; until 1; scheme hazard; stochastic }
    param inflow = 1 in 0..12; param idle = 0 in 0..1
    compartments people { I = 0 }
    flow outside -> I flux inflow
    """
    model = schisto.loads(text)
    for runs, share in ((None, 12 / 18), (6, 12 / 13)):
        found = model.sensitivity("I", method="sobol", samples=2**13, runs=runs)
        assert found["first_low"][0] < share < found["first_high"][0] < share + 0.06
        assert found["total"].sel(parameter="idle") == 0
    assert "Chance" in found.attrs["notes"]


def test_failed_runs_are_counted_or_refused():
    model = schisto.loads(ONE_STEP + "param a = 1; param b = 1 in 0..1\noutput y = sqrt(a) + b")
    with pytest.warns(ModelWarning, match="runs failed"):
        found = model.sensitivity("y", method="sobol", wrt=["a=-0.05..1", "b"])
    assert "biases" in found.attrs["notes"]
    np.testing.assert_allclose(found["first"], [0.6, 0.4], atol=0.03)
    with pytest.raises(ModelError, match="E1206"), pytest.warns(ModelWarning):
        model.sensitivity("y", method="sobol", wrt=["a=-3..1", "b"])
    for wrt, text in ((["a"], ""), (None, "param a = 1\noutput y = a")):
        with pytest.raises(ModelError, match="E0925"):
            (schisto.loads(ONE_STEP + text) if text else model).sensitivity("y", method="morris", wrt=wrt)


def test_a_number_of_stages_is_drawn_whole():
    text = """
    time { unit day; step 1; until 1; scheme euler }
    param stages = 1 in 1..2; param start = 8 in 8..8.001
    compartments people { E = start; I = 0 }
    flow E -> I after erlang(4, stages)
    """
    found = schisto.loads(text).sensitivity("I", method="sobol", samples=256)
    assert found["total"].sel(parameter="stages") == pytest.approx(1, abs=0.02)


def test_r0_and_a_value_at_rest():
    text = """
    time { unit day; until 1; scheme ode }
    param beta = 0.3 in 0.2..0.4; param gamma = 0.1 in 0.05..0.15
    compartments people { S = 990; I = 10 }
    flow S -> I rate beta * I / people
    flow I -> S rate gamma
    infected I
    """
    model, names = schisto.loads(text), ["beta", "gamma"]
    np.testing.assert_allclose(model.sensitivity("r0")["elasticity"].sel(parameter=names), [1, -1])
    at_rest = model.sensitivity("I", at="rest").sel(parameter=names)
    np.testing.assert_allclose(at_rest["gradient"], [1000 * 0.1 / 0.3**2, -1000 / 0.3])
    found = model.sensitivity("r0", method="dgsm", samples=32).sel(parameter="beta")
    assert found["dgsm"] == pytest.approx(1 / (0.05 * 0.15), rel=0.03)


def test_a_gradient_that_overflows_in_a_finite_run_is_a_warning():
    m = schisto.loads("time { unit day; step 1; until 1020; scheme euler }; param k = 1; state x = 1; change x = k * x")
    with pytest.warns(schisto.ModelWarning, match="W1207.*gradient for `?k`? is not a number, or is infinite"):
        found = m.sensitivity("x")
    assert (found.output.item(), found.gradient.item()) == (2.0**1020, np.inf)
