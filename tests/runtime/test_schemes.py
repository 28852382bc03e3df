"""The schemes against each other, and against known solutions."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import schisto

# The steps here are long on purpose, so they change the means of dwell times.
pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning", "ignore:.*W1030")


def model(body, scheme="euler", time="step 1; until 10"):
    return schisto.loads(f"time {{ unit day; scheme {scheme}; {time} }}\n{body}")


SEIR = """
    compartments people { S = 990; E = 0; I = 10; R = 0 }
    flow S -> E rate 0.6 * I / people; flow E -> I after erlang(3, 2); flow I -> R rate 0.2; flow I -> S rate 0.05"""
LINEAR = """
    dim site = lake, canal; dim to like site
    compartments hosts[site] { A = [30, 5]; B = 0 }
    param travel[site, to] = [[0, 0.2], [0.1, 0]]
    flow outside -> A[site = lake] flux 2
    flow onset: A -> B rate 0.3; flow B -> outside rate 0.1; flow A -> A[site = to] rate travel
    output A, B; output onsets = sum(cumulative(onset)); output time_ill = sum(integral(B))"""
ROBERTSON = """
    compartments all { A = 1; B = 0; C = 0 }
    param k = 0.04
    flow A -> B rate k; flow 2 B -> B + C flux 3e7 * B^2; flow B + C -> A + C flux 1e4 * B * C"""


@pytest.mark.parametrize("scheme", ["euler", "hazard"])
def test_steps_converge_to_ode_at_first_order(scheme):
    m = model(SEIR, "ode")
    exact = m.run(at=20).I[0]
    errors = [float(abs(m.run(at=20, scheme=scheme, step=step).I[0] - exact)) for step in (0.02, 0.01, 0.005)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == approx([1, 1], abs=0.02)


def test_ode_matches_the_matrix_exponential():
    rates = np.zeros((5, 5))
    rates[:2, :2], rates[2:4, :2], rates[2:4, 2:4] = [[-0.5, 0.1], [0.2, -0.4]], 0.3 * np.eye(2), -0.1 * np.eye(2)
    rates[0, 4] = 2
    found = model(LINEAR, "ode").run(at=7)
    assert [*found.A[0].values, *found.B[0].values, 1] == approx(linalg.expm(7 * rates) @ [30, 5, 0, 0, 1], rel=1e-7)


@pytest.mark.parametrize("scheme", [pytest.param("euler", marks=pytest.mark.long), "hazard", "ode"])
def test_means_of_stochastic_runs_of_a_linear_model(scheme):
    m, runs = model(LINEAR, scheme), 4000
    found, expected = m.run(at=[2, 7], stochastic=True, runs=runs), m.run(at=[2, 7])
    for name in found:
        assert np.all(abs(found[name].mean("run") - expected[name]) < 4 * found[name].std("run") / runs**0.5), name
    assert not np.any(found.A % 1)
    few = m.run(at=[2, 7], stochastic=True, runs=5)
    np.testing.assert_array_equal(few.A, found.A[:5])
    assert not np.array_equal(m.run(at=[2, 7], stochastic=True, runs=5, seed=1).A, few.A)


def test_one_run_has_the_numbers_of_the_first_of_many():
    m = model(
        "compartments p { I = 1000 }; flow I -> outside rate 0.1; output noise = normal(0, 1); output I", "hazard"
    )
    one, many = m.run(stochastic=True, seed=7), m.run(stochastic=True, seed=7, runs=200)
    np.testing.assert_array_equal(one.I, many.I[0])
    np.testing.assert_array_equal(one.noise, many.noise[0])


def test_exact_simulation_has_the_exact_law():
    m = model("compartments p { A = 12 }; flow A -> outside rate 0.2", "ode", "stochastic; until 3")
    counts = np.bincount(m.run(runs=20_000, at=3).A.values.ravel().astype(int), minlength=13)
    expected = 20_000 * stats.binom.pmf(np.arange(13), 12, math.exp(-0.6))
    assert stats.chisquare([counts[:3].sum(), *counts[3:]], [expected[:3].sum(), *expected[3:]]).pvalue > 1e-3


def test_when_fires_at_the_very_jump():
    m = model(
        "compartments p { A = 0 }; state seen = 0; flow outside -> A flux 5; when A >= 7 { set seen = A }",
        "ode",
        "stochastic; until 20",
    )
    assert np.all(m.run(runs=64, at=20).seen == 7)


def test_robertson():
    def slope(t, y):
        a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return c - a, a - b - c, b

    times = [0.4, 40, 4e5, 1e11]
    exact = solve_ivp(slope, (0, 1e11), [1, 0, 0], "Radau", times, rtol=1e-11, atol=1e-20).y
    found = model(ROBERTSON, "ode").run(at=times, atol=1e-18)
    np.testing.assert_allclose(found.to_dataarray(), exact, rtol=1e-5)


def test_stiff_gradient_and_a_batch_that_is_partly_stiff():
    m = model("param k = 1; state x = 0; change x = k * (cos(t) - x)", "ode")

    def exact(k):
        return k * (k * np.cos(10) + np.sin(10) - k * np.exp(-10 * k)) / (k * k + 1)

    rates = np.array([1, 2, 3, 1e6])
    assert m.run(set={"k": rates}, at=10).x.values.ravel() == approx(exact(rates), rel=1e-6)
    assert float(m.sensitivity("x", set={"k": 2000}).gradient[0]) == approx(exact(2000 + 1e-20j).imag / 1e-20, rel=1e-4)


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize(("name", "order", "steps"), [("rosenbrock", 4, 160), ("tsitouras", 5, 40)])
def test_order_of_the_integrators(name, order, steps, size, x64):
    import jax
    import jax.numpy as jnp

    from schisto.compiler.steppers import integrators

    def slope(t, y):
        return y * jnp.cos(t)[None]

    step = jax.jit(lambda t, y, h: getattr(integrators, name)(slope, t, y, slope(t, y), h).y)
    errors = []
    for count in (steps, 2 * steps):
        y = np.ones((size, 1))
        for t in np.arange(count) * 2 / count:
            y = step(np.array([t]), y, np.array([2 / count]))
        errors.append(abs(float(y[-1, 0]) - math.exp(math.sin(2))))
    # Tsitouras made the leading error so small that the next still shows, and it looks better than its order.
    assert order - 0.2 < math.log2(errors[0] / errors[1]) < order + 1


def test_delay_equation_by_the_method_of_steps():
    m = model("param lag = 1; state x = 1; change x = -delay(x, lag)", "ode", "step 0.002; until 3")
    assert m.run().x.values == approx([1, 0, -1 / 2, -1 / 6], abs=1e-6)
    # The history is a broken line, whose slope is right to the order of one step.
    assert float(m.sensitivity("x", at=2, set={"lag": 0.9}).gradient[0]) == approx(-1.1 + 0.2**2, abs=2e-4)


def test_delay_and_window_with_steps():
    m = model("""
        state x = 5; next x = x + 1
        output whole = delay(x, 2); output part = delay(x, 0.25); output from_zero = delay(x, 1.5, 0)
        output sum3 = window(x, 3, 0); output sum_part = window(x, 1.5)""").run(until=30)
    x = 5.0 + np.arange(31)
    assert m.whole.values == approx(np.maximum(x - 2, 5))
    assert m.part.values == approx(np.maximum(x - 0.25, 5))
    assert m.from_zero.values == approx([0, 2.5, *(x[2:] - 1.5)])
    assert m.sum3.values == approx([x[max(0, k - 3) : k].sum() for k in range(31)])
    assert m.sum_part.values == approx(np.maximum(x - 1, 5) + np.maximum(x - 2, 5) / 2)


def test_window_under_ode_is_the_integral():
    found = model("state x = 0; change x = 1; output w = window(x, 2.5)", "ode").run(at=[0.3, 2, 7.4, 20])
    assert found.w.values == approx([0.045, 2, 2.5 * 6.15, 2.5 * 18.75])


def test_a_batch_may_vary_shapes():
    m = model("""
        param wait = 2; param lag = 1
        compartments p { E = 1; I = 0 }; flow E -> I after wait
        output late = delay(t, lag, -1); output I""")
    found = m.run(set={"wait": [3, 1, 3], "lag": [1, 12, 0.5]}, until=14)
    assert found.I.sum("time").values.tolist() == [12, 14, 12]
    assert found.late.sel(time=14).values == approx([13, 2, 13.5])


@pytest.mark.parametrize(("scheme", "survival"), [("euler", 0.9), ("hazard", math.exp(-0.1)), ("ode", math.exp(-0.1))])
def test_fixed_dwell_time_with_other_exits_and_a_change_of_stratum(scheme, survival):
    m = model(
        """
        dim age = 0..1
        compartments p[age] { E = [100, 0]; I = 0 }
        flow onset: E -> I after 3; flow E -> outside rate 0.1
        at 1 { move 100% of E -> E[age = age + 1] where age == 0 }
        at 4 { add 10 to E[age = 0] }
        output new = incidence(onset)""",
        scheme,
    )
    expected = np.zeros((11, 2))
    expected[3, 1], expected[7, 0] = 100 * survival**3, 10 * survival**3
    np.testing.assert_allclose(m.run().new, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_constant_inflow_fills_a_dwell_time_exactly(scheme):
    m = model("compartments p { E = 0; I = 0 }; flow outside -> E flux 2; flow E -> I after 3", scheme)
    assert m.run().E.values == approx(2 * np.minimum(np.arange(11), 3))


def test_erlang_dwell_time_has_the_gamma_law():
    m = model("param n = 4; compartments p { E = 1; I = 0 }; flow E -> I after erlang(6, n)", "ode")
    for stages in (1, 4):
        assert m.run(set={"n": stages}).I.values == approx(
            stats.gamma.cdf(np.arange(11), stages, scale=6 / stages), abs=1e-7
        )


def test_phases_read_the_result_of_the_one_before():
    found = model("""
        compartments p { A = 100; B = 0 }; state seen = 0; state last = 0
        flow A -> B rate 0.5; next last = B
        then { flow death: B -> outside rate 0.1; set seen = B }
        output dead = cumulative(death); output B, seen, last""").run(at=1)
    assert [float(found[name][0]) for name in ("B", "seen", "last", "dead")] == approx([45, 50, 0, 5])


def test_next_under_ode_reads_the_start_of_its_step():
    found = model("state x = 0; state y = 0; change x = 1; next y = x", "ode").run(at=[0.5, 1, 2, 2.5, 3])
    assert found.y.values == approx([0, 0, 1, 1, 2])


def test_timed_controls_and_their_costs():
    m = model("""
        param a = 1; param b = 2 * a; state x = 0; change x = b
        compartments p { I = 1000 }; flow cure: I -> outside flux 10 * a
        control up(by = 3) { scale a by by; cost 10..30 once; cost 2 per day; cost 1 each extra(cure)
                             every 2 { cost 100 } }
        control fix { set a = 5 }
        scenario s = up from 1 until 4 + up(by = 2) from 3 + fix from 8""")
    found = m.run(scenario="s", outputs=["x", "cost_low", "cost", "cost_high"])
    a = np.array([1, 3, 3, 6, 2, 2, 2, 2, 10, 10])
    assert np.diff(found.x) == approx(2 * a)
    uses = np.array([0, 1, 1, 2, 1, 1, 1, 1, 1, 1])
    paid = 2 * 20 + 2 * uses.sum() + (uses * 10 * (a - 1)).sum() + 100 * (2 + 4)
    assert [float(found[name][-1]) for name in ("cost_low", "cost", "cost_high")] == approx(
        [paid - 20, paid, paid + 20]
    )


def test_draws_are_shared_by_readers_and_as_frequent_as_the_language_says():
    m = model(
        """
        dim k = 1..3
        param once[k] = normal(0, 1); let each = uniform(0, 1)
        state a = 0; state b = 0; state c = 0
        next a = each; then { set b = each }; every 1 { set c = normal(5, 2) }
        output a, b, c, once""",
        time="step 1; until 400; stochastic",
    )
    found = m.run(runs=8).isel(time=slice(1, None))
    np.testing.assert_array_equal(found.a, found.b)
    assert stats.kstest(found.a.values.ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(found.c.values.ravel(), stats.norm(5, 2).cdf).pvalue > 1e-3
    assert len(np.unique(found.once)) == 8 * 3


def test_time_is_exact():
    m = model(
        "state hits = 0; next hits = hits + (mod(t, 0.3) == 0) + 1000 * (floor(t * 100) == 29)",
        time="step 0.01; until 30",
    )
    assert float(m.run().hits[-1]) == 1100
    assert m.run().time.values[29] == 0.29


def test_root_and_its_gradient():
    found = model("param y = 8; state x = 0; output r = root(m in 0..1e6: m^3 == y)").sensitivity("r", at=0)
    assert (float(found.output), float(found.gradient[0])) == approx((2, 1 / 12), rel=1e-13)


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_fixed_dwell_times_in_different_phases_each_last_as_long_as_written(scheme):
    m = model("compartments p { A = 1; B = 0; C = 0 }; flow A -> B after 2; then { flow B -> C after 3 }", scheme)
    assert m.run().B.values.tolist() == [0, 0, 1, 1, 1, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("stay", ["2", "erlang(2, 1)", "erlang(2, 3)"])
def test_targets_along_a_further_dimension_share_a_dwell_time(stay):
    body = "dim k = 1..3; compartments p {{ A = 1 }}; compartments q[k] {{ B = 0 }}; flow A -> {} after " + stay
    shared, single = (
        model(body.format(to) + where, "hazard").run(at=3) for to, where in (("B", " where k > 1"), ("B[k = 1]", ""))
    )
    assert shared.B.values.ravel() == approx(float(single.B.sum()) * np.array([0, 0.5, 0.5]))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("change x = if (t - 4) * (6 - t) > 0 then 1 else 0", 2),
        ("state y = 0; change y = 1 - t; when y > 0.4999 { set x = t }", 1 - 0.0002**0.5),
    ],
)
def test_crossing_that_returns_within_a_step_is_found(body, expected):
    assert float(model(f"state x = 0; {body}", "ode").run(at=10).x[0]) == approx(expected, rel=1e-7)


def test_report_under_ode_shows_the_draw_of_its_step():
    m = model("let z = normal(0, 1); state x = 0; change x = z; output x, z", "ode", "step 0.1; from 1986; until 1989")
    found = m.run(stochastic=True, every=0.1)
    assert np.diff(found.x) == approx(0.1 * found.z.values[:-1], abs=1e-9)


def test_events_keep_time_across_zero():
    m = model("state n = 0; every 0.1 { set n = n + 1 }", time="step 0.1; from -100; until 5")
    assert np.all(np.diff(m.run().n) == 1)


def test_float_times_mean_the_fractions_that_they_stand_for():
    m = schisto.loads(
        "time { unit year; year 52 weeks; step 1 week; until 1; scheme euler }\nstate n = 0; next n = n + 1"
    )
    assert m.run(at=np.arange(52) / 52).n.values.tolist() == list(range(52))
