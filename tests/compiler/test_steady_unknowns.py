"""The unknowns by algebra: their formulas, the choice among solutions, and why there is none."""

import math
import pickle
import re

import numpy as np
import pytest
import sympy

from schisto.compiler import steady
from schisto.compiler.steady.algebra import Numbers, size
from schisto.dsl import ModelError, catalogue

from .by_algebra import CASES, SIS, load, parse, r0, solve, start_of, value_of

HUFFMAN = {
    "F3": "(P2 + P3) * (F1 * (P3 + P4) + F12 * P4) / (P1 * P3 - P2 * P4)",
    "F5": "P4 * (F1 * people + F12 * (P1 + P4)) / (P1 * P3 - P2 * P4)",
    "F6": "(F1 * (P3 + P4) + F12 * P4) * D / (P2**2 * P8)",
    "F16": "(P5 - F14 * P3 - F15 * P4) / P10",
    "F19": "F17 * P7 / (P5 * P6)",
    "F21": "P8 / P7",
    "F24": "F22 * P10 * D / (P8 * P9**2)",
}


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_huffman_relations(scheme):
    solved = solve(load("huffman", scheme=scheme))
    assert solved.formulas.derivation.dropped == ("F8",) and solved.stability.stable
    sums = {parse("D"): parse("P2 + P3 + P9 + P10"), parse("people"): parse("P1 + P2 + P3 + P4")}
    sums[parse("rats")] = parse("P9 + P10")
    steps = {step.symbol.name: step.expr for step in solved.formulas.derivation.steps}
    for name, text in HUFFMAN.items():
        shown, exact = steps[name], solved.formulas.exact[name]
        assert sympy.cancel(shown - parse(text)) == 0 and size(shown) <= size(parse(text))
        assert sympy.cancel((exact.subs("F8", 0) - shown).xreplace(sums)) == 0
    assert solved.formulas.exact["F3"].has(parse("F8"))
    assert solved.values["F6"] == pytest.approx(4 * 3.793383471e-4, rel=1e-9)


def run_chain(chains, number, values):
    numbers = Numbers({x: values[x.name] for x in (*chains.inputs, parse("dt"))})
    for symbol, expr in chains.chains[number]:
        numbers.assign(symbol, numbers(expr))
    return {x.name: float(numbers(x)) for x in chains.unknowns}


def test_the_chain_solves_again_at_other_values():
    model = load("huffman")
    chains = pickle.loads(pickle.dumps(solve(model).chains))
    changed = {"F8": 0.01, "F1": 0.03, "F17": 1.2, "P2": 3000}
    assert run_chain(chains, 0, start_of(model) | changed) == pytest.approx(solve(model, **changed).values, rel=1e-12)


def test_infection_is_preferred_and_the_other_branch_is_kept():
    for beta, chosen, infected in ((0.3, 0, 2000 / 3), (0.05, 1, 0)):
        solved = solve(load(SIS), beta=beta)
        assert solved.values["I"] == pytest.approx(infected) and solved.chains.chosen == chosen
        values = {"beta": 0.4, "gamma": 0.1, "size": 80, "dt": 1}
        assert [run_chain(solved.chains, n, values)["I"] for n in (0, 1)] == [pytest.approx(60), 0]


def test_a_tie_holds_until_that_side_is_set_or_varied():
    for keywords, name in (({}, "gamma"), ({"cure": 0.2}, "cure"), ({"varied": ["cure"]}, "cure")):
        assert solve(load(SIS), **keywords).formulas.exact["S"] == parse(f"size * {name} / beta")


@pytest.mark.parametrize("scheme", ["euler", "hazard", "ode"])
def test_sizes_from_rates_under_each_scheme(scheme):
    i = solve(load(SIS, scheme=scheme)).values["I"]
    share = (lambda rate: -math.expm1(-rate)) if scheme == "hazard" else (lambda rate: rate)
    assert i > 600 and (1000 - i) * share(0.3 * i / 1000) == pytest.approx(i * share(0.1), rel=1e-13)


def test_competing_hazards_are_inverted():
    text = """time { unit day; step 1 day; until 10 days; scheme hazard }
    compartments all { A = 1000; B = 200; C = 300 }
    param b = ?; param c = ?
    flow A -> B rate b; flow A -> C rate c; flow B -> A rate 1; flow C -> A rate 2
    """
    solved, to_b, to_c = solve(load(text)), -0.2 * math.expm1(-1), -0.3 * math.expm1(-2)
    total = -math.log1p(-to_b - to_c)
    assert solved.values == pytest.approx({"b": total * to_b / (to_b + to_c), "c": total * to_c / (to_b + to_c)})
    assert solved.formulas.kind == "formula"


def test_the_stable_one_of_two_endemic_states_is_chosen():
    text = (CASES / "steady" / "vaccination_backward.schisto").read_text()
    solved = solve(load(re.sub(r"\{ S = 500.*", "{ S = ?; V = ?; I = ? }\ngiven people = 1000", text)))
    assert solved.values["I"] == pytest.approx(537.2659931714285) and not solved.warnings


@pytest.mark.parametrize(
    ("scheme", "settings", "words"),
    [("hazard", {}, "`snails` and `rats` grow"), ("euler", {"F18": 1}, "`snails` grows")],
)
def test_huffman_out_of_balance(scheme, settings, words):
    with pytest.raises(ModelError, match=words) as failure:
        solve(load("huffman", scheme=scheme), **settings)
    assert failure.value.diagnostics[0].code == "E1103" and "--hold" in str(failure.value)


def test_the_inputs_that_cannot_change_alone():
    model = load("huffman")
    assert steady.rigid_inputs(steady.build_steady_equations(model, controlled=False), {}, solve(model).arrays) == {
        "F18",
        "F23",
    }


@pytest.mark.parametrize(("village", "stages", "beta"), [(0, 1, 9.28503e-4), (2, 1, 7.67727e-4), (0, 20, 1.27137e-3)])
def test_ishikawa(village, stages, beta):
    model = load("ishikawa")
    label = model.labels.index(model.dims["villages"].coordinates[village])
    solved = solve(model, village=label, stages=stages)
    assert solved.values["beta_h"] == pytest.approx(beta, rel=1e-5)
    if (village, stages) == (0, 1):
        values = start_of(model, solved)
        assert sum(solved.values[name] for name in ("x1", "x2", "x3")) == pytest.approx(14.6734, rel=1e-5)
        assert value_of(solved.formulas.exact["beta_h"], values) == pytest.approx(beta, rel=1e-5)
        assert run_chain(solved.chains, 0, values) == pytest.approx(solved.values, rel=1e-12)
        assert value_of(r0(model).formula, values) ** 2 == pytest.approx(1.45868, rel=1e-5)


def test_villages_solve_their_own_unknowns():
    solved, shares = solve(load("vaccine")), np.array([0.6, 0.4])
    assert solved.arrays["F21"] == pytest.approx(10_000 / (565_319 * shares))
    assert solved.arrays["F16"] == pytest.approx((10_000 / shares - 0.3252 * 6_700 - 0.0507 * 23_800) / 208_000)
    assert solved.values["F3"] == pytest.approx(4 * 0.05099993333)


def test_histories_at_rest():
    text = """time { unit day; step 1 day; until 10 days; scheme euler }
    state x = ?; state y = ?
    param n = 5 days
    next x = 0.5 * delay(x, 3 days) + 1
    next y = window(x, n)
    """
    solved = solve(load(text))
    assert solved.formulas.exact == {"x": 2, "y": parse("2 * n")} and solved.stability is None


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("E1101", "`t`, in `season`, still acts"),
        ("E1102", "rest does not fix `S` and `I`: they need 1 more condition.*given people = "),
        ("E1103", "`people` grows"),
        ("E1104", "emigration = -0.01,"),
        ("E1105", r"have 2 solutions: \(1\) x = [15]; \(2\) x = [15]"),
    ],
)
def test_a_failure_names_its_cause(code, words):
    with pytest.raises(ModelError, match=re.compile(words, re.DOTALL)):
        solve(load(catalogue()[code].wrong))


def test_a_guess_picks_among_solutions():
    assert solve(load(catalogue()["E1105"].right)).values == {"x": 5}


def test_conditions_may_repeat_but_not_contradict():
    assert solve(load(SIS + "given 3 * S = people\n")).values["S"] == pytest.approx(1000 / 3)
    with pytest.raises(ModelError, match="`given S = 400` contradicts"):
        solve(load(SIS + "given S = 400\n"))
