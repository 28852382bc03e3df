"""Equilibria and R0 by algebra, against closed forms and values worked out apart from it."""

import json
import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from schisto.dsl import read

from .by_algebra import (
    CASES,
    MODELS,
    SIS,
    check_formulas,
    equilibria,
    load,
    parse,
    r0,
    solve,
    start_of,
    value_of,
)


@pytest.mark.parametrize("name", sorted(path.stem for path in (CASES / "steady").glob("*.json")))
def test_known_answers(name):
    expected = json.loads((CASES / "steady" / f"{name}.json").read_text())
    model = read(CASES / "steady" / f"{name}.schisto", MODELS).model()
    solved = solve(model) if expected["solved"] else None
    values = start_of(model, solved)
    for key, number in (expected["solved"] or {}).items():
        scale = float(model.parameters[key].unit.scale) if key in model.parameters else 1
        assert solved.values[key] == pytest.approx(number * scale, rel=1e-9)
        assert value_of(solved.formulas.exact[key], values) == pytest.approx(number * scale, rel=1e-9)

    result = equilibria(model)
    assert len(result.found) == len(expected["equilibria"])
    implicit = {"macdonald_breakpoint": "polynomial", "transcendental_dose": "equation", "inverse_hazard": "equation"}
    for found, known in zip(result.found, expected["equilibria"], strict=True):
        assert found.values == pytest.approx(known["values"], rel=1e-9)
        assert found.stability.stable == known["stable"]
        assert found.formulas.kind == (implicit.get(name, "formula") if found.infected else "formula")
        assert found.formulas.kind != "formula" or found.formulas.exact.keys() == found.values.keys()
    assert result.complete == (implicit.get(name) != "equation")
    check_formulas(model, result, solved)

    reproduction = r0(model)
    assert reproduction.value == pytest.approx(expected["r0"], rel=1e-9)
    assert value_of(reproduction.formula, values) == pytest.approx(expected["r0"], rel=1e-9)
    assert pickle.loads(pickle.dumps(result)).found[-1].formulas == result.found[-1].formulas


def textbook():
    """By model: R0, then each equilibrium with whether it is stable. All are worked out here from the balances."""
    cases = {}
    ra, rb = 3 / 1.02, 5 / 2.02
    cases["two_strains"] = ra, [((1000, 0, 0), 0), ((1000 / rb, 0, 1000 - 1000 / rb), 0), ((340, 660, 0), 1)]

    stays = np.cumprod([1 / 4.03, 4 / 0.15, 0.12 / 0.53])
    r = stays @ [2, 0.1, 0.5]
    cases_a_year = 30 / (1 + 0.03 * stays.sum() / (r - 1))
    cases["staged"] = r, [((1000, 0, 0, 0), 0), (((30 - cases_a_year) / 0.03, *(cases_a_year * stays)), 1)]

    i = (20 - 0.02 * 252) / (0.52 + 0.02 * 2 / 0.32)
    cases["fatal"] = 10 / 2.52, [((1000, 0, 0), 0), ((252, i, 2 * i / 0.32), 1)]
    cases["logistic_host"] = 2.5, [((0, 0), 0), ((500, 0), 0), ((200, 0.8 * 0.6 / (0.01 + 0.8 / 500)), 1)]
    cases["oscillating_map"] = 3.1 / 0.9, [((1000, 0), 0), ((9000 / 31, 22000 / 31), 0)]
    cases["ricker"] = None, [((0,), 0), ((100,), 0)]
    # On the farm (0.1 p + 0.03) (1 - p) = 0.2 p for its prevalence p.
    p = max(np.roots([-0.1, 0.1 - 0.03 - 0.2, 0.03]))
    cases["two_patches"] = 2.5, [((1000, 200, 0, 0), 0), ((400, 200 * (1 - p), 600, 200 * p), 1)]

    survive = (1 + 0.2 * 0.5 / 3) ** -3
    r = 12 * survive / 3.2
    new = 0.2 * 1000 * (1 - 1 / r)
    endemic = 1000 / r, new * (1 - survive) / 0.2, new * survive / 3.2, new * survive / 3.2 * 3 / 0.2
    cases["erlang"] = r, [((1000, 0, 0, 0), 0), (endemic, 1)]
    cases["conveyor"] = 3, [((1000, 0, 0), 0), ((1000 / 3, 2000 / 3 * 4 / 14, 2000 / 3 * 10 / 14), 1)]
    cases["closed_sir"] = 4 * 0.8, [((800, 0, 200), 0)]

    s = (0.2001 * 1e6 * 0.033 + 0.0001 * 10_000) / 1.0001
    i = 0.0001 * (10_000 - s) / 0.2001
    cases["saturating"] = 1e5 / (0.33e6 * 0.2001), [((10_000, 0, 0, 0), 0), ((s, i, 2000 * i, i / 0.033), 1)]
    cases["capacity"] = 0.6, [((1000, 0), 1), ((2800 / 3, 200 / 3), 0), ((400, 600), 1)]
    cases["predator"] = None, [((0, 0), 0), ((1, 1.5), 0), ((4, 0), 0)]
    w = math.sqrt(24)
    cases["lorenz"] = None, [((-w, -w, 9), 1), ((0, 0, 0), 0), ((w, w, 9), 1)]
    single = max(np.roots([0.04, 1, -200]))
    cases["pairs"] = None, [((single, (200 - single) / 2), 1)]
    cases["vertical"] = 2.4, [((1000, 0), 0), ((300, 700), 1)]
    return cases


@pytest.mark.parametrize("name", sorted(path.stem for path in (CASES / "textbook").glob("*.schisto")))
def test_textbook_models(name):
    model, (number, states) = read(CASES / "textbook" / f"{name}.schisto", MODELS).model(), textbook()[name]
    result = equilibria(model)
    assert result.complete and len(result.found) == len(states)
    for found, (sizes, stable) in zip(result.found, states, strict=True):
        assert tuple(found.values.values()) == pytest.approx(sizes, rel=1e-9)
        assert found.stability.stable == stable
        assert found.formulas.exact.keys() == found.values.keys()
        assert found.free == (("R",) if name == "closed_sir" else ())
    check_formulas(model, result)
    if number:
        reproduction = r0(model)
        assert reproduction.value == pytest.approx(number, rel=1e-9)
        assert value_of(reproduction.formula, start_of(model)) == pytest.approx(number, rel=1e-9)


def test_leading_eigenvalues():
    def leading(name):
        return equilibria(read(CASES / "textbook" / f"{name}.schisto", MODELS).model()).found[1].stability.leading

    assert leading("oscillating_map") == pytest.approx(0.9 - 3.1)
    assert leading("two_strains") == pytest.approx(3 * 2.02 / 5 - 1.02)  # the other strain invades
    assert leading("predator") == pytest.approx(complex(1 / 16, math.sqrt(3 / 16 - 1 / 256)))


def test_a_negative_root_is_no_equilibrium():
    model = read(CASES / "steady" / "sis_closed.schisto", MODELS).model()
    (only,) = equilibria(model, beta=0.05).found
    assert only.values == {"S": 1000, "I": 0} and only.stability.stable


def test_huffman_under_treatment():
    result = equilibria(load("huffman", "treatment"))
    free, endemic = result.found
    assert result.complete and free.stability.unstable and endemic.stability.stable
    assert endemic.values["P3"] + endemic.values["P4"] == pytest.approx(792.947, abs=5e-4)
    assert free.formulas.exact["P2"] == parse("F3 * people / (F1 + F3 + F5)")
    (root,) = (step for step in endemic.formulas.derivation.steps if step.kind == "polynomial")
    assert sympy.degree(root.expr, root.symbol) == 6


def test_one_off_events_change_the_totals():
    totals = equilibria(load("huffman", "all_four"), formulas=False).totals
    assert {total.name: total.value for total in totals} == {"people": 50_000, "snails": 565_319.2, "rats": 130_000}


def test_an_idle_hazard_keeps_its_parameter_and_its_value():
    text = """time { unit day; step 1 day; until 10 days; scheme hazard }
    compartments people { S = 990; V = 0; I = 10 }
    param beta = 0.3; param gamma = 0.1; param uptake = 0; param waning = 0.01
    flow S -> I rate beta * I / people; flow I -> S rate gamma
    flow S -> V rate uptake; flow V -> S rate waning
    infected I
    """
    model = load(text)
    result, values = r0(model), start_of(model)
    assert result.derivation.dropped == ("uptake",)
    assert result.derivation.steps[-1].expr == parse("beta") / (1 - sympy.exp(-parse("gamma")))
    assert value_of(result.formula, values) == pytest.approx(0.3 / -math.expm1(-0.1))
    assert value_of(result.formula, values | {"uptake": 0.02}) == pytest.approx(r0(model, uptake=0.02).value)


RATES = st.integers(1, 30).map(lambda n: n / 10)
FLOWS = st.tuples(st.integers(0, 3), st.integers(0, 3), RATES, st.sampled_from([None, None, 0, 1, 2, 3]))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(FLOWS.filter(lambda flow: flow[0] != flow[1]), min_size=2, max_size=4), RATES, st.booleans())
def test_random_models_settle_only_at_a_listed_equilibrium(flows, deaths, closed):
    """Flows between four compartments, at a constant rate or one proportional to a compartment's share."""
    lines = ["time { unit day; until 1 day; scheme ode }", "compartments all { x0 = 4; x1 = 3; x2 = 2; x3 = 1 }"]
    for n, (source, target, rate, by) in enumerate(flows):
        lines += [
            f"param k{n} = {rate}",
            f"flow x{source} -> x{target} rate k{n}" + (by is not None) * f" * x{by} / all",
        ]
    lines += [f"flow outside -> x0 flux {deaths} * {'all' if closed else 7}", f"flow all -> outside rate {deaths}"]

    def slopes(_, x):
        change = -deaths * x + np.eye(4)[0] * deaths * (x.sum() if closed else 7)
        for source, target, rate, by in flows:
            moved = rate * x[source] * (1 if by is None else x[by] / x.sum())
            change += moved * (np.eye(4)[target] - np.eye(4)[source])
        return change

    model = load("\n".join(lines))
    result = equilibria(model)
    states = np.array([list(found.values.values()) for found in result.found])
    assert result.complete and np.allclose([slopes(0, state) for state in states], 0, atol=1e-12)
    check_formulas(model, result)
    end = solve_ivp(slopes, (0, 3000), [4.0, 3, 2, 1], "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    if np.abs(slopes(0, end)).max() < 1e-10:
        nearest = np.abs(states - end).max(axis=1).argmin()
        assert np.allclose(states[nearest], end, atol=1e-6) and not result.found[nearest].stability.unstable


def test_a_flux_under_hazard_is_the_rate_that_it_stands_for():
    rates = SIS.replace("S = ?; I = ?", "S = 990; I = 10").replace("given people = size", "")
    fluxes = rates.replace("rate beta * I", "flux beta * S * I").replace("rate cure", "flux cure * I")
    one, other = (load(text, scheme="hazard") for text in (rates, fluxes))
    assert [x.values for x in equilibria(other).found] == [pytest.approx(x.values) for x in equilibria(one).found]
    assert r0(other).value == pytest.approx(0.3 / -math.expm1(-0.1))


def test_births_and_deaths_under_hazard_come_to_one_equation():
    model = read(CASES / "steady" / "sir_demography.schisto", MODELS).model(time={"scheme": "hazard"})
    result, dt = equilibria(model), 1 / 365
    s, i, r = result.found[1].values.values()
    assert result.finished and result.found[1].formulas.kind == "equation"
    assert -s * math.expm1(-(0.02 + 511 * i / (s + i + r)) * dt) == pytest.approx(2000 * dt)
