"""`solve`, `steady` and `r0` against reference solutions and closed forms."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
import sympy
from pytest import approx

import schisto

CASES = Path(__file__).parents[1] / "cases"
SUITE = sorted(path.stem for path in (CASES / "steady").glob("*.json"))
SIS = CASES / "steady" / "sis_closed.schisto"


def case(name):
    return schisto.load(next(CASES.glob(f"[st]*/{name}.schisto")))


def rows(finished):
    assert finished.status == 0, finished.err
    return list(csv.DictReader(io.StringIO(finished.out)))


def agrees_with_reference(m, name):
    reference = json.loads((CASES / "steady" / f"{name}.json").read_text())
    found = m.equilibria()
    assert len(found) == len(reference["equilibria"])
    for wanted in reference["equilibria"]:
        (one,) = (one for one in found if one.values == approx(wanted["values"], rel=1e-6, abs=1e-9))
        assert one.stable == wanted["stable"]
    assert m.solve().values == approx(reference["solved"] or {}, rel=1e-6)
    if reference["r0"] is not None:
        assert m.r0().value == approx(reference["r0"], rel=1e-6)
    return found


@pytest.mark.parametrize("name", SUITE)
def test_reference_cases(name):
    kinds = {one.kind for one in agrees_with_reference(case(name), name) if one.infected}
    others = {"macdonald_breakpoint": "polynomial", "transcendental_dose": "equation", "inverse_hazard": "equation"}
    assert kinds == {others.get(name, "formula")}
    solved = case(name).solve()
    assert solved.formulas.keys() == solved.values.keys()


@pytest.fixture
def without_algebra(monkeypatch):
    from schisto.compiler import steady

    for name in ("derive_unknowns", "derive_equilibria", "derive_r0", "rigid_inputs", "explain_no_rest"):
        monkeypatch.setattr(steady, name, lambda *_, **__: None)
    # The blank line keeps these results apart from algebra's in the cache.
    return lambda text: schisto.loads("\n" + text)


QUICK = ("macdonald_breakpoint", "mixed_given", "ross_macdonald")


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.long) for n in SUITE])
def test_reference_cases_by_numbers(name, without_algebra):
    found = agrees_with_reference(without_algebra(case(name).text), name)
    assert not found.complete
    assert "may be incomplete" in str(found)


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(path.stem for path in (CASES / "textbook").glob("*.schisto")))
def test_numbers_find_what_algebra_does(name, request):
    exact = case(name).equilibria()
    found = request.getfixturevalue("without_algebra")(case(name).text).equilibria()
    assert len(found) == len(exact)
    for wanted in exact:
        (one,) = (one for one in found if one.values == approx(wanted.values, rel=1e-7, abs=1e-8))
        assert (one.stable, len(one.free)) == (wanted.stable, len(wanted.free))
        assert one.eigenvalue == approx(wanted.eigenvalue, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("given", "code", "words"),
    [
        ("", "E1102", "`people` is conserved"),
        ("given people = 100\ngiven I = 150", "E1104", "S = -50"),
        ("given people = 100\ngiven I = 30\ngiven S = 50", "E1103", "given S = 50"),
    ],
)
def test_numbers_explain_themselves(given, code, words, without_algebra):
    text = "time { unit day; step 1; until 1; scheme euler }\ncompartments people { S = ?; I = ? }\n"
    text += f"param k = {'?' if given else 0.3}\nflow S -> I rate k\nflow I -> S rate 0.1\n{given}"
    with pytest.raises(schisto.ModelError, match=words) as failure:
        without_algebra(text).solve()
    assert failure.value.diagnostics[0].code == code


def test_conservation_and_the_negative_root(cli):
    table = rows(cli(f"steady {SIS} --format csv"))
    assert list(table[0]) == ["equilibrium", "stable", "eigen_real", "eigen_imag", "name", "value", "formula"]
    infected = [(row["stable"], float(row["eigen_real"]), float(row["value"])) for row in table if row["name"] == "I"]
    assert infected == [("false", approx(0.2), 0), ("true", approx(-0.2), approx(2000 / 3))]
    assert [one["I"] for one in schisto.load(SIS).equilibria(set={"beta": 0.05})] == [0]


def test_huffman_under_treatment_and_after_a_cull():
    m = schisto.load("huffman")
    (stable,) = (one for one in m.equilibria(scenario="treatment") if one.stable)
    assert stable["infected"] == approx(792.947, abs=1e-3)
    assert m.equilibria(scenario="treatment_snails")[0]["P6"] == approx(0.1 * (5_087_873 + 565_319))


def test_solved_values_are_in_their_own_units(cli):
    solved = schisto.load("huffman").solve()
    assert (solved.values["F3"], solved.units["F3"]) == (approx(0.05099993333), "per quarter")
    assert solved.formulas["F21"] == sympy.Symbol("P8") / sympy.Symbol("P7")
    by_name = {row["name"]: row for row in rows(cli("solve huffman --format csv"))}
    assert list(by_name["F3"]) == ["name", "value", "unit", "formula"]
    assert "F8" in by_name["F3"]["formula"]
    assert "`F8` is 0" in cli("solve huffman").out
    assert r"F_{21} &= \frac{P_{8}}{P_{7}} = 0.0176891" in cli("solve huffman --format latex").out


def test_r0_states_its_convention(cli):
    beta, gamma = sympy.symbols("beta gamma")
    assert schisto.load(SIS).r0().formula == beta / gamma
    (row,) = rows(cli(f"r0 {SIS} --format csv"))
    assert (float(row["value"]), row["formula"]) == (approx(3), "beta / gamma")
    assert "next-generation matrix" in cli(f"r0 {SIS}").out
    assert "breakpoint" in str(case("macdonald_breakpoint").r0())
    swept = schisto.load(SIS).r0(sweep={"beta": (0.1, 0.4, 4)})
    assert swept.value.values == approx([1, 2, 3, 4])


def test_a_family_names_its_free_variables():
    (family,) = case("closed_sir").equilibria()
    assert len(family.free) == 1
    assert f"{family.free[0]} is free" in str(family)


def test_the_next_generation_matrix_names_a_stage_as_the_modeller_would():
    found = schisto.loads("""time { unit day; until 10 days; scheme ode }
compartments people { S = 99; E = 1 }
compartments snails { U = 1000; X = 0; Y = 0 }
param beta = 0.001; param alpha = 0.002; param gamma = 0.1; param mu = 0.05
flow S -> E rate beta * Y
flow E -> S rate gamma
flow U -> X rate alpha * E
flow X -> Y after erlang(10 days, 2)
flow Y -> U rate mu
infected E, X, Y
""").r0()
    assert found.value == approx(math.sqrt(0.001 * 100 / 0.05 * 0.002 * 1000 / 0.1))
    assert "K[E, X[stage=0]]" in str(found)
    assert "#" not in str(found)


def test_gradients_of_r0_and_of_the_endemic_state():
    m = schisto.load(SIS)
    r0 = m.sensitivity("r0").gradient.to_series()
    assert dict(r0) == approx({"beta": 10, "gamma": -30})
    rest = m.sensitivity("I", "rest", wrt=["beta", "gamma", "S"]).gradient.to_series()
    assert dict(rest) == approx({"beta": 1000 * 0.1 / 0.09, "gamma": -1000 / 0.3, "S": 2 / 3})


@pytest.mark.long
def test_gradients_at_rest_follow_the_unknowns():
    m = schisto.load("huffman")
    rest = m.sensitivity("infected", "rest", scenario="treatment")
    assert "F18" not in rest.parameter
    for of, found in (("infected", rest), ("r0", m.sensitivity("r0", scenario="treatment"))):

        def value(f14, of=of):
            options = {"scenario": "treatment", "set": {"F14": f14}}
            return m.r0(**options).value if of == "r0" else m.equilibria(**options)[-1]["infected"]

        assert found.gradient.sel(parameter="F14") == approx((value(0.32521) - value(0.32519)) / 2e-5, rel=1e-6)


def test_a_backward_bifurcation(cli, tmp_path):
    m = case("vaccination_backward")
    found = m.equilibria(vary={"beta": (5, 12)})
    fold, threshold = found.bifurcations
    assert (fold.kind, threshold.kind) == ("fold", "threshold")
    assert threshold.at == approx(9 / m.r0().value, rel=1e-9)
    assert [len(m.equilibria(set={"beta": fold.at * (1 + side)})) for side in (-1e-8, 1e-8)] == [1, 3]
    assert len(found.branches) == 2
    assert {bool(stable) for stable in found.branches[1].stable} == {True, False}
    path = CASES / "steady" / "vaccination_backward.schisto"
    assert "A fold" in cli(f"steady {path} --vary beta=5..12 --plot {tmp_path / 'a.png'}").out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "vary", "expected"),
    [("predator", "K=0.5..4", [("threshold", 1), ("hopf", 3)]), ("ricker", "r=1..2.5", [("flip", 2)])],
)
def test_other_bifurcations(name, vary, expected):
    found = case(name).equilibria(vary=vary).bifurcations
    assert [(point.kind, point.at) for point in found] == [(kind, approx(at, rel=1e-7)) for kind, at in expected]


HUTCHINSON = """
time { unit day; step 0.1; until 10; scheme euler }
state N = ? near 90
param r = 1; param lag = 1
change N = r * N * (1 - delay(N, lag) / 100)
"""


def test_a_history_counts_for_stability():
    """x' = x - q x(n - k) is stable while q < 2 cos(k pi / (2k + 1)) (Levin and May 1976)."""
    m, limit = schisto.loads(HUTCHINSON), 20 * math.cos(10 * math.pi / 21)
    (hopf,) = m.equilibria(vary="r=1..2", hold=True).bifurcations
    assert (hopf.kind, hopf.at) == ("hopf", approx(limit, rel=1e-8))
    with pytest.warns(schisto.ModelWarning, match="W1106"):
        assert m.solve(set={"r": 1.01 * limit}).values == approx({"N": 100})


PULSES = """
time { unit year; step 0.1; until 3; scheme euler }
compartments people { S = 990; I = 10 }
param beta = 3; param gamma = 1
flow S -> I rate beta * I / people
flow I -> S rate gamma
infected I
control treat(share = 50%) { every 1 year from 2.5 years { move share of I -> S } }
scenario treated = treat
"""


def test_repeated_events_make_a_cycle():
    m = schisto.loads(PULSES)
    clear, endemic = m.equilibria(scenario="treated")
    assert clear.eigenvalue == approx(math.log(0.5 * 1.2**10))
    assert endemic.stable
    assert endemic["I"] == approx(m.run(scenario="treated", at=40).I.item(), rel=1e-9)
    # (1 + (beta / R - gamma) dt)^10 (1 - share) = 1
    assert m.r0(scenario="treated").value == approx(3 / (1 + 10 * (2**0.1 - 1)), rel=1e-9)


@pytest.mark.long
def test_the_gradient_of_r0_over_a_cycle():
    found = schisto.loads(PULSES).sensitivity("r0", scenario="treated").gradient.to_series()
    below = 1 + 10 * (2**0.1 - 1)
    assert dict(found) == approx({"beta": 1 / below, "gamma": -3 / below**2, "treat.share": -3 * 2**1.1 / below**2})


@pytest.mark.long
def test_r0_of_many_strata_is_the_radius_of_their_matrix():
    m = schisto.loads("""
        time { unit day; until 1; scheme ode }
        dim age = 0..69
        dim other like age
        compartments people[age] { S = 100 + age; I = 1 }
        param gamma = 0.1
        flow S -> I rate sum(0.01 * exp(-abs(age - other) / 9) * (I / people)[age = other], other)
        flow I -> S rate gamma
        infected I
    """)
    age = np.arange(70)
    assert m.r0().value == approx(np.linalg.eigvalsh(0.1 * np.exp(-abs(age[:, None] - age) / 9))[-1], rel=1e-10)
    assert [(one.infected, one.stable) for one in m.equilibria()] == [(False, False), (True, True)]


@pytest.mark.parametrize("scheme", ["ode", pytest.param("hazard", marks=pytest.mark.long)])
def test_an_infinite_slope_is_not_taken_for_none(scheme):
    """Under `sqrt(I)` any trace of infection grows, whatever the rates."""
    text = PULSES.replace("beta * I / people", "beta * sqrt(I / people)")
    m = schisto.loads(text.replace("euler", scheme))
    found = [(one.infected, one.stable, one.eigenvalue.real > 0) for one in m.equilibria()]
    assert found == [(False, False, True), (True, True, False)]
    with pytest.raises(schisto.ModelError, match="no finite slope"):
        m.r0()


def test_a_sweep_of_r0_is_not_of_a_parameter_with_that_name():
    m = schisto.loads(SIS.read_text() + "param r0 = 7\n")
    assert m.r0(set={"beta": [0.2, 0.4]}).value.values == approx([2, 4])


@pytest.mark.long
def test_a_cycle_at_rest_keeps_its_history():
    m = schisto.loads(PULSES.replace("beta * I", "beta * before") + "let before = delay(I, 0.3 years)\n")
    found = m.sensitivity("before", "rest", scenario="treated", wrt="beta")
    late = m.run(scenario="treated", at=80, outputs="before", set={"beta": [2.9999, 3, 3.0001]}).before.values[:, 0]
    assert (found.output.item(), found.gradient.item()) == approx((late[1], (late[2] - late[0]) / 2e-4), rel=1e-6)


KINKS = ("if I > 0 then beta * I / people else 0", "beta * max(I, I / 2) / people", "beta * min(2 * I, I) / people")


@pytest.mark.parametrize(
    ("force", "by_numbers"),
    [
        *((force, False) for force in KINKS),
        (KINKS[1], True),
        *(pytest.param(force, True, marks=pytest.mark.long) for force in KINKS[::2]),
    ],
)
def test_a_kink_without_infection_has_the_slope_that_a_trace_meets(force, by_numbers, request):
    load = request.getfixturevalue("without_algebra") if by_numbers else schisto.loads
    m = load(PULSES.replace("beta * I / people", force))
    assert (m.r0().value, m.equilibria()[0].eigenvalue) == approx((3, 2))
    assert by_numbers or m.r0().formula == sympy.Symbol("beta") / sympy.Symbol("gamma")


@pytest.mark.long
@pytest.mark.parametrize("guard", ["Y", "max(Y, 0)"])
def test_the_gradient_of_r0_with_strata_that_tie_and_one_that_is_empty(guard):
    m = schisto.loads(f"""
        time {{ unit day; until 1; scheme ode }}
        dim village = 0..3
        compartments people[village] {{ S = 99; I = 1 }}
        compartments snails[village] {{ U = if village == 0 then 0 else 500; E = 0; Y = 0 }}
        param a = 0.4; param b = 0.9
        flow S -> I rate a * {guard} / snails; flow I -> S rate 0.1
        flow U -> E rate b * I / people; flow E -> Y rate 1; flow Y -> U rate 0.1
        infected I, E, Y
    """)
    found = m.sensitivity("r0")
    assert found.output.item() == approx(6)
    assert dict(found.gradient.to_series()) == approx({"a": 3 / 0.4, "b": 3 / 0.9})
