"""Faults that users of other tools have met, each with its right answer."""

import math
import warnings

import numpy as np
import pytest
from pytest import approx

import schisto
from schisto import ModelError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")


def model(body, scheme="euler", time="step 1; until 10"):
    return schisto.loads(f"time {{ unit day; scheme {scheme}; {time} }}\n{body}")


def gradient(m, of, **options):
    found = m.sensitivity(of, **options)
    return {name: float(found.gradient.sel(parameter=name)) for name in found.parameter.values}


@pytest.mark.parametrize("scheme", ["euler", "hazard", "ode"])
def test_gradient_at_zero_is_zero(scheme):
    m = model("compartments p { S = 9; I = 0 }; param k = 1; param n = 2; flow S -> I rate k * I^n", scheme)
    assert gradient(m, "I") == {"k": 0, "n": 0}


def test_flux_out_of_an_empty_compartment_keeps_its_slope():
    m = model("compartments p { I = 0 }; param g = 0.3; let loss = g * I; flow I -> outside flux loss + I^2", "hazard")
    assert gradient(m, "I", wrt="I", at=1) == approx({"I": math.exp(-0.3)}, rel=1e-13)


def test_branch_not_taken_harms_no_gradient():
    m = model("""
        param a = 3; param b = 2; param c = 0; param d = 1
        state x = 0
        let wild = log(c * x) * a + sqrt(-a) * exp(b / c)
        next x = if c > 0 then wild * d else x + a * b""")
    assert gradient(m, "x") == {"a": 20, "b": 30, "c": 0, "d": 0}


@pytest.mark.parametrize("scheme", ["euler", "hazard", "ode"])
def test_empty_stratum_stays_empty_and_harms_no_other(scheme):
    body = """
        dim site = {}
        param size[site] = {}; param beta = 0.3
        compartments people[site] {{ S = 0.9 * size; I = 0.1 * size }}
        flow S -> I rate beta * I / people
        flow I -> S flux 0.1 * I^2 / size
        output all = sum(I); output I"""
    both, alone = model(body.format("a, b", "[100, 0]"), scheme), model(body.format("a", "[100]"), scheme)
    assert np.all(both.run().I.sel(site="b") == 0)
    np.testing.assert_allclose(both.run()["all"], alone.run()["all"], rtol=1e-7)
    assert gradient(both, "all", wrt="beta") == approx(gradient(alone, "all", wrt="beta"), rel=1e-6)


def test_zero_over_zero_is_zero_even_where_it_cancels():
    m = model(
        "state x = 0; output same = x / x; output more = 2 * x * x / (x * x); output any = x / (x + x^2)^q; param q = 2"
    )
    assert m.run(at=0).to_dataarray().values.ravel().tolist() == [0, 0, 0]


def test_gradient_through_an_initial_value():
    m = model("param i0 = 5; compartments p { I = i0 }; flow I -> outside rate 0.1", "ode")
    assert gradient(m, "I", wrt=["i0", "I"]) == approx({"i0": math.exp(-1), "I": math.exp(-1)}, rel=1e-7)


def test_gradient_follows_the_time_of_a_crossing():
    m = model("param k = 1; state x = 0; change x = k; when x > 1 { set x = 0 }", "ode")
    found = m.sensitivity("x", at=1.5)
    assert (float(found.output), float(found.gradient[0])) == approx((0.5, 1.5), rel=1e-9)


def test_gradient_follows_times_that_fall_on_reports_and_on_each_other():
    m = model(
        """
        param a = 2; param b = 3; param c = 4; param level = 2.5
        state x = 0; state on = 0; state y = 0
        change y = 1
        change x = on + (if t > b then 10 else 0) + push + (if y > level then 1000 else 0)
        param push = 0
        at 2 { add 1 to x }
        at a { set on = 1 }
        control shove { set push = 100 }
        scenario late = shove from c""",
        "ode",
    )
    found = m.sensitivity("x", at=[2, 3, 4, 5], scenario="late", wrt=["a", "b", "c", "level"]).sel(time=5)
    assert float(found.output) == approx(1 + 3 + 20 + 100 + 2500)
    assert found.gradient.sel(parameter=["a", "b", "c", "level"]).values == approx([-1, -10, -100, -1000])


def test_gradient_of_a_model_at_rest_is_resolved():
    m = model("param a = 3; state x = 1; change x = a - 3 * x", "ode", "until 100")
    found = m.sensitivity("x", at=[0.5, 100])
    assert found.gradient.values.ravel() == approx([(1 - math.exp(-1.5)) / 3, 1 / 3], rel=1e-6)


def test_gradient_that_jax_lacks():
    found = model("param k = 1; state x = 0; output p = cdf(negbinomial(2, k), 0)").sensitivity("p", at=0)
    assert (float(found.output), float(found.gradient[0])) == approx((1 / 3, (2 / 3 - math.log(3)) / 3), rel=1e-9)


def test_names_that_sympy_or_python_owns():
    m = model("""
        compartments N { S = 90; E = 0; I = 10 }
        param beta = 0.5; param gamma = 0.1; param zeta = 1; param pi = 2; param oo = 3; param None = 4
        let lambda = beta * I / N
        flow S -> E rate lambda; flow I -> S rate gamma * zeta * pi * oo / None""")
    assert m.run(at=1).to_dataarray().values.ravel() == approx([87, 4.5, 8.5])


@pytest.mark.parametrize(
    "flux",
    [
        "if t >= 50 and t < 50.01 then 100 else 0",
        "100 * (t in 50..50.01)",
        "bands(t, 0: 0, 50: 100, 50.01: 0)",
        "if mod(t, 40) < 0.002 then 100 * 5 / 3 else 0",
        "interpolate(t, 50: 0, 50.01: 100, 50.02: 0)",
        "100 * max(0, 1 - abs(t - 50.5) / 0.01)",
        "exp(-((t - 50.5) / 0.01)^2) / (0.01 * sqrt(pi))",
        "if sin(t * pi / 101) > cos(0.005 * pi / 101) then 100 else 0",
    ],
)
def test_pulse_is_not_stepped_over(flux):
    m = model(f"compartments p {{ A = 0 }}; flow outside -> A flux {flux}", "ode", "until 100; report at 100")
    assert float(m.run().A[0]) == approx(1, rel=1e-5 if "sin" in flux else 1e-7)


@pytest.mark.parametrize("step", ["1 day", "1 week", "0.1 year", "2.5 years"])
@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_events_are_neither_lost_nor_doubled(step, scheme):
    m = model("state n = 0; every 1 year until 10 years { set n = n + 1 }", scheme, "step 1; until 15 years")
    with warnings.catch_warnings(action="ignore"):
        assert float(m.run(step=step, at="15 years").n[0]) == 10


def test_event_off_the_grid_warns_and_fires_at_the_next_step():
    with pytest.warns(ModelWarning, match="between steps"):
        assert model("state n = 0; at 1.5 { set n = t }").run().n.values[:4].tolist() == [0, 0, 0, 2]


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_events_fire_after_the_report_in_the_order_written(scheme):
    m = model(
        """
        compartments p { S = 0; I = 100 }; state a = 1; state b = 2
        at start { move 50% of I -> S }
        at 1 { set a = b; set b = a }
        at 2 { set a = a + 1 }
        when t >= 2 { set a = a * 10 }
        at 2 { set a = a + 5 }""",
        scheme,
    )
    found = m.run(until=3)
    assert found.I.values.tolist() == [100, 50, 50, 50]
    assert (found.a.values.tolist(), found.b.values.tolist()) == ([1, 1, 2, 35], [2, 2, 1, 1])


def test_competing_exits():
    m = model("compartments p { S = 1; A = 0; B = 0 }; flow S -> A rate 5; flow S -> B rate 5", "hazard")
    assert m.run(at=1, outputs=["A", "B"]).to_dataarray().values.ravel() == approx(
        [(1 - math.exp(-10)) / 2] * 2, rel=1e-14
    )


def test_rate_mistaken_for_a_probability():
    with pytest.warns(ModelWarning, match=r"(?s)`cure`.*hazard"):
        model("compartments p { I = 1; S = 0 }; flow cure: I -> S rate 2")
    m = model("param r = 0.1; compartments p { I = 1; S = 0 }; flow cure: I -> S rate r")
    with pytest.warns(ModelWarning, match=r"(?s)`I` is negative \(-1\) at t = 1.*`cure`.*hazard"):
        m.run(set={"r": 2})


def test_rate_is_not_frozen_between_exact_events():
    m = model("compartments p { A = 0 }; flow outside -> A flux 2 * t", "ode", "until 3; stochastic")
    coarse, fine = (m.run(runs=4000, every=every).A.sel(time=3).values for every in (3, 0.1))
    np.testing.assert_array_equal(coarse, fine)
    assert abs(coarse.mean() - 9) < 4 * 3 / 4000**0.5
    assert coarse.var() == approx(9, rel=0.1)


@pytest.mark.parametrize("scheme", ["hazard", "ode"])
def test_idle_control_shifts_no_random_number(scheme):
    m = model(
        """
        compartments p { S = 90; I = 10 }
        flow S -> I rate 0.3 * I / p
        control treat(coverage = 0) { every 2 { move coverage of I -> S } }""",
        scheme,
    )
    found = m.run(scenario=["baseline", "treat"], stochastic=True, runs=20, seed=3).I
    np.testing.assert_array_equal(found[0], found[1])
    assert found[0, :, -1].std() > 1


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_fractional_count_is_rounded(scheme):
    m = model("compartments p { I = 0.3 }; flow I -> outside rate 1", scheme)
    with pytest.warns(ModelWarning, match="rounds to 0"):
        assert np.all(m.run(stochastic=True).I == 0)


def test_size_that_follows_a_draw_is_not_said_to_be_rounded():
    m = model("compartments p { S = 7 - I; I = binomial(7, 0.1) }", time="step 1; until 1; stochastic")
    assert np.all(m.run(outputs="p").p == 7)


def test_units_of_a_parameter_hold_wherever_its_value_comes_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_text("site,rate\nlake,2\n")
    (tmp_path / "params.csv").write_text("name,value\nk,3\n")
    m = schisto.loads("""
        time { unit year; step 1; until 1; scheme euler }
        param k = table("rates.csv", "rate", site = lake) per day
        dim site = lake
        state x = 0; change x = k
        control fixed { set k = 7 per day }
        scenario later = fixed from 1""")
    assert float(m.run().x[-1]) == approx(2 * 365)
    assert float(m.run(params="params.csv").x[-1]) == approx(3 * 365)
    assert float(m.run(params="params.csv", set={"k": 4}).x[-1]) == approx(4 * 365)
    assert float(m.run(set={"k": "7 per week"}).x[-1]) == approx(365)
    assert float(m.sensitivity("x").gradient[0]) == approx(365)
    # A control wins over a parameter file, while it is active.
    found = m.run(params="params.csv", scenario="later", until=2, outputs=["x", "k"])
    assert found.x.values == approx([0, 3 * 365, 10 * 365])
    assert found.k.values == approx([3, 3, 7])


def test_typo_is_no_parameter():
    with pytest.raises(ModelError, match="did you mean `gamma`"):
        model("param gamma = 1; state x = gama")
    with pytest.raises(ModelError, match="did you mean `gamma`"):
        model("param gamma = 1; state x = gamma").run(set={"gama": 2})


@pytest.mark.parametrize("scheme", ["hazard", "ode"])
def test_new_numbers_compile_nothing(scheme, compilations):
    text = """
        param a = 0.31; param b = 0; compartments p { S = 100 - I; I = 10 }
        flow S -> I rate a * I / p + b
        control c(share = 10%, gap = 2) { every gap { move share of I -> S; cost 3 } }"""
    m = model(text, scheme)
    with compilations() as seen:
        first = m.run(scenario="c")
        m.run(scenario="c", set={"a": [0.1, 0.2]})
    assert len(seen) == 2
    with compilations() as seen:
        changed = m.run(scenario="c", set={"b": 0.1, "c.gap": 3, "c.share": 0.5, "I": 20}, rtol=1e-5, atol=1e-3, seed=4)
        m.run(scenario="c", set={"a": np.linspace(0, 1, 1000)})
        edited = model(text.replace("0.31", "1").replace("100", "250").replace("cost 3", "cost 7"), scheme).run(
            scenario="c"
        )
    assert seen == []
    assert len({float(found.I[-1]) for found in (first, changed, edited)}) == 3


def test_float64_without_touching_the_callers_settings():
    import jax.numpy as jnp

    m = model("compartments snails { S = 5_087_873 }; at start { add 0.1 to S }")
    assert float(m.run(at=1).S[0]) == 5_087_873.1
    assert jnp.zeros(1).dtype == np.float32
    with pytest.raises(ModelError, match="jax_enable_x64"):
        m.function("S")


def test_a_parameter_called_cost_keeps_its_value_in_a_model_with_costs():
    m = model("param cost = 3\ncompartments p { S = 40 }\nflow S -> outside flux cost\nevery 1 { cost 100..200 }")
    end = m.run(at=2).squeeze()
    assert (end.S, end.cost_low, end.cost_high) == (34, 200, 400)


def test_printed_equations_name_an_accumulator_and_define_an_idle_cost():
    body = "compartments p { S = 1 }; flow f: S -> S rate 1\noutput lost = cumulative(f)\ncontrol c { cost 1 once }"
    lines = [" ".join(line.split()) for line in model(body, "ode").equations().splitlines()]
    assert {"dlost/dt = f", "cost_low = 0", "cost_high = 0"} <= set(lines)
    assert "lost = lost" not in lines


def test_remainder_is_never_negative_at_the_edge_of_rounding():
    edge = 2190 * (1 - 1e-13)
    tops = edge + np.arange(-20, 21) * np.spacing(edge)
    found = model("param a = 1; state x = 0; output r = mod(a, 365)", "ode").run(set={"a": tops}, at=0).r.values
    assert found.min() == 0
    assert found.max() < 365


def test_weekly_steps_that_miss_the_year_get_the_mend():
    text = "time { unit year; step 1 week; until 2; scheme euler }; state x = 0; every 1 year { add 1 to x }"
    with pytest.warns(schisto.ModelWarning, match="`year 52 weeks`"):
        schisto.loads(text).run()
