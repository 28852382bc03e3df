"""The `?` inside batches and under differentiation, and whether the simulator holds what is reported."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq

import schisto

# No formula gives I here, so lanes use Newton's method.
DOSE = """
time { unit day; step 1; until 3; scheme euler }
compartments people { S = ?; I = ? }
param beta = 0.3; param gamma = 0.1
flow S -> I rate 1 - exp(-beta * I / people)
flow I -> S rate gamma
given people = 1000
infected I
"""


def endemic(beta):
    if beta <= 0.1:
        return 0
    return 1000 * brentq(lambda i: (1 - i) * -np.expm1(-beta * i) - 0.1 * i, 1e-9, 1, xtol=1e-15)


def test_lanes_follow_the_solution_far_and_through_a_threshold():
    betas = np.geomspace(0.011, 40, 200)
    found = schisto.loads(DOSE).run(set={"beta": betas}, at=3).I.values[:, 0]
    assert found == approx([endemic(beta) for beta in betas], rel=1e-9, abs=1e-8)


def test_implicit_derivatives_in_every_mode(x64):
    function = schisto.loads(DOSE).function("I", "beta", at=0)

    def infected(beta):
        return function({"beta": beta})["I"][0]

    betas, h = np.array([0.2, 0.5]), 1e-4
    slopes = [(endemic(b + h) - endemic(b - h)) / (2 * h) for b in betas]
    assert jax.jit(jax.vmap(jax.grad(infected)))(betas) == approx(slopes, rel=1e-6)
    curvature = (endemic(0.5 + h) - 2 * endemic(0.5) + endemic(0.5 - h)) / h**2
    assert jax.jit(jax.hessian(infected))(0.5) == approx(curvature, rel=1e-5)


def test_formulas_in_lanes_equal_single_solutions(compilations):
    m, rates = schisto.load("huffman"), [0.004, 0.007]
    swept = m.run(set={"F1": rates}, outputs="F3", at=0).F3.values[:, 0]
    assert swept == approx([m.solve(set={"F1": rate})["F3"] for rate in rates], rel=1e-12)
    with compilations() as seen:
        m.run(set={"F1": [0.003, 0.005, 0.006], "F14": 0.3}, outputs="F3", at=0)
    assert not seen


def test_a_lane_that_breaks_a_tie_fails_alone():
    with pytest.warns(schisto.ModelWarning, match="`snails` shrinks"):
        found = schisto.load("huffman").run(set={"F18": [0.373, 0.373001]}, outputs="F3", at=0).F3.values[:, 0]
    assert found == approx([0.05099993333, np.nan], nan_ok=True)


def test_setting_an_unknown_acts_after_the_solve():
    found = schisto.load("huffman").run(set={"F3": 0.02}, outputs=["F3", "F5"], at=0)
    assert (found.F3.item(), found.F5.item()) == approx((0.02, 0.1989997333))


def test_under_hazard_the_growing_group_is_named():
    with pytest.raises(schisto.ModelError, match=r"`snails`.* grow"):
        schisto.load("huffman").run(scheme="hazard")


FORCES = ("b * I / people", "b * I / (200 + I)", "b * (I / people)^2 * 9", "1 - exp(-b * I / people)")
EXITS = ("rate g", "after erlang(1 / g, 2)", "after 3 days")


@st.composite
def epidemics(draw):
    sizes = draw(st.sampled_from(["S = 500; I = 300; R = 200", "S = ?; I = ?; R = ?"]))
    return "\n".join(
        [
            f"time {{ unit day; step 0.5; until 20; scheme {draw(st.sampled_from(['euler', 'hazard', 'ode']))} }}",
            f"compartments people {{ {sizes} }}",
            f"param b = {draw(st.integers(1, 19)) / 20}; param g = {draw(st.integers(1, 5)) / 23}",
            f"flow S -> I rate {draw(st.sampled_from(FORCES))}",
            f"flow I -> R {draw(st.sampled_from(EXITS if '?' in sizes else EXITS[:1]))}",
            f"flow R -> S rate {draw(st.integers(1, 9)) / 10}",
            "given people = 1000" * ("?" in sizes),
            "infected I",
        ]
    )


def is_held(text):
    m = schisto.loads(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*W1106")
        starts = [{}] if "?" in text else [one.values for one in m.equilibria()]
        assert starts
        for start in starts:
            # A run's default tolerance would let it drift by more than is asked here.
            accuracy = {"rtol": 1e-11} if "scheme ode" in text else {}
            try:
                found = m.run(set=start, at=[0, 0.5, 5], **accuracy).to_dataarray().values
            except schisto.ModelError as failure:
                assume(failure.diagnostics[0].code != "E1105")  # a fixed stay can leave two unstable solutions
                raise
            assert found == approx(found[:, [0, 0, 0]], rel=1e-9, abs=1e-9)


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )


@examples(10)
@given(epidemics())
def test_the_simulator_holds_what_is_reported(text):
    is_held(text)


@pytest.mark.long
@examples(100)
@given(epidemics())
def test_the_simulator_holds_what_is_reported_for_many_models(text):
    is_held(text)


@pytest.mark.long
def test_a_given_over_many_strata_is_differentiated_backwards():
    """Each x is rate (n + 1) / loss, so rate is loss total^2 / 210. A root and a history are in the way."""
    m = schisto.loads("""
        time { unit day; step 1; until 1; scheme euler }
        dim n = 0..139
        state x[n] = ? near 1
        param rate = ? near 1; param loss = 0.5; param total = 3
        change x = rate * (n + 1) - loss * x
        let size = root(y in 0..1000: y^2 == delay(sum(x where n < 20), 2 days))
        given size = total
    """)
    assert m.run(set={"total": [2, 9]}, outputs="rate", at=0).rate.values[:, 0] == approx([2 / 210, 40.5 / 210])
    assert dict(m.sensitivity("rate", 0).gradient.to_series()) == approx({"total": 3 / 210, "loss": 9 / 210})


@pytest.mark.long
def test_numbers_reach_the_state_without_infection_through_a_fixed_stay():
    m = schisto.loads("""
        time { unit day; step 0.5; until 20; scheme ode }
        compartments people { S = ?; I = ?; R = ? }
        flow S -> I rate 0.25 * I / people; flow I -> R after 3 days; flow R -> S rate 0.9
        given people = 1000
        infected I
    """)
    assert m.solve().values == approx({"S": 1000, "I": 0, "R": 0}, abs=1e-9)


STEEP = """
time { unit day; until 10; scheme ode }
compartments people { S = 700; I = 300 }
param g = 0.25; param k = 2e4; param beta = ?
flow S -> I rate beta * I / people
flow I -> S rate CURE
infected I
"""


@pytest.mark.parametrize("k", [2e4, 1e15])
@pytest.mark.parametrize("cure", ["g + exp(-k)", "g + 1 / (1 + exp(k * I))", "g + exp(-exp(k * I))"])
def test_exponentials_far_past_double_precision_vanish(cure, k):
    m = schisto.loads(STEEP.replace("CURE", cure))
    assert m.solve(set={"k": k})["beta"] == approx(0.25 / 0.7)
    assert max(one["I"] for one in m.equilibria(set={"k": k})) == approx(300)


def test_an_unknown_past_double_precision_is_no_solution():
    with pytest.raises(schisto.ModelError, match="E1103"):
        schisto.loads(STEEP.replace("CURE", "g * exp(k)")).solve()


def test_a_comparison_does_not_solve_the_unknowns_again(monkeypatch):
    m = schisto.load("huffman")
    m.solve(set={"F1": 0.0052})
    monkeypatch.setattr("schisto.runtime.steady.unknowns.solution._solve", None)
    assert m.compare("infected", scenario="treatment", set={"F1": 0.0052}, discount="3%").averted[1] > 0
