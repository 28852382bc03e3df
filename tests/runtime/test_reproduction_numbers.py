"""`rt` and `r0` as outputs, and `given r0`, against closed forms and NumPy's eigenvalues."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import schisto

long = pytest.mark.long
SIR = """
time { unit day; step 1; until 60; scheme ode }
param beta = 0.3; param gamma = 0.1
compartments people { S = 990; I = 10; R = 0 }
flow S -> I rate beta * I / people
flow I -> R rate gamma
infected I
"""
CALIBRATED = SIR.replace("beta = 0.3", "beta = ?") + "param target = 2.5\ngiven r0 = target\n"
CONTACTS = np.array([[9, 6, 1], [2, 8, 1], [1, 3, 2]])
AGES = """
time { unit day; until 100; scheme ode }
dim age = 0..2; dim other like age
param contacts[age, other] = [[9, 6, 1], [2, 8, 1], [1, 3, 2]]
param q = 0.04; param mu = 0.001; param uptake = 0.002
param size[age] = [200, 600, 200]
compartments people[age] { S = size - I; V = 0; E = 0; I = 1; R = 0 }
flow S -> E rate q * sum(contacts * (I / people)[age = other], other)
flow E -> I after erlang(3, 2)
flow I -> R rate 0.2
flow S -> V rate uptake
flow people -> outside rate mu
flow outside -> S flux mu * people
infected E, I
"""
VACCINE = """
time { unit year; until 10; scheme ode }
compartments people { S = 990; I = 10; V = 0 }
param beta = 3; param uptake = 0
flow S -> I rate beta * I / people
flow I -> S rate 1
flow S -> V rate uptake
flow V -> S rate 0.1
infected I
control vaccinate(speed = 0.1 in 0..1) { set uptake = speed; cost 100 * speed per year }
scenario vaccines = vaccinate
"""


def by_age(q, susceptible, mu=0.001):
    """Rt of AGES, from the susceptible share of each age."""
    lasting = (2 / 3 / (2 / 3 + mu)) ** 2 / (0.2 + mu)
    return q * lasting * np.abs(np.linalg.eigvals(np.reshape(susceptible, (-1, 1)) * CONTACTS)).max()


def test_rt_of_sir_is_1_at_the_peak_and_follows_the_controls():
    text = SIR + "control cut { scale beta by 0.5 }\nscenario late = cut from 30 until 40\noutput S, I, rt"
    model, peak = schisto.loads(text), brentq(lambda t: susceptible_at(t) - 1000 / 3, 1, 60, xtol=1e-12)
    found = model.run(scenario="late", at=[0, peak, 35, 45])
    assert found.rt.values == approx(np.array([3, 3, 1.5, 3]) * found.S.values / 1000, rel=1e-12)
    assert found.rt.values[1] == approx(1, rel=1e-6)


def susceptible_at(time):
    """The susceptible of SIR at a time, by SciPy."""

    def change(_, y):
        return [-3e-4 * y[0] * y[1], 3e-4 * y[0] * y[1] - 0.1 * y[1]]

    return solve_ivp(change, (0, time), [990, 10], rtol=1e-10, atol=1e-10).y[0, -1]


def test_rt_with_strata_and_stages_in_a_batch():
    found = schisto.loads(AGES).run(set={"q": [0.02, 0.04]}, outputs=["rt", "S", "people"], at=[0, 50, 100])
    shares = (found.S / found.people).values
    assert found.rt.values == approx(
        np.array([[by_age(q, s) for s in one] for q, one in zip((0.02, 0.04), shares, strict=True)]), rel=1e-10
    )


@pytest.mark.parametrize("scheme", ["hazard", pytest.param("euler", marks=long), pytest.param("ode", marks=long)])
def test_rt_of_stochastic_runs_is_that_of_the_expected_step(scheme):
    found = schisto.loads(SIR).run(set={"I": 1}, scheme=scheme, stochastic=True, runs=20, outputs=["rt", "S", "I"])
    s, i = found.S.values / 991, found.I.values / 991
    assert (i == 0).any() and (i > 0.1).any()
    escape = -np.expm1(-0.3 * i - 1e-300) / (0.3 * i + 1e-300)
    expected = 0.3 * s * escape / -np.expm1(-0.1) if scheme == "hazard" else 3 * s
    assert found.rt.values == approx(expected, rel=1e-10)


def sis(incidence, recovery="flow I -> S rate 0.1", time="scheme ode"):
    return f"""
    time {{ unit day; step 1; until 3000; {time} }}
    param seed = 10
    compartments people {{ S = 1000 - I; I = seed }}
    flow S -> I flux {incidence}
    {recovery}
    infected I
    """


@pytest.mark.parametrize(
    ("incidence", "recovery", "rt"),
    [
        ("S * (1 - 0.9997^I)", "0.1 * I", lambda s, i: s * (1 - 0.9997**i) / (0.1 * i)),
        (
            "0.3 * S * (1 - S / people)",
            "if I < 50 then 0.1 * I else 4 + 0.02 * I",
            lambda s, i: 3e-4 * s * i / np.minimum(0.1 * i, 4 + 0.02 * i),
        ),
        pytest.param(
            "if I > 0 then 3e-4 * S * max(I, 0) / (1 + I / 99) else 0",
            "0.1 * I",
            lambda s, i: 3e-3 * s / (1 + i / 99),
            marks=long,
        ),
        pytest.param(
            "S * root(x in -1..1: x + x^3 == 3e-4 * I)",
            "0.1 * I",
            lambda s, i: s * np.array([np.roots([1, 0, 1, -3e-4 * x]).real.max() for x in i]) / (0.1 * i),
            marks=long,
        ),
    ],
)
def test_rt_is_infections_over_recoveries_however_they_are_written(incidence, recovery, rt):
    model = schisto.loads(sis(incidence, f"flow I -> S flux {recovery}"))
    found = model.run(set={"seed": [0, 10]}, outputs=["rt", "S", "I"], at=[0, 20, 3000])
    assert found.rt.values[0] == approx(rt(np.array([1000.0]), np.array([1e-4]))[0], rel=1e-5)
    assert found.rt.values[1] == approx(rt(found.S.values[1], found.I.values[1]), rel=1e-9)
    assert found.rt.values[1, -1] == approx(1, rel=1e-6)


@long
def test_rt_of_two_hosts_in_proportions_and_its_gradient(x64):
    model = schisto.loads("""
    time { unit day; until 10; scheme ode }
    param a = 0.3
    state x = 0.2; state z = 0.1
    let bitten = a * z * (1 - x); let biting = 0.5 * x * (1 - z)
    change x = bitten - 0.01 * x
    change z = biting - 0.1 * z
    infected x, z by bitten, biting
    """)
    function = model.function("rt", "a", at=0)
    value, slope = jax.value_and_grad(lambda a: function({"a": a})["rt"][0])(0.3)
    assert value == approx(np.sqrt(0.3 * 0.8 * 0.5 * 0.9 / 0.001), rel=1e-12)
    assert slope == approx(float(value) / 0.6, rel=1e-10)


@long
@pytest.mark.parametrize(
    ("text", "rt"),
    [
        (
            "state s = 900; state i = 20\nlet new = binomial(s, 1 - exp(-i / 500))\n"
            "next s = s - new\nnext i = new\ninfected i by new",
            900 * -np.expm1(-20 / 500) / 20,
        ),
        (
            "state i = 20\nlet contact = 0.3\ninfected i by contact\n"
            "change i = contact * window(i, 2 days) / 1 day - 0.5 * i",
            1.2,
        ),
        (
            "compartments people { S = 700; " + "; ".join(f"I{n} = 10" for n in range(30)) + " }\n"
            "flow S -> I0 rate 0.5 * (people - S) / people\nflow I29 -> S rate 0.9\n"
            + "".join(f"flow I{n} -> I{n + 1} rate 0.9\n" for n in range(29))
            + "infected "
            + ", ".join(f"I{n}" for n in range(30)),
            0.5 * 0.7 * 30 / 0.9,
        ),
    ],
    ids=["chain binomial", "window", "many variables"],
)
def test_rt_of_other_shapes(text, rt):
    model = schisto.loads("time { unit day; step 1; until 3; scheme euler }\n" + text)
    assert float(model.run(outputs="rt", at=0, stochastic=True).rt[0]) == approx(rt, rel=1e-12)


def test_reinfection_of_the_latent_is_a_transition():
    model = schisto.loads("""
    time { unit day; until 10; scheme ode }
    compartments people { S = 700; I = 100; E = 200 }
    flow S -> E rate 0.002 * I
    flow E -> I rate 0.01 + 0.001 * I
    flow E -> S rate 0.05
    flow I -> S rate 0.2
    flow E -> I flux 0.0005 * I * E
    infected I, E
    """)
    assert float(model.run(outputs="rt", at=0).rt[0]) == approx(0.002 * 700 / 0.2 * 0.16 / 0.21, rel=1e-12)


@long
@pytest.mark.filterwarnings("ignore:.*W1030")
@pytest.mark.parametrize("scheme", ["ode", "hazard", "euler"])
@pytest.mark.parametrize(
    "infection",
    [
        "flow S -> E rate 0.3 * I / people\nflow E -> I after 3 days",
        "flow S -> E rate 0.3 * delay(I, 2 days) / people\nflow E -> I rate 0.5",
        "flow S -> E rate 0.3 * I / people\nthen { move 30% of E -> I }",
    ],
)
def test_rt_without_infection_is_r0_and_r0_can_be_given(scheme, infection):
    text = f"""
    time {{ unit day; step 1; until 10; scheme {scheme} }}
    compartments people {{ S = 900; E = 0; I = 0; R = 100 }}
    {infection}
    flow I -> R rate 0.1
    infected E, I
    """
    model = schisto.loads(text)
    r0 = model.r0().value
    assert float(model.run(outputs="rt", at=5).rt[0]) == approx(r0, rel=1e-7)
    given = schisto.loads(text.replace("0.3", "beta") + f"param beta = ?; param target = {r0}\ngiven r0 = target")
    found = given.run(set={"target": [r0, 1.5]}, outputs=["beta", "r0"], at=0)
    assert found.r0.values[:, 0] == approx([r0, 1.5], rel=1e-7)
    assert found.beta.values[0, 0] == approx(0.3, rel=1e-7)


@long
def test_r0_and_rt_at_equilibria():
    free, endemic = schisto.loads(VACCINE).equilibria(scenario="vaccines", outputs=["r0", "rt"])
    assert [free["r0"], free["rt"], endemic["r0"], endemic["rt"]] == approx([1.5, 1.5, 1.5, 1])
    assert schisto.loads(SIR).equilibria(final=True, outputs="r0")[0]["r0"] == approx(3)


def test_r0_in_decisions():
    model = schisto.loads(VACCINE)
    assert model.compare("r0").value.values == approx([3, 1.5])
    # R0 is 0.3 / (0.1 + speed), and the cost 1000 * speed.
    assert model.optimize("r0", scenario="vaccines", budget=500).value.values == approx([0.5, 0.5, 500], rel=1e-5)
    assert model.optimize("r0", scenario="vaccines", target=1).value.values == approx([0.2, 1, 200], rel=1e-5)


def test_declared_names_hide_the_built_in_ones():
    model = schisto.loads(
        SIR.replace("beta = 0.3", "beta = ?").replace("I = 10", "I = 0")
        + "let r0 = 7 * beta\nlet rt = 5\ngiven r0 = 0.35\noutput r0, rt"
    )
    found = model.run(at=0)
    assert (float(found.r0[0]), float(found.rt[0])) == approx((0.35, 5))


def test_given_r0_has_a_formula_and_is_solved_again_in_a_sweep():
    model = schisto.loads(CALIBRATED)
    assert "beta = gamma * target = 0.25" in str(model.solve())
    found = model.run(set={"target": [1, 4], "R": [0, 1000]}, outputs=["beta", "r0"], at=0)
    assert found.beta.values[:, 0] == approx([0.1, 0.8])
    assert found.r0.values[:, 0] == approx([1, 4])


@long
def test_given_r0_scales_a_contact_matrix_with_its_gradient():
    model = schisto.loads(AGES.replace("q = 0.04", "q = ?") + "given r0 = 2")
    found = model.sensitivity("q", at=0, wrt=["uptake", "mu"])

    def q(uptake=0.002, mu=0.001):
        return 2 / by_age(1, [mu / (mu + uptake)] * 3, mu)

    assert float(found.output) == approx(q(), rel=1e-9)
    assert float(found.gradient.sel(parameter="uptake")) == approx(q() / 0.003, rel=1e-7)
    assert float(found.gradient.sel(parameter="mu")) == approx(
        (q(mu=0.001 + 1e-8) - q(mu=0.001 - 1e-8)) / 2e-8, rel=1e-6
    )


@long
def test_given_r0_without_a_formula_is_a_number():
    found = schisto.loads(AGES.replace("q = 0.04", "q = ?") + "given r0 = 2").solve()
    assert found["q"] == approx(2 / by_age(1, [1 / 3] * 3), rel=1e-9)


@long
@pytest.mark.parametrize(("births", "scheme"), [(0.03, "ode"), (0.01, "ode"), (0.01, "euler")])
def test_given_r0_of_a_population_that_grows_or_shrinks_is_in_proportions(births, scheme):
    text = CALIBRATED + f"flow outside -> S flux {births} * people\nflow people -> outside rate 0.02"
    found = schisto.loads(text).run(set={"target": [2, 3]}, outputs="beta", at=0, scheme=scheme)
    assert found.beta.values[:, 0] == approx(np.array([2, 3]) * (0.1 + births), rel=1e-8)


def test_given_r0_is_one_more_condition_beside_rest():
    text = SIR.replace("S = 990; I = 10; R = 0", "S = ?; I = ?; R = ?").replace("beta = 0.3", "beta = ?")
    found = schisto.loads(text + "flow R -> S rate 0.05\ngiven people = 1000\ngiven r0 = 4").solve()
    assert found.values == approx({"beta": 0.4, "S": 250, "I": 250, "R": 500})


@long
def test_given_r0_over_a_season_is_the_mean():
    text = CALIBRATED.replace("until 60", "until 60; cycle 20").replace(
        "beta * I", "beta * (1 + sin(2 * pi * t / 20) / 2) * I"
    )
    found = schisto.loads(text).run(set={"target": [1.5, 2.5]}, outputs="beta", at=0)
    assert found.beta.values[:, 0] == approx([0.15, 0.25], rel=1e-7)


@long
def test_a_given_r0_can_be_fitted_and_traced(x64):
    model = schisto.loads(CALIBRATED + "observe seen ~ normal(I, 1)")
    truth = schisto.loads(SIR).run(outputs="I", at=[10, 20, 30]).I.values
    fitted = model.fit({"time": [10, 20, 30], "seen": truth}, wrt={"target": (1, 5)})
    assert float(fitted.estimate[0]) == approx(3, rel=1e-5)
    function = model.function("beta", ["target", "gamma"], at=0)
    assert jax.grad(lambda p: function(p)["beta"][0])({"target": 2.0, "gamma": 0.3}) == approx(
        {"target": 0.3, "gamma": 2}
    )


def test_exports_leave_rt_out_by_name():
    model = schisto.loads(SIR + "output I, rt")
    for export in (model.to_sbml, model.to_jax):
        with pytest.warns(schisto.ModelWarning, match="`rt` is left out"):
            export()
