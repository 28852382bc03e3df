"""The steps of R0 and of equilibria, evaluated by sympy alone and held to references and to authors' own formulas."""

import csv
import io
import json
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy import optimize

import schisto
from schisto.dsl import evaluate, terms

CASES = Path(__file__).parent.parent / "cases"
PAPERS = {path.stem: path for folder in ("journal", "published") for path in sorted((CASES / folder).glob("*.json"))}
LONG = pytest.mark.long
TIME = "time { unit day; until 100; scheme ode }\n"
SEIR = f"""{TIME}param beta = 0.5; param sigma = 0.2; param gamma = 0.1; param mu = 0.01; param p = 0.3 in 0..1
compartments N {{ S = 990; E = 0; I = 10; R = 0 }}
flow outside -> S flux (1 - p) * mu * N; flow outside -> R flux p * mu * N
flow S -> E rate beta * I / N; flow E -> I rate sigma; flow I -> R rate gamma; flow N -> outside rate mu
infected E, I
"""
HOSTS = f"""{TIME}dim host = people, cattle, rats
param a[host] = [0.002, 0.004, 0.001]; param b[host] = [0.001, 0.002, 0.0005]; param g[host] = [0.1, 0.2, 0.3]
param mu = 0.5
compartments hosts[host] {{ S = 90; I = 10 }}
compartments snails {{ U = 990; Y = 10 }}
flow S -> I rate a * Y; flow I -> S rate g; flow U -> Y rate sum(b * I); flow Y -> U rate mu
infected I, Y
control treat(extra = 0.1) {{ set g = g + extra }}
scenario treated = treat
"""


@cache
def paper(name):
    return schisto.load(PAPERS[name].with_suffix(".schisto")), json.loads(PAPERS[name].read_text())


def at_start(m, settings=None, scenario="baseline"):
    """All that a step may read: the parameters, and the variables and groups at the start."""
    model, known, values = m._source.model(scenario), {k: np.array(v) for k, v in (settings or {}).items()}, {}
    for name, one in {**model.parameters, **model.variables, **model.groups}.items():
        cells = evaluate(model, terms.Name(name, dims=one.dims), known)
        for at in np.ndindex(cells.shape):
            keys = ", ".join(f"{d}={model.dims[d].coordinates[i]}" for d, i in zip(one.dims, at, strict=True))
            values[getattr(one, "public", name) + (f"[{keys}]" if keys else "")] = sympy.Float(cells[at], 40)
    return values


def value_of(expr, values):
    return expr.xreplace({x: values[x.name] for x in expr.free_symbols}).evalf(40)


def follow(steps, values):
    """Each way to evaluate the steps, one for each positive root. A symbol that nothing defines is a KeyError."""
    for at, step in enumerate(steps):
        assert isinstance(step, sympy.Eq)
        if step.lhs != 0:
            values = values | {step.lhs.name: value_of(step.rhs, values)}
            continue
        unknown = [x for x in step.rhs.free_symbols if x.name not in values]
        (new,) = unknown or [x for x in step.rhs.free_symbols if not re.fullmatch(r"[a-z]_\d", x.name)]  # a variable
        coefficients = [value_of(c, values) for c in sympy.Poly(step.rhs, new).all_coeffs()]
        roots = (x for x in sympy.Poly(coefficients, new).nroots(35, maxsteps=500) if x.is_real and x > 0)
        return [end for root in roots for end in follow(steps[at + 1 :], values | {new.name: root})]
    return [values]


def operations(steps):
    return sum(sympy.count_ops(step.rhs) for step in steps)


def reaches(steps, values, expected):
    ends = [{name: float(end[name]) for name in expected} for end in follow(steps, values)]
    return any(end == approx(expected, rel=1e-7) for end in ends)


def moved(m):
    """Other values for the parameters that follow no others."""
    plain = [name for name, one in m._source.model().parameters.items() if isinstance(one.value, terms.Number)]
    return {name: float(at_start(m)[name]) * (1 - 0.03 * np.cos(n) ** 2) for n, name in enumerate(plain)}


@pytest.mark.parametrize("name", PAPERS)
def test_r0_is_nearly_as_short_as_its_authors_and_has_only_positive_factors(name):
    m, reference = paper(name)
    steps, (values,) = m.r0().steps, follow(m.r0().steps, at_start(m))
    assert steps[-1].lhs == sympy.Symbol("R0") and float(values["R0"]) == approx(reference["r0"], rel=1e-9)
    assert operations(steps) <= 1.3 * reference["short_r0_ops"] + 3
    factors = (x.as_base_exp()[0] for step in steps for x in sympy.Mul.make_args(step.rhs))
    assert all(value_of(factor, values) > 0 for factor in factors)
    assert reaches(steps, at_start(m, moved(m)), {"R0": m.r0(set=moved(m)).value})


def test_legrands_r0_is_a_sum_of_three_routes_without_differences():
    m, _ = paper("legrand")
    steps = m.r0().steps
    assert set(map(str, steps[-1].rhs.args)) == {"R_I", "R_H", "R_F"} and steps[-1].rhs.is_Add
    differences = {
        x for step in steps for x in step.rhs.atoms(sympy.Add) if any(t.as_coeff_Mul()[0] < 0 for t in x.args)
    }
    assert set(map(str, differences)) == {"1 - delta_1", "1 - delta_2", "1 - theta_1"}


@pytest.mark.parametrize("line", ["let k1 = sigma + mu; output k1", "param k1 = sigma + mu; output k1"])
def test_a_modellers_own_name_is_used(line):
    found = schisto.loads(SEIR + line).r0()
    assert sympy.Symbol("k1") in found.steps[-1].rhs.free_symbols
    assert ("k1 = mu + sigma" in re.sub(" +", " ", str(found))) == line.startswith("let")


def test_our_names_keep_clear_of_the_modellers():
    m = schisto.loads(SEIR + "param k_E = 7; param S0 = 8; param R0 = 9; output x = k_E + S0 + R0")
    endemic = m.equilibria()[-1]
    assert not {"k_E", "S_0", "S0", "R0"} & {str(step.lhs) for step in endemic.steps}
    assert reaches(endemic.steps, at_start(m), endemic.values)
    assert reaches(m.r0().steps, at_start(m), {"R0": 0.7 * 0.5 * 0.2 / 0.21 / 0.11})


@pytest.mark.parametrize(
    ("name", "settings"),
    [("gao", {}), ("feng", {"beta": 12}), ("treatment", {}), ("leaky_vaccine", {}), ("dengue", {})],
)
def test_endemic_states_are_short_and_in_terms_of_r0(name, settings):
    m, reference = paper(name)
    found = m.equilibria(set=settings)
    for one in found:
        assert reaches(one.steps, at_start(m, settings), one.values)
    steps = found[-1].steps
    assert operations(steps) <= 200 and any(step.rhs.has(sympy.Symbol("R0")) for step in steps)
    for expected in () if settings else reference["equilibria"]:
        assert any(one.values == approx(expected["values"], rel=1e-7, abs=1e-7) for one in found)

    # At other values, the end of the steps is where a run stands still.
    other = moved(m) | settings
    ends = ({x: float(end[x]) for x in found[-1].values} for end in follow(steps, at_start(m, other)))
    state = max(ends, key=lambda end: (min(end.values()) > 0, end[m._source.model().infected[0]]))
    later = m.run(set=other | state, outputs=list(state), at=50).squeeze()
    assert {x: later[x].item() for x in state} == approx(state, rel=1e-6)


@pytest.mark.parametrize("folder", ["steady", "textbook"])
@LONG
def test_every_equilibrium_has_steps_that_define_each_variable(folder):
    for path in sorted((CASES / folder).glob("*.schisto")):
        m = schisto.load(path)
        for one in m.equilibria():
            assert {str(x) for step in one.steps for x in step.free_symbols} >= one.values.keys(), path


def test_the_unknowns_have_steps():
    m = schisto.loads(SEIR.replace("beta = 0.5", "beta = ?") + "let k1 = sigma + mu; output k1; given r0 = 2")
    values = at_start(m, {"beta": 0.0})
    del values["beta"]
    assert reaches(m.solve().steps, values, {"beta": 2 * 0.21 * 0.11 / 0.2 / 0.7})


def test_strata_under_a_scenario():
    m, extra = schisto.loads(HOSTS), 0.1
    a, b, g = np.array([[0.002, 0.004, 0.001], [0.001, 0.002, 0.0005], [0.1, 0.2, 0.3]])
    each = a * b * 100 * 1000 / 0.5 / (g + extra)
    assert reaches(m.r0(scenario="treated").steps, at_start(m, {}, "treated"), {"R0": np.sqrt(each.sum())})
    assert "R_c = " in str(m.r0(scenario="treated"))
    for name in ("I", "Y"):
        found = m.r0(scenario="treated", type=name)
        assert found.value == approx(each.sum())
        assert reaches(found.steps, at_start(m, {}, "treated"), {f"T_{name}": each.sum()})
    critical = m.r0(scenario="treated", critical="treat.extra")
    assert m.r0(scenario="treated", set={"treat.extra": critical.value}).value == approx(1, rel=1e-12)
    assert reaches(critical.steps, at_start(m, {}, "treated"), {"treat.extra_c": critical.value})
    together = m.r0(critical="a")
    assert together.value == approx(0.5 / (100 * 1000 * sum(b / g)))
    assert float(value_of(together.formula, at_start(m))) == approx(together.value)


def test_a_matrix_with_no_closed_radius_gives_its_polynomial():
    contacts = np.array([[3.0, 1, 0.5], [2, 4, 1.5], [0.2, 0.7, 1]])
    m = schisto.loads(f"""{TIME}dim age = 1..3; dim other like age
param C[age, other] = {contacts.tolist()}; param g = 2
compartments N[age] {{ S = 99; I = 1 }}
flow S -> I rate sum(C * (I / N)[age = other], other); flow I -> S rate g; infected I""")
    radius = max(abs(np.linalg.eigvals(contacts))) / 2
    assert m.r0().steps[-1].lhs == 0 and "largest root" in str(m.r0())
    assert max(float(end["R0"]) for end in follow(m.r0().steps, at_start(m))) == approx(radius)
    assert m.sensitivity("r0", wrt="g").formula.item() == "-1"


def test_without_a_formula_the_steps_are_numbers_and_say_so():
    m = schisto.loads(SEIR.replace("scheme ode", "scheme ode; cycle 10") + "every 10 days { move 0.1 of S -> R }")
    found = m.r0()
    assert found.steps == [sympy.Eq(sympy.Symbol("R0"), sympy.Float(found.value), evaluate=False)]
    assert "found by numbers" in str(found)
    critical = m.r0(critical="beta")
    assert critical.formula is None and critical.value == approx(0.5 / found.value, rel=1e-7)
    assert m.r0(type="E").value == approx(found.value)


@pytest.mark.parametrize(
    "name", [n if n in ("chitnis", "legrand", "two_strain_tb") else pytest.param(n, marks=LONG) for n in PAPERS]
)
def test_elasticities_are_formulas_that_give_the_reference_values(name, cli):
    m, reference = paper(name)
    said = cli(f"sensitivity {PAPERS[name].with_suffix('.schisto')} --of r0 --format csv").out
    rows, values = {row["parameter"]: row for row in csv.DictReader(io.StringIO(said))}, at_start(m)
    assert list(next(iter(rows.values())))[-1] == "formula"
    for parameter, row in rows.items():
        expected = reference.get("r0_elasticities", {}).get(parameter, float(row["elasticity"]))
        pasted = re.sub(
            r"[A-Za-z_]\w*(\[.*?\])?", lambda x: f"({values[x[0]]})" if x[0] in values else x[0], row["formula"]
        )
        if float(row["value"]):
            assert float(sympy.sympify(pasted.replace("^", "**"))) == approx(expected, abs=1e-6), parameter
        if expected in (0, 0.5, -0.5, 1) and float(row["value"]):
            assert (row["formula"], float(row["elasticity"])) == (str(sympy.Rational(expected)), expected)


def test_elasticities_pass_through_unknowns_unless_they_are_held():
    m = schisto.loads(f"""{TIME}param beta = ?; param gamma = 0.1
compartments N {{ S = 80; I = 20 }}
flow S -> I rate beta * I / N; flow I -> S rate gamma; infected I""")
    assert m.sensitivity("r0", wrt="gamma").formula.item() == "0"
    assert m.sensitivity("r0", wrt="gamma", hold=True).formula.item() == "-1"
    assert m.r0(critical="gamma", hold=True).formula == sympy.Symbol("beta")
    with pytest.raises(schisto.ModelError, match="--hold"):
        m.r0(critical="gamma")


def test_the_critical_coverage_is_one_less_the_inverse_of_r0():
    m, basic = schisto.loads(SEIR), 0.5 * 0.2 / 0.21 / 0.11
    for start in (0.3, 0, 0.95):
        found = m.r0(critical="p", set={"p": start})
        assert float(found) == approx(1 - 1 / basic, rel=1e-12)
        assert str(found.steps[-1].rhs) == "(R_u - 1)/R_u"
    with pytest.warns(schisto.ModelWarning, match="1 of 2 samples"):
        swept = m.r0(critical="p", sweep={"beta": (0.01, 0.5, 2)})["value"].values
    assert swept == approx([np.nan, 1 - 1 / basic], nan_ok=True)


def test_the_leaky_vaccine_has_a_backward_threshold_at_its_critical_rate():
    m, reference = paper("leaky_vaccine")
    critical = m.r0(critical="phi")
    assert critical.value == approx(reference["threshold_phi"], rel=1e-10)
    assert float(value_of(critical.formula, at_start(m))) == approx(critical.value, rel=1e-10)
    threshold = m.equilibria(vary={"phi": (0.001, 0.2)}).bifurcations[0]
    assert (threshold.at, threshold.direction) == (approx(critical.value), "backward")
    assert value_of((threshold.condition.lhs - threshold.condition.rhs), at_start(m, {"phi": threshold.at})) > 0


def test_fengs_condition_is_that_of_the_centre_manifold():
    """Castillo-Chavez and Song's coefficient, from second derivatives, changes sign where the condition does."""
    m, _ = paper("feng")
    mu, d, k, r, sigma = 0.016, 0.1, 0.005, 2, 0.9
    beta = (mu + k) * (mu + d + r) / k

    def coefficient(p):
        state = S, E, I, T = sympy.symbols("S E I T")  # noqa: E741
        force = beta * I / (S + E + I + T)
        change = sympy.Matrix(
            [
                mu - (force + mu) * S,
                force * (S + sigma * T - p * E) - (mu + k) * E,
                (p * force + k) * E - (mu + d + r) * I,
                r * I - (sigma * force + mu) * T,
            ]
        )
        free = dict(zip(state, (1, 0, 0, 0), strict=True))
        left, _, right = np.linalg.svd(np.array(change.jacobian(state).subs(free), float))
        v, w = left[:, -1] * np.sign(left[2, -1]), right[-1] * np.sign(right[-1, 2])
        return sum(v[n] * w @ np.array(sympy.hessian(change[n], state).subs(free), float) @ w for n in range(4))

    turning = optimize.brentq(coefficient, 0, 1, xtol=1e-9)
    found = m.equilibria(vary={"beta": (4, 14)})
    (condition,) = (one.condition for one in found.bifurcations if one.kind == "threshold")
    excess = [value_of(condition.lhs - condition.rhs, at_start(m, {"p": turning * x})) for x in (0.9999, 1.0001)]
    assert excess[0] < 0 < excess[1]
    assert re.search(rf"p > .* = {turning:.6g}", str(found))


def test_each_strain_has_its_number_and_can_invade_the_other():
    m, _ = paper("two_strain_tb")
    (values,) = follow(m.r0().steps, at_start(m))
    assert [float(values[x]) for x in ("R_1", "R_2")] == approx([2.625234287519432, 0.2 / 0.1143 / 1.0143])
    found, mu = m.equilibria(set={"q": 0}), 0.0143
    for one in found:
        S, L1, I1, _, I2, T = (one[x] for x in ("S", "L1", "I1", "L2", "I2", "T"))
        N = sum(one.values.values())
        if bool(I1) == bool(I2):
            continue
        first = 13 * (S + T) / N * 0.5 / ((2.5 + mu + 0.2 * I2 / N) * (1.05 + mu) - 0.5 * 0.4)
        expected = 0.2 * (S + L1 + T) / N / (1 + mu) / (0.1 + mu) if I1 else first
        invasion = m.r0(equilibrium=one.number, set={"q": 0})
        assert invasion.value == approx(expected) and expected > 1
        assert reaches(invasion.steps, at_start(m, {"q": 0}), {"R_inv": expected})
    assert sum(bool(one["I1"]) != bool(one["I2"]) for one in found) == 2
    assert m.r0(equilibrium=1).value == approx(m.r0().value)


def test_type_numbers_are_those_of_roberts_and_heesterbeek():
    k = np.array([[0.3, 2.0], [0.5, 0.4]])
    m = schisto.loads(f"""{TIME}compartments a {{ S = 9; E = 0; I = 1 }}; compartments b {{ U = 9; Y = 1 }}
flow S -> E rate (0.3 * I + 2 * Y) / a; flow E -> I rate 5; flow I -> S rate 1
flow U -> Y rate (0.5 * I + 0.4 * Y) / b; flow Y -> U rate 1; infected E, I, Y""")
    first, second = (k[n, n] + k[0, 1] * k[1, 0] / (1 - k[1 - n, 1 - n]) for n in (0, 1))
    assert [m.r0(type=name).value for name in "EIY"] == approx([first, first, second])


def test_a_type_that_is_entered_in_two_ways_counts_both():
    """Infectious mosquitoes are born so, or come from the exposed. Every cycle passes through them."""
    m, reference = paper("rift_valley")
    vertical = float(at_start(m)["psi_v"])
    assert m.r0(type="I_v").value == approx(vertical + reference["r0"] * (reference["r0"] - vertical))


def test_the_type_number_of_one_stratum():
    m, _ = paper("risk_groups")
    k = np.array([[10, 0.1], [0.1, 1]]) * np.array([[0.2], [0.8]])
    assert m.r0().value == approx(max(np.linalg.eigvals(k)))
    assert m.r0(type="I[risk=H]").value == approx(k[0, 0] + k[0, 1] * k[1, 0] / (1 - k[1, 1]))


def test_diff_shows_the_steps():
    m = schisto.loads(SEIR)
    changes = schisto.diff(m, schisto.loads(SEIR + "flow E -> R rate gamma")).changes
    assert any((one.part, one.name, one.after) == ("R0", "k_E", "gamma + mu + sigma") for one in changes)


@LONG
def test_the_report_has_the_elasticities():
    assert "Elasticities of the reproduction number" in schisto.loads(SEIR).report()


@LONG
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no TeX")
@pytest.mark.parametrize("name", PAPERS)
def test_the_latex_compiles_and_fits_the_page(name, tmp_path):
    m, _ = paper(name)
    parts = (result.latex for result in (m.equations(), m.r0(), m.equilibria(), m.sensitivity("r0")))
    start = r"\documentclass{article}\usepackage{amsmath}\usepackage[a4paper,margin=2.5cm]{geometry}\allowdisplaybreaks"
    (tmp_path / "paper.tex").write_text("\n\n".join([start, r"\begin{document}", *parts, r"\end{document}"]))
    command = [shutil.which("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert [float(x) for x in re.findall(r"Overfull \\hbox \(([\d.]+)pt", log) if float(x) > 20] == []
