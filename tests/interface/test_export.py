"""Exports, run by libroadrunner, by a bare JAX, and by ourselves after an import."""

import ast
import re
import subprocess
import sys
from functools import cache
from itertools import product
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import schisto
from schisto.cli.main import execute

libsbml = pytest.importorskip("libsbml")

TIGHT = {"rtol": 1e-11, "atol": 1e-12}

# Strata, stages, an empty stratum, a start that is not 0, controls, costs, and each kind of event.
EVERYTHING = """
model everything
time { unit week; from 10; until 22; report every 0.7; scheme SCHEME; step 0.1 }
dim site = lake, river, empty
dim age = 0..2
dim other like age
param β = 0.2 per day
param gamma = 0.5
param delta = gamma / 2
param weight[age, site] = [[1, 2, 0], [3, 4, 0], [5, 6, 0]]
param mixing[other, age] = [[1, 0.5, 0], [0.2, 1, 0.5], [0, 0.3, 1]]
param home = river
compartments people[age, site] { S = 100 * weight; E = 0; I = weight; R = 0 }
compartments worms { single = 50; pair = 0 }
state water = 1
state alarms = 0
change water = bands(mod(t, 3), 0: 1, 1.25: 0, 2: 3) + (if t in 15..15.01 then 100 else 0) - water
let force = β * sum(mixing * (I / people)[age = other], other) * min(water, 2)
flow infection: S -> E rate force
flow E -> I after erlang(1 week, 3)
flow I -> R rate gamma
flow R -> S rate delta where site == home
flow people -> people[age = age + 1] rate 0.05 where age < 2
flow 2 single -> pair flux 0.001 * single^2
when sum(I) > 150 { set alarms = alarms + 1 }
every 2.1 from 7.9 { move 10% of R -> S }
at 12.1 { set alarms = 10 * alarms + 1; add 5 to I[age = 0, site = lake] }
control treat(coverage = 40%) {
  scale gamma by 2
  every 1.4 { move coverage of I -> R where age >= 1; cost 1..2 each coverage * sum(I) }
  cost 3 per week
}
scenario plan = treat from 12.1 until 17.7
output S, E, I, pair, alarms, water, gamma
output cases = incidence(infection)
output at_home = sum(I[site = home])
"""

STEPWISE = """
time { unit day; step 0.5; until 12; report at 0, 1, 2.5, 7, 12; scheme hazard }
dim age = 0..2
param k = 0.7; param lag = 1.25
compartments people[age] { S = 100; E = 5; I = 1 + age }
state memory = 0
next memory = window(sum(I), 2) + root(x in 0..10: x^3 + x == k)
let clumped = 1 - cdf(negbinomial(2, k), age) + pdf(normal(0, 1), k) + cdf(poisson(k), 1)
flow S -> E rate 0.001 * delay(sum(I), lag, 0) * clumped
flow E -> I after 2 days
then { flow I -> S rate 0.1; add 0.01 * memory to S[age = 0] }
every 0.25 { move 1% of people -> people[age = age + 1] where age < 2 }
output S, E, I, memory
"""

HOSTILE = "<script>alert('x')</script> & \\frac{a}{b} $x$ ''' ]]> --> {0} %s \\"
AWKWARD = f"""
model lambda "{HOSTILE}"
time {{ unit day; until 2; scheme ode }}
param import = 2 "{HOSTILE}"; param jnp = 3; param β = 0.5; param beta = 0.25; param ſ = 1; param s = 2
param float = 1; param state = 1; param time_ = 1; param settings = 1; param p = 1; param 率 = 1
compartments class "{HOSTILE}" {{ None = 10 "{HOSTILE}"; def = 0 }}
let all = import + jnp + β + beta + ſ + s + float + state + time_ + settings + p + 率
flow return: None -> def rate all / 20 "{HOSTILE}"
at 1 as print "{HOSTILE}" {{ add 1 to None }}
"""


def cells(results):
    """Each cell of each output over time, by its id in an export."""
    for name, array in results.data_vars.items():
        dims = array.dims[1:]
        for labels in product(*(array[dim].values for dim in dims)):
            yield "_".join([name, *map(str, labels)]), array.sel(dict(zip(dims, labels, strict=True))).values


def assert_valid(sbml):
    document = libsbml.readSBMLFromString(sbml)
    document.checkConsistency()
    faults = [document.getError(n) for n in range(document.getNumErrors())]
    assert [fault.getMessage() for fault in faults if fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []


def imported(sbml, folder):
    (folder / "model.xml").write_text(sbml, encoding="utf-8")
    return schisto.from_sbml(folder / "model.xml")


def module_of(text):
    namespace = {}
    with jax.enable_x64():
        enabled = text.replace('jax.config.update("jax_enable_x64", True)', "")  # which would outlast the test
        exec(compile(enabled, "exported", "exec"), namespace)  # noqa: S102
    return namespace


def assert_same_as_module(model, within, params=None, **options):
    ours = model.run(set=params, hold=True, **options)
    with jax.enable_x64():
        theirs = jax.jit(module_of(model.to_jax(**options))["simulate"])(params)
    for name in ("time", *ours.data_vars):
        np.testing.assert_allclose(theirs[name], ours[name], within, within * 1e-3, err_msg=name)


CASES = {
    "sir": ("sir", {"scenario": "distancing", "set": {"N": 5000}}),
    "ishikawa": ("ishikawa", {"scenario": "treat", "set": {"stages": 2, "village": "san_roque"}}),
    "everything": (EVERYTHING.replace("SCHEME", "ode"), {"scenario": "plan", "set": {"weight[age=1, site=lake]": 7}}),
    "campaign": ("ishikawa", {"scenario": "campaign"}),
}
LONG = pytest.mark.long


@cache
def run_and_export(case):
    source, options = CASES[case]
    model = schisto.loads(source) if "\n" in source else schisto.load(source)
    return model.run(**options, **TIGHT), model.to_sbml(**options)


@pytest.mark.parametrize("case", ["sir", "ishikawa", "everything", pytest.param("campaign", marks=LONG)])
def test_roadrunner_gives_the_same_numbers(case):
    roadrunner = pytest.importorskip("roadrunner")  # the newest Python may have no build of it
    ours, sbml = run_and_export(case)
    assert_valid(sbml)
    expected, runner = dict(cells(ours)), roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
    runner.integrator.maximum_num_steps = 10**6
    theirs = runner.simulate(times=(ours.time - ours.time[0]).values.tolist(), selections=list(expected))
    for name, values in expected.items():
        np.testing.assert_allclose(theirs[name], values, 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", ["sir", *(pytest.param(case, marks=LONG) for case in list(CASES)[1:])])
def test_export_and_import_change_no_result(case, tmp_path):
    ours, sbml = run_and_export(case)
    expected, again = dict(cells(ours)), imported(sbml, tmp_path).run(**TIGHT)
    assert list(again.data_vars) == list(expected)
    np.testing.assert_allclose(again.time, ours.time, 1e-15)
    for name, values in expected.items():
        np.testing.assert_allclose(again[name], values, 1e-8, 1e-10, err_msg=name)


def test_events_come_back_as_they_were(tmp_path):
    text = imported(schisto.loads(CASES["everything"][0]).to_sbml(scenario="plan"), tmp_path).text
    assert "time { unit week; from 10; until 22; report every 0.7; scheme ode }" in text
    assert re.findall(r"^(?:at|every) .*?(?= as )", text, re.MULTILINE) == [
        "every 0.7",
        "at 12.1",
        "at 17.7",
        "every 2.1",
        "at 12.1",
        "every 1.4 from 12.1 until 17.7",
    ]


def test_a_flow_is_a_reaction_and_comes_back_as_it_was(tmp_path):
    text = imported(schisto.load("sir").to_sbml(), tmp_path).text
    assert "flow infection: S -> I rate I * beta / people" in text
    assert 'param gamma = 0.1 "recovery"' in text


@pytest.mark.parametrize(
    ("source", "named"),
    [
        (STEPWISE, ["the scheme `hazard`"]),
        (STEPWISE.replace("hazard", "ode"), ["fixed dwell", "`next` rule", "action in `then`", "`delay`", "`window`"]),
        ("time { unit day; scheme ode }\nstate x = 1\nchange x = root(y in 0..9: y^3 == x)", ["`root`, which `x`"]),
        ("time { unit day; scheme ode }\nstate x = 1\nchange x = cdf(normal(0, 1), x)", ["`cdf` of `normal`"]),
    ],
)
def test_what_sbml_cannot_hold_is_named(source, named):
    with pytest.raises(schisto.ModelError) as failure:
        schisto.loads(source).to_sbml()
    assert {each.code for each in failure.value.diagnostics} == {"E1306"}
    assert all(what in str(failure.value) for what in named)


def test_a_let_that_nothing_needs_is_left_out_with_a_warning():
    model = schisto.loads("time { unit day; scheme ode }\nstate x = 1\nchange x = -x\noutput y = gammaln(x)")
    with pytest.warns(schisto.ModelWarning, match="`y` is left out"):
        assert_valid(model.to_sbml())


@pytest.mark.parametrize(("scheme", "rtol"), [("ode", 1e-7), pytest.param("euler", 1e-11, marks=LONG)])
def test_a_module_gives_the_same_numbers(scheme, rtol):
    model = schisto.loads(EVERYTHING.replace("SCHEME", scheme))
    assert_same_as_module(model, rtol, {"β": 0.25, "gamma": 0.4, "treat.coverage": 0.3}, scenario="plan", **TIGHT)


@pytest.mark.filterwarnings("ignore:.*W1010")
def test_a_module_holds_histories_dwell_times_and_roots():
    model = schisto.loads(STEPWISE)
    assert_same_as_module(model, 1e-11, {"k": 0.9})


@LONG
@pytest.mark.filterwarnings("ignore:.*W1010")
def test_a_module_has_gradients_and_refuses_unknown_names():
    model = schisto.loads(STEPWISE)
    simulate = module_of(model.to_jax())["simulate"]
    with jax.enable_x64():
        slope = jax.grad(lambda start: simulate({"S": start})["memory"][-1])(100.0)
    low, high = model.run(set={"S": np.array([[99.99] * 3, [100.01] * 3])}).memory[:, -1].values
    assert float(slope) == pytest.approx((high - low) / 0.02, 1e-6)
    for name in ("gama", "lag"):
        with pytest.raises(KeyError, match=name):
            simulate({name: 1})


@LONG
@pytest.mark.filterwarnings("ignore::schisto.ModelWarning")
@pytest.mark.parametrize("name", schisto.bundled())
def test_the_module_of_each_bundled_model(name):
    model = schisto.load(name)
    scheme = "hazard" if name == "ross" else None  # under `ode`, a module refuses its fixed dwell time
    for scenario in {"baseline", *model.scenarios[1:2]}:
        assert_same_as_module(model, 1e-6, scenario=scenario, scheme=scheme, stochastic=False, **TIGHT)


def test_a_modules_remainder_is_never_negative(x64):
    """Just where rounding makes the year turn, a table of the day of the year would have no row."""
    mod = module_of(schisto.loads("time { unit day; until 1; scheme ode }\noutput y = mod(t, 365)").to_jax())["mod"]
    ends = 365.0 * np.arange(1, 11)[:, None]
    assert mod(ends * (1 - 1e-13) + np.arange(-20, 20) * np.spacing(ends), 365).min() == 0


@LONG
def test_an_ode_module_works_under_vmap_and_jacfwd():
    simulate = module_of(schisto.load("sir").to_jax(set={"beta": 0}))["simulate"]
    rates = np.array([0.1, 0.2])
    with jax.enable_x64():
        slopes = jax.vmap(jax.jacfwd(lambda gamma: simulate({"gamma": gamma}, [10])["I"][0]))(rates)
    np.testing.assert_allclose(slopes, -100 * np.exp(-10 * rates), 1e-6)


@LONG
def test_tables_with_keys_that_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{site},{day},{day * day + site}" for site in (1, 2) for day in range(40)]
    (tmp_path / "rain.csv").write_text("\n".join(["site,day,rain", *rows]))
    model = schisto.loads(
        "time { unit day; step 1; until 40; report every 8; scheme euler }\nparam site = 1\nstate total = 0\n"
        'change total = table("rain.csv", "rain", site, day <= t)'
    )
    expected = pytest.approx([sum(day * day + 2 for day in range(end)) for end in range(0, 41, 8)], 1e-9)
    with jax.enable_x64():
        assert module_of(model.to_jax())["simulate"]({"site": 2})["total"].tolist() == expected
    again = imported(model.to_sbml(scheme="ode"), tmp_path)
    assert again.run(set={"site": 2}).total.values.tolist() == expected


@LONG
def test_a_module_runs_without_schisto(tmp_path):
    assert execute(["export", "sir", "--to", "jax", "--set", "beta=0", "-o", str(tmp_path / "sir.py")]) == 0
    script = "import sys; sys.modules['schisto'] = None; import sir; print(float(sir.simulate(times=[10])['I'][0]))"
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(printed.stdout) == pytest.approx(10 * np.exp(-1), 1e-7)


def test_names_and_descriptions_stay_text(tmp_path):
    model = schisto.loads(AWKWARD)
    sbml, module = model.to_sbml(), model.to_jax()
    assert_valid(sbml)
    elements = list(ElementTree.fromstring(sbml).iter())
    assert sum(element.get("name") == HOSTILE for element in elements) >= 5
    assert not any("script" in element.tag for element in elements)
    again = imported(sbml, tmp_path)
    assert again.description == HOSTILE

    assert HOSTILE in module
    assert "alert" not in ast.unparse(ast.parse(module))
    rate = 14.75 / 20
    expected = pytest.approx(10 * np.exp(-2 * rate) + np.exp(-rate), 1e-7)
    assert float(again.run()["None"][-1]) == expected
    with jax.enable_x64():
        assert float(module_of(module)["simulate"]()["None"][-1]) == expected


def test_the_command_refuses_to_clobber_or_mislabel(tmp_path, capsys):
    (model := tmp_path / "model.xml").write_text(schisto.load("sir").text)
    assert execute(["export", str(model), "--to", "sbml", "-o", str(model)]) == 1
    assert execute(["export", "sir", "--to", "sbml", "-o", str(tmp_path / "sir.py")]) == 1
    assert execute(["export", "sir", "--to", "sbml", "--scenario", "all"]) == 1
    assert execute(["export", "sir"]) == 2
    assert capsys.readouterr().out == ""
    assert list(tmp_path.iterdir()) == [model]
    assert model.read_text() == schisto.load("sir").text
