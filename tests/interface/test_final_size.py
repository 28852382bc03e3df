"""`steady --final`, against Lambert's W and SciPy's integrator."""

import math
from pathlib import Path

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.special import lambertw

import schisto

LEGRAND = Path(__file__).parents[1] / "cases" / "journal" / "legrand.schisto"
SIR = """
time { unit day; step 0.5; until 50; scheme ode }
param beta = 0.4; param gamma = 0.1; param alpha = 0.03
compartments N { S = 890; I = 10; R = 100 }
flow infection: S -> I rate beta * I / N
flow I -> R rate gamma
infected I
"""


def escaped(r0, start, whole):
    return -whole / r0 * lambertw(-r0 * start / whole * math.exp(-r0)).real


def residuals(found, values):
    """Evaluates the equations at any values, by way of their definitions."""
    known, misses = {sympy.Symbol(name): value for name, value in values.items()}, []
    for equation in found.equations:
        if equation.lhs.is_Symbol and equation.lhs not in known:
            known[equation.lhs] = equation.rhs.subs(known)
        else:
            misses.append(float((equation.lhs - equation.rhs).subs(known)))
    return misses


@pytest.mark.parametrize("beta", [0.05, 0.1, 0.3, 2])
def test_sir_agrees_with_lamberts_w(beta):
    (end,) = found = schisto.load("sir").equilibria(final=True, set={"beta": beta})
    left = escaped(beta / 0.1, 990, 1000)
    assert end.values == approx({"S": left, "I": 0, "R": 1000 - left}, rel=1e-7, abs=0)
    assert end.stable
    assert "log(S(0) / S) = R0 * (1 - S / people)" in str(found)
    assert r"\frac{S(0)}{S}" in found.latex


def test_several_routes_have_the_same_equation_with_their_own_r0():
    found = (m := schisto.load(LEGRAND)).equilibria(final=True)
    assert found[0]["S"] == approx(escaped(m.r0().value, 199997, 200000), rel=1e-8)
    assert "log(S(0) / S) = R0 * (1 - S / N)" in str(found)
    assert f"= {m.r0().value:.6g}\n" in str(found)


def test_deaths_that_shrink_the_population_give_an_equation_that_holds_at_other_values():
    found = schisto.loads(SIR + "flow I -> outside rate alpha").equilibria(final=True)

    def change(_, x):
        new = 0.7 * x[0] * x[1] / x.sum()
        return -new, new - (0.2 + 0.15) * x[1], 0.2 * x[1]

    s, _, r = solve_ivp(change, (0, 500), [700, 50, 250], rtol=1e-11, atol=1e-12).y[:, -1]
    values = {"beta": 0.7, "gamma": 0.2, "alpha": 0.15, "S(0)": 700, "I(0)": 50, "N(0)": 1000, "S": s, "N": s + r}
    assert residuals(found, values) == approx([0, 0], abs=1e-6)


def test_strata_with_stages_solve_a_system():
    found = schisto.loads("""time { unit day; until 50; scheme ode }
        dim age = young, old; dim other like age
        param c[age, other] = [[0.5, 0.1], [0.2, 0.15]]
        compartments N[age] { S = [400, 590]; E = [0, 10]; I = 0; R = 0 }
        flow S -> E rate sum(c * (I / N)[age = other], other)
        flow E -> I after erlang(3, 2)
        flow I -> R after erlang(4, 3)
        infected E, I""").equilibria(final=True)
    matrix = 4 * np.array([[0.5, 0.1], [0.2, 0.15]])
    wanted = fsolve(lambda s: s - [400, 590] * np.exp(-matrix @ (1 - s / [400, 600])), [50, 50], xtol=1e-13)
    assert [found[0][f"S[age={age}]"] for age in ("young", "old")] == approx(wanted, rel=1e-8)
    assert len(found.equations) == 2


def test_steps_have_their_own_r0_or_no_equation():
    m = schisto.loads(SIR + "output cases = cumulative(infection)")
    found = m.equilibria(final=True, scheme="hazard")
    assert found[0]["S"] == approx(escaped(0.9 * 0.4 * 0.5 / -math.expm1(-0.05), 890, 900))
    assert found[0]["cases"] == approx(890 - found[0]["S"])
    assert found.equations
    found = m.equilibria(final=True, scheme="euler")
    assert found[0]["S"] == approx(m.run(scheme="euler", until=2000, at=2000, outputs="S").S.item())
    assert not found.equations
    assert "those of a long run" in str(found)


def test_a_trace_that_outlives_a_lockdown_starts_a_second_wave():
    m = schisto.loads(SIR + "control stop { set beta = 0 }\nscenario locked = stop until 1500")
    (end,) = m.equilibria(final=True, scenario="locked")
    assert end["S"] == approx(escaped(4 * 0.89, 890 * (1 - 1e-15), 890), rel=1e-6)


def test_waning_is_refused_unless_it_is_stopped_at_rest():
    waning = SIR + "param w = 1e-4\nflow R -> S rate w\n"
    with pytest.raises(schisto.ModelError, match="E1177"):
        schisto.loads(waning).equilibria(final=True)
    found = schisto.loads(waning + "at rest { set w = 0 }").equilibria(final=True)
    assert found[0]["S"] == approx(escaped(3.6, 890, 900))
    assert found.equations
