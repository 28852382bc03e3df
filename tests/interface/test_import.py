"""Importing SBML: a sample of the SBML Test Suite, published idioms, and files that must be refused."""

import gzip
import importlib.util
import math
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
from scipy import stats

import schisto

libsbml = pytest.importorskip("libsbml")

_spec = importlib.util.spec_from_file_location("sbml_suite", Path(__file__).with_name("sbml_suite.py"))
suite = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(suite)
needs_suite = pytest.mark.skipif(not suite.ARCHIVE.is_file(), reason="SCHISTO_SUITES does not hold sbml.tar.gz")


def mathml(formula):
    tree = libsbml.parseL3Formula(formula)
    return libsbml.writeMathMLToString(tree).split("?>")[1].replace("\n", "")


def document(level=3, **lists):
    """One list a line, from line 3."""
    space = "level3/version2/core" if level == 3 else "level2/version4"
    body = "\n".join(f"<listOf{name}>{''.join(items)}</listOf{name}>" for name, items in lists.items())
    head = f'<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level}" version="{2 if level == 3 else 4}">'
    return f'{head}\n<model id="m">\n{body}\n</model></sbml>'


def parameter(name, value=0, constant="false"):
    return f'<parameter id="{name}" value="{value}" constant="{constant}"/>'


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{mathml(formula)}</{kind}Rule>'


def reaction(name, takes, gives, law, more=""):
    """Of Level 2."""
    sides = (("Reactants", takes), ("Products", gives))
    ends = "".join(f"<listOf{side}>{''.join(map(party, all_))}</listOf{side}>" for side, all_ in sides if all_)
    return f'<reaction id="{name}">{ends}<kineticLaw>{mathml(law)}{more}</kineticLaw></reaction>'


def party(name):
    return f'<speciesReference species="{name}"/>'


def event(trigger, early="true", was="true", persistent="true", more="", **sets):
    """Of Level 3."""
    actions = "".join(f'<eventAssignment variable="{x}">{mathml(value)}</eventAssignment>' for x, value in sets.items())
    return (
        f'<event useValuesFromTriggerTime="{early}"><trigger initialValue="{was}" persistent="{persistent}">'
        f"{mathml(trigger)}</trigger>{more}<listOfEventAssignments>{actions}</listOfEventAssignments></event>"
    )


def timed(tag, formula):
    return f"<{tag}>{mathml(formula)}</{tag}>"


@pytest.fixture
def imported(tmp_path):
    def read(content):
        (path := tmp_path / "model.xml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return schisto.from_sbml(path)

    return read


@needs_suite
@pytest.mark.filterwarnings("ignore::schisto.ModelWarning")
@pytest.mark.parametrize(
    ("level", "number"),
    [(3, "00928"), (3, "01448"), (3, "01506"), (3, "01684"), (3, "01698"), (2, "01450")],
)
def test_a_sample_of_the_time_courses(level, number):
    case = suite.cases("semantic")[number]
    case = case if level == 3 else suite.at_level_2(case)
    assert suite.time_course_fault(case, suite.imported(case)) == ""


@needs_suite
def test_a_stochastic_case_and_that_its_criteria_can_fail():
    case = suite.cases("stochastic")["00028"]
    model = suite.imported(case)
    assert suite.stochastic_misses(case, model, 1000) <= suite.MOST_MISSES
    assert suite.stochastic_misses(case, schisto.loads(model.text.replace("Mu = 0.1", "Mu = 0.11")), 1000) > 20


@needs_suite
@pytest.mark.long
def test_the_whole_suite():
    seen = {}
    for kind in ("semantic", "level2", "stochastic"):
        faults = suite.run_all(kind, seen=seen)
        assert {number for number, fault in faults.items() if fault} <= {"00003" if kind == "stochastic" else "00950"}


@needs_suite
@pytest.mark.long
def test_the_stochastic_case_whose_criteria_an_exact_sampler_misses_too():
    """Births at 1 and deaths at 1.1: most lines die out, so a sample's variance is far from normal."""
    case, random = suite.cases("stochastic")["00003"], np.random.default_rng(0)

    def exact(runs):
        growth = math.exp(-0.1)
        dies, sizes = 1.1 * (1 - growth) / (1.1 - growth), [np.full(runs, 100)]
        for _ in range(50):  # Kendall's law: a line that survives a day has a geometric size
            lines = random.binomial(sizes[-1], 1 - dies)
            sizes.append(lines + (lines > 0) * random.negative_binomial(np.maximum(lines, 1), 1 - dies / 1.1))
        return np.array(sizes).T

    misses = [suite.count_misses(case, {"X": exact(1000)}) for _ in range(200)]
    assert np.mean(np.array(misses) > suite.MOST_MISSES) > 0.25
    ours, theirs = suite.simulated(case, suite.imported(case), stochastic=True, runs=20_000)["X"], exact(200_000)
    for day in (1, 10, 30, 50):
        assert stats.ks_2samp(ours[:, day], theirs[:, day]).pvalue > 0.001


def test_a_published_style_of_model_reads_as_a_person_would_write_it(imported):
    species = '<species id="{}" name="{}" compartment="town" initialConcentration="{}" boundaryCondition="{}"/>'
    local = '<listOfParameters><parameter id="k" value="0.1"/></listOfParameters>'
    model = imported(
        document(
            2,
            FunctionDefinitions=[f'<functionDefinition id="loss">{mathml("lambda(k, t, k * t)")}</functionDefinition>'],
            Compartments=['<compartment id="town" size="2"/>'],
            Species=[
                species.format(*row)
                for row in (("S", "susceptible", 495, "false"), ("I", "I", 5, "false"), ("R", "R", 0, "false"))
            ]
            + [species.format("sink", "sink", 0, "true")],
            Parameters=[parameter("beta"), parameter("mu", 0.01, "true")],
            Rules=[rule("assignment", "beta", "piecewise(0.5, time < 10, 0.2 - (mu - 0.01), time < 20, 0.3)")],
            Reactions=[
                reaction("infection", ["S", "I"], ["I", "I"], "town * beta * S * I / (S + I + R)"),
                reaction("recovery", ["I"], ["R"], "town * k * I", local),
                reaction("death", ["R"], ["sink"], "town * loss(mu, R)"),
            ],
            Events=[
                f'<event id="seed">{timed("trigger", "time > 5")}{timed("delay", "0")}<listOfEventAssignments>'
                f'<eventAssignment variable="I">{mathml("I + 1")}</eventAssignment></listOfEventAssignments></event>'
            ],
        )
    )
    for line in (
        "fn loss(k, t_) = k * t_",
        "param recovery_k = 0.1",
        'compartments town_total {\n  S = 495 * town "susceptible"\n  I = 5 * town\n  R = 0\n}',
        "let beta = if t < 10 then 0.5 else if t < 20 then 0.2 - (mu - 0.01) else 0.3",
        "flow infection: S -> I rate beta * I / (S + I + R)",
        "flow recovery: I -> R rate recovery_k",
        "flow death: R -> outside flux loss(mu, R_concentration) * town",
        "at 5 as seed { set I = (I_concentration + 1) * town }",
        "let S_concentration = S / town",
    ):
        assert f"\n{line}\n" in model.text


def test_events_that_fire_together_at_the_start_or_late(imported):
    names = ["a", "b", "c", "d", "e", "f", "g", "h", "k", "x"]
    model = imported(
        document(
            Parameters=[parameter(name, {"a": 1, "b": 2}.get(name, 0)) for name in names],
            Rules=[rule("rate", "x", "1")],
            Events=[
                event("time >= 1", a="b"),
                event("1 <= time", b="a"),  # a swap, since both read the state before
                event("x > 0.5 && c == 0", c="1"),
                event("x > 0.5 && c == 0", d="1"),  # persists
                event("x > 0.5 && c == 0", persistent="false", e="1"),
                event("time > 1.5", early="false", more=timed("priority", "1"), f="10 * f"),
                event("time > 1.5", early="false", more=timed("priority", "2"), f="f + 1"),
                event("x < 0.25 || x > 1.75", g="g + 1"),  # true at the start, which does not count
                event("time > 0.25", more=timed("delay", "1"), h="7"),
                event("a == 1", was="false", k="k + b"),
            ],
        )
    )
    results = model.run(at=[0, 1, 2])
    assert {name: results[name].values.tolist() for name in names[:-1]} == {
        "a": [1, 2, 2],
        "b": [2, 1, 1],
        "c": [0, 1, 1],
        "d": [0, 1, 1],
        "e": [0, 0, 0],
        "f": [0, 0, 10],
        "g": [0, 0, 1],
        "h": [0, 0, 7],
        "k": [2, 2, 2],
    }


def test_functions_and_brackets(imported):
    x = 0.3
    table = ", ".join(f"{n}, x * 1000 <= {n}" for n in range(1, 400))
    expected = {
        "x - (x - 1) - -x^2": 1 + x**2,
        "(-x)^2 / (2 * x) / (1 / x)": x**2 / 2,
        "(2^x)^2 + 2^(x^2) + 2^-x": 4**x + 2 ** (x**2) + 2**-x,
        "-(x + 1) * (x < 1) + piecewise(1, !(x > 1 || x < 0), 0)": -x,
        "tan(x) + tanh(x) + cosh(x)": math.tan(x) + math.tanh(x) + math.cosh(x),
        "arcsin(x) + 2 * arccos(x) + 4 * arctan(-9 * x)": math.asin(x) + 2 * math.acos(x) + 4 * math.atan(-9 * x),
        "arcsinh(-x) + 2 * arctanh(x) + arccosh(1 + x)": math.asinh(-x) + 2 * math.atanh(x) + math.acosh(1 + x),
        "log(2, x) + log(x) + root(3, x) + factorial(4)": math.log2(x) + math.log10(x) + x ** (1 / 3) + 24,
        "rem(-7, 2) + 10 * quotient(-7, 2) + xor(true, true, x < 1)": -30,
        f"piecewise({table}, 0)": 300,
        f"piecewise({table.replace('<=', '<')}, 0)": 301,
        f"piecewise({table}, x, x < 0, 0)": 300,
        " + ".join(["x"] * 3000): 3000 * x,
    }
    names = [f"y{number}" for number in range(len(expected))]
    rules = [rule("assignment", name, formula) for name, formula in zip(names, expected, strict=True)]
    model = imported(document(Parameters=[parameter("x", x), *map(parameter, names)], Rules=rules))._source.model()
    values = [schisto.dsl.evaluate(model, model.lets[name].value) for name in names]
    np.testing.assert_allclose(values, list(expected.values()), 1e-12)


def test_any_word_of_the_language_can_be_an_id(imported):
    grammar = (Path(schisto.dsl.__file__).parent / "syntax" / "grammar.lark").read_text()
    words = {*re.findall(r'"([a-z]+)"', grammar), "t", "dt", "scenario", "day", "years", "pi", "exp", "t_", "e5"}
    reserved = {*schisto.dsl.RESERVED, "t", "dt", "time", "scenario"}
    for word in sorted(words):
        name = word + "_" * (word in reserved)
        roles = {
            "species": document(
                2,
                Compartments=['<compartment id="c" size="1"/>'],
                Species=[f'<species id="{x}" compartment="c" initialAmount="1"/>' for x in ("ID", "B")],
                Reactions=[reaction("r", ["ID", "ID"], ["B"], "ID"), reaction("q", ["B"], ["ID"], "ID * B")],
            ),
            "time": document(
                FunctionDefinitions=[
                    f'<functionDefinition id="FN">{mathml("lambda(ID, exp(ID))")}</functionDefinition>'
                ],
                Parameters=[parameter("ID", 1, "true"), parameter("x")],
                Events=[event("time > ID", x="FN(ID)")],
            ),
        }
        for sbml in roles.values():
            text = imported(sbml.replace("ID", word).replace("FN", word + "s" * (word != "exp"))).text
            assert re.search(rf"^(param|\s) {name} = 1$", text, re.MULTILINE), word


def test_ids_that_collide_keep_apart(imported):
    text = imported(
        document(
            2,
            Compartments=['<compartment id="c" size="1"/>'],
            Species=['<species id="S" compartment="c" initialAmount="1"/>'],
            Parameters=[parameter(x, n, "true") for n, x in enumerate(["t", "t_", "S_concentration", "c_total"])],
        )
    ).text
    for line in ("param t__ = 0", "param t_ = 1", "let S_concentration_ = S / c", "compartments c_total_ {"):
        assert line in text


def test_names_and_notes_stay_text(imported):
    name = 'a" ; param evil = 1 "<b>\\x$\n param worse = 2 \u2028 #'
    notes = '<notes><p xmlns="http://www.w3.org/1999/xhtml">by <b>someone</b>\nparam noted = 3</p></notes>'
    sbml = document(Parameters=[f'<parameter id="x" name={quoteattr(name)} value="1" constant="true"/>'])
    model = imported(sbml.replace('<model id="m">', f'<model id="m" name={quoteattr(name)}>{notes}'))
    assert model.description == "a' ; param evil = 1 '<b>\\x$ param worse = 2 #"
    assert "\n# by someone param noted = 3\n" in model.text
    assert list(model._source.model().parameters) == ["x"]


def test_all_that_cannot_be_imported_is_named_at_once(imported):
    sbml = document(
        Parameters=[parameter("x"), parameter("y"), '<parameter id="blank" constant="true"/>'],
        Rules=[timed("algebraicRule", "x - 1"), rule("rate", "y", "delay(y, 1) + rateOf(x) + blank")],
        Reactions=['<reaction id="idle" reversible="false"/>'],
        Events=[event("y > 1", more=timed("delay", "2"), y="0"), event("y > 2", more=timed("priority", "y"), y="1")],
    )
    with pytest.raises(schisto.ModelError) as failure:
        imported(sbml)
    found = {
        (each.code, each.line, each.message.removesuffix(" cannot be imported")) for each in failure.value.diagnostics
    }
    assert found == {
        ("E1303", 3, "`blank`, which has no value,"),
        ("E1303", 4, "an algebraic rule"),
        ("E1303", 4, "the function `delay`"),
        ("E1303", 4, "the function `rateOf`"),
        ("E1303", 5, "the reaction `idle`, which has no kinetic law,"),
        ("E1303", 6, "an event with a delay"),
        ("E1303", 6, "an event's priority that varies"),
    }


PLAIN = document(Parameters=[parameter("x"), parameter("y")], Rules=[rule("rate", "x", "y")])
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
DOUBLING = [timed("functionDefinition", "lambda(x, x)").replace(">", ' id="f0">', 1)] + [
    timed("functionDefinition", f"lambda(x, f{n}(x) + f{n}(x))").replace(">", f' id="f{n + 1}">', 1) for n in range(60)
]
FAULTY = {
    "empty": ("", "E1301", 1),
    "cut short": (PLAIN[:-12], "E1301", 5),
    "binary": (b"\x89PNG\xff\x00", "E1301", 1),
    "unknown encoding": ("<?xml version='1.0' encoding='runes'?>" + PLAIN, "E1301", 0),
    "entity in UTF-16": (('<!DOCTYPE sbml [<!ENTITY e "m">]>\n' + PLAIN).encode("utf-16"), "E1301", 1),
    "archive": (b"PK\x03\x04", "E1301", 0),
    "entity": ('<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.txt">]>\n' + PLAIN.replace('"m"', '"&e;"'), "E1301", 1),
    "page": ("<html/>", "E1302", 1),
    "attribute": (PLAIN.replace('value="0"', 'value="many"'), "E1302", 3),
    "unknown name": (PLAIN.replace("> y <", "> z <"), "E1302", 4),
    "code as a name": (PLAIN.replace("> y <", "> 1; param z = 2 <"), "E1302", 4),
    "twice": (PLAIN.replace('id="y"', 'id="x"'), "E1302", 3),
    "circle": (PLAIN.replace("rateRule", "assignmentRule").replace("> y <", "> x <"), "E1302", 0),
    "package": (PLAIN.replace("</model>", f"<comp:listOfSubmodels {COMP}/></model>"), "E1303", 5),
    "deep": (PLAIN.replace("<ci> y </ci>", "<apply><minus/>" * 5000 + "<ci>y</ci>" + "</apply>" * 5000), "E1304", 4),
    "doubling": (
        document(FunctionDefinitions=DOUBLING, Parameters=[parameter("x")], Rules=[rule("rate", "x", "f60(x)")]),
        "E1302",
        0,
    ),
}


@pytest.mark.parametrize(("content", "code", "line"), FAULTY.values(), ids=FAULTY)
def test_a_faulty_file_is_refused_with_its_place(imported, content, code, line):
    with pytest.raises(schisto.ModelError) as failure:
        imported(content)
    first = failure.value.diagnostics[0]
    assert (first.code, first.line, Path(first.file).name) == (code, line, "model.xml")


@pytest.mark.parametrize(
    ("declared", "actual", "name"),
    [
        ("ISO-8859-1", "latin-1", "é"),
        ("koi8-r", "koi8-r", "ж"),
        ("Shift_JIS", "shift_jis", "虫"),
        ("utf8", "utf-8", "é"),
        ("UTF-8", "utf-16", "é"),
        ("ISO-8859-1", "utf-8-sig", "é"),
        *((None, actual, "é") for actual in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
    ],
)
def test_encodings(imported, declared, actual, name):
    head = f"<?xml version='1.0' encoding='{declared}'?>\n" if declared else ""
    content = (head + PLAIN.replace('id="x"', f'id="x" name="{name}"')).encode(actual)
    for packed in (content, gzip.compress(content)):
        assert f'state x = 0 "{name}"' in imported(packed).text


def test_the_command_writes_whole_files_only(tmp_path, cli):
    (good := tmp_path / "good.xml").write_text(PLAIN)
    (bad := tmp_path / "bad.xml").write_text(PLAIN[:-12])
    model = tmp_path / "model.schisto"
    assert cli(f"import {good} -o {model}").status == 0
    assert cli(f"import {bad} -o {model}").status == cli(f"import {good} -o {good}").status == 1
    assert model.read_text() == cli(f"import {good}").out == schisto.from_sbml(good).text
    assert "there is no file" in cli(f"import {tmp_path / 'absent.xml'}").err


@pytest.mark.parametrize(("text", "column"), [("time,y", 1), ("<?xml version='1.0'?><sbml <", 28)])
def test_an_error_on_the_first_line_quotes_the_file_as_it_is(text, column, tmp_path):
    (tmp_path / "a.xml").write_text(text)
    with pytest.raises(schisto.ModelError) as failure:
        schisto.from_sbml(tmp_path / "a.xml")
    assert (failure.value.diagnostics[0].column, f"1 | {text}\n" in str(failure.value)) == (column, True)
