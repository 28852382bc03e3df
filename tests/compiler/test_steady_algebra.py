"""Unknowns, equilibria and R0 by algebra, against closed forms and values worked out apart from it."""

import json
import math
import pickle
import re
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from schisto.compiler import steady
from schisto.compiler.algebra import Numbers, size
from schisto.dsl import ModelError, read, read_text

ROOT = Path(__file__).parents[2]
CASES, MODELS = ROOT / "tests" / "cases", ROOT / "models"


def load(name, scenario="baseline", **time):
    source = read_text(name, MODELS) if "\n" in name else read(MODELS / f"{name}.schisto", MODELS)
    return source.model(scenario, time)


def arrays(settings):
    return {name: np.array(value, dtype=float) for name, value in settings.items()}


def solve(model, varied=(), **settings):
    rest = steady.at_rest(model, arrays(settings), controlled=False)
    return steady.derive_unknowns(rest, arrays(settings), varied=varied)


def derive(function, model, formulas=True, **settings):
    rest = steady.at_rest(model, arrays(settings), controlled=True)
    solved = solve(model, **settings).arrays if rest.equations.unknowns else {}
    return function(rest, arrays(settings), solved, formulas=formulas)


def equilibria(model, **settings):
    return derive(steady.derive_equilibria, model, **settings)


def r0(model, **settings):
    return derive(steady.derive_r0, model, **settings)


def start_of(model, solved=None):
    """The value of each scalar that a formula may name, by the front end's own evaluator."""
    from schisto.dsl import evaluate, terms

    known = arrays(solved.values) if solved else {}
    declared = {**model.parameters, **model.variables, **model.groups}
    values = {"dt": float(model.time.step or 0)}
    for name, d in declared.items():
        cells = evaluate(model, terms.Name(name, dims=d.dims), known)
        for at in np.ndindex(cells.shape):
            keys = ", ".join(f"{dim}={model.dims[dim].coordinates[i]}" for dim, i in zip(d.dims, at, strict=True))
            values[f"{name}[{keys}]" if keys else name] = float(cells[at])
    return values


def value_of(formula, values):
    return float(steady.native(formula).xreplace({x: sympy.Float(values[x.name], 30) for x in formula.free_symbols}))


def check_formulas(model, result, solved=None):
    values = start_of(model, solved) | {total.name: total.value for total in result.totals}
    for found in result.found:
        for name, formula in (*found.formulas.exact.items(), *found.formulas.shown.items()):
            assert value_of(formula, values) == pytest.approx(found.values[name], rel=1e-9, abs=1e-9)


def parse(text):
    return sympy.sympify(text, {name: sympy.Symbol(name) for name in re.findall(r"\w+", text) if name != "sqrt"})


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
    assert solved.formulas.dropped == ("F8",) and solved.stability.stable
    sums = {parse("D"): parse("P2 + P3 + P9 + P10"), parse("people"): parse("P1 + P2 + P3 + P4")}
    sums[parse("rats")] = parse("P9 + P10")
    for name, text in HUFFMAN.items():
        shown, exact = solved.formulas.shown[name], solved.formulas.exact[name]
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


SIS = """time { unit day; step 1 day; until 10 days; scheme ode }
compartments people { S = ?; I = ? }
param beta = 0.3; param gamma = 0.1; param size = 1000; param cure = gamma
given people = size
flow S -> I rate beta * I / people
flow I -> S rate cure
infected I
"""


def test_infection_is_preferred_and_the_other_branch_is_kept():
    for beta, chosen, infected in ((0.3, 0, 2000 / 3), (0.05, 1, 0)):
        solved = solve(load(SIS), beta=beta)
        assert solved.values["I"] == pytest.approx(infected) and solved.chains.chosen == chosen
        values = {"beta": 0.4, "gamma": 0.1, "size": 80, "dt": 1}
        assert [run_chain(solved.chains, n, values)["I"] for n in (0, 1)] == [pytest.approx(60), 0]


def test_a_tie_holds_until_that_side_is_set_or_varied():
    for keywords, name in (({}, "gamma"), ({"cure": 0.2}, "cure"), ({"varied": ["cure"]}, "cure")):
        assert solve(load(SIS), **keywords).formulas.exact["S"] == parse(f"size * {name} / beta")


def test_a_negative_root_is_no_equilibrium():
    model = read(CASES / "steady" / "sis_closed.schisto", MODELS).model()
    (only,) = equilibria(model, beta=0.05).found
    assert only.values == {"S": 1000, "I": 0} and only.stability.stable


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


def test_huffman_under_treatment():
    result = equilibria(load("huffman", "treatment"))
    free, endemic = result.found
    assert result.complete and free.stability.unstable and endemic.stability.stable
    assert endemic.values["P3"] + endemic.values["P4"] == pytest.approx(792.947, abs=5e-4)
    assert free.formulas.exact["P2"] == parse("F3 * people / (F1 + F3 + F5)")
    (root,) = (step for step in endemic.formulas.steps if step.kind == "polynomial")
    assert sympy.degree(root.expr, root.symbol) == 6


def test_one_off_events_change_the_totals():
    totals = equilibria(load("huffman", "all_four"), formulas=False).totals
    assert {total.name: total.value for total in totals} == {"people": 50_000, "snails": 565_319.2, "rats": 130_000}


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
    assert steady.rigid_inputs(steady.at_rest(model, controlled=False), {}, solve(model).arrays) == {"F18", "F23"}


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
    assert result.dropped == ("uptake",) and result.shown == parse("beta * dt") / (1 - sympy.exp(-parse("gamma * dt")))
    assert value_of(result.formula, values) == pytest.approx(0.3 / -math.expm1(-0.1))
    assert value_of(result.formula, values | {"uptake": 0.02}) == pytest.approx(r0(model, uptake=0.02).value)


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
    ("name", "scenario", "controlled", "kind", "period"),
    [
        ("ross", "baseline", False, "cycle", 365),
        ("ishikawa", "baseline", True, "point", None),
        ("ishikawa", "both", False, "point", None),
        ("ishikawa", "both", True, "cycle", 365),
        ("ishikawa", "fixed_durations", False, "step", None),
    ],
)
def test_what_rest_means(name, scenario, controlled, kind, period):
    rest = steady.at_rest(load(name, scenario), controlled=controlled)
    assert (rest.kind, rest.period) == (kind, period)


def test_a_cycle_is_common_to_the_events_and_starts_after_they_have():
    text = SIS + "control a { every 2 days from 7 days { move 10% of I -> S } }\n"
    text += "control b { every 3 days { move 10% of I -> S }; every 5 days { cost 1 } }\nscenario ab = a + b\n"
    rest = steady.at_rest(load(text, "ab"), controlled=True)
    assert (rest.period, rest.start) == (Fraction(6), Fraction(6))


def test_a_control_acts_on_top_of_the_settings_at_rest():
    text = SIS + "at rest { set beta = 0.5 }\nscenario masks { set beta = 0.2 }\nscenario half { scale beta by 0.5 }\n"
    assert [r0(load(text, name)).value for name in ("baseline", "masks", "half")] == pytest.approx([5, 2, 2.5])


def test_a_large_model_is_left_to_numbers():
    assert solve(load("worms")) is None


ENTRIES = tomllib.loads((ROOT / "dsl" / "catalogue" / "algebra.toml").read_text())


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("E1101", "`t`, in `season`, still acts"),
        ("E1102", "rest does not fix `S` and `I`: they need 1 more condition.*given people = "),
        ("E1103", "`people` grows"),
        ("E1104", "emigration = -0.01,"),
        ("E1105", r"2 solutions: \(1\) x = [15]; \(2\) x = [15]"),
        ("E1107", "infected E, I"),
        ("E1108", "no equilibrium without infection"),
        ("E1109", "for ever"),
    ],
)
def test_what_goes_wrong_is_explained(code, words):
    function = r0 if ENTRIES[code]["command"].startswith("r0") else solve
    with pytest.raises(ModelError, match=re.compile(words, re.DOTALL)) as failure:
        function(load(ENTRIES[code]["wrong"]))
    assert failure.value.diagnostics[0].code == code
    assert function(load(ENTRIES[code]["right"])) is not None


def test_a_guess_picks_and_an_unstable_start_warns():
    assert solve(load(ENTRIES["E1105"]["right"])).values == {"x": 5}
    assert [[w.code for w in solve(load(ENTRIES["W1106"][key])).warnings] for key in ("wrong", "right")] == [
        ["W1106"],
        [],
    ]


def test_conditions_may_repeat_but_not_contradict():
    assert solve(load(SIS + "given 3 * S = people\n")).values["S"] == pytest.approx(1000 / 3)
    with pytest.raises(ModelError, match="`given S = 400` contradicts"):
        solve(load(SIS + "given S = 400\n"))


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


@pytest.mark.parametrize("rule", ["max(x, 0.3) * exp(-sum(x))", "x * exp(1 - x) + 0.1 * sin(x)"])
def test_too_many_cases_are_left_unfinished(rule):
    text = "time { unit day; step 1 day; until 1 day; scheme euler }\ndim n = 1..14\nstate x[n] = 1\n"
    text += f"next x = {rule}\n"
    rest = steady.at_rest(load(text), controlled=True)
    assert not steady.derive_equilibria(rest, {}, {}, formulas=False, budget=0).finished


def test_definitions_that_double_at_each_level_are_left_to_numbers():
    lets = "".join(f"let a{n + 1} = a{n} * (1 + a{n})\n" for n in range(60))
    assert solve(load(SIS.replace("rate cure", "rate cure * a60") + "let a0 = I\n" + lets)) is None
