"""What the checker makes of each construct, held against values worked out on paper."""

import json
import math
import pickle
import unicodedata
from fractions import Fraction

import numpy as np
import pytest

from schisto.dsl import ModelError, depends_on, evaluate, read, read_target, read_time, read_value, terms
from schisto.dsl.syntax import generate, lalr

PEOPLE = "compartments people { S = 100 - I; I = 10 }\n"
AGES = "dim age = 1..3\ndim other like age\ndim site = lake, canal\n"
ROWS = "site,start,dose,kind\nlake,0,1,low\nlake,2,2,high\ncanal,1,3,low\nriver,0,4,low\nriver,0,5,low\n"


def value(model, name, **settings):
    dims = tuple(dim for dim in model.dims if dim in model.declared(name).dims)
    return evaluate(model, terms.Name(name, dims=dims), {key: np.array(x, float) for key, x in settings.items()})


def test_every_bundled_model_checks_under_every_scenario(library):
    for path in library.glob("*.schisto"):
        source = read(path, library)
        assert [each for each in source.diagnostics() if each.severity == "error"] == []
        assert len({source.model(name).fingerprint for name in source.scenarios}) == len(source.scenarios)


def test_the_parsers_tables_are_those_of_the_grammar():
    is_current = json.loads(lalr.TABLES.read_bytes()) == generate.make_tables()
    assert is_current, "run: python -m schisto.dsl.syntax.generate"


def test_the_grammar_has_no_conflict(caplog):
    from lark import Lark, logger

    with caplog.at_level("DEBUG", logger.name):
        Lark(generate.GRAMMAR.read_text("utf-8"), parser="lalr", start=generate.STARTS, debug=True)
    assert "conflict" not in caplog.text.lower()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2^2 + 2^3^2 + 2^-1", 508.5),
        ("1 / 4 weeks", 1 / 28),
        ("mod(-1, 3) + 0 / 0 + 70% + 1_000", 1002.7),
        ("not 1 > 2 and 3 in 1..3", 1),
        ("10 days in 1..2 weeks", 1),
        ("3 × 2 ** 2 − 8 ÷ 4", 10),
        ("sum(age * other where other < age)", 11),
        ("if age > 1 then (age^2)[age = age - 1] else 7", [7, 1, 4]),
        ("age < 3 and age[age = age + 1] == 2", [1, 0, 0]),
        ("(site + 1 == canal) + 2 * (site > lake)", [1, 2]),
        ("bands(age, 0: 5, 2: 6, 2.5: 7)", [5, 6, 7]),
        ("interpolate(age, 1.5: 10, 2.5: 20)", [10, 15, 20]),
        ("root(x in 0..9: x^2 == age)", np.sqrt([1, 2, 3])),
        ("cdf(negbinomial(2, 1), 0) + pdf(poisson(2), 1)", 1 / 3 + 2 * math.exp(-2)),
        ("lognormal(2, 1)", 2 * math.exp(0.5)),
        ('table("d.csv", "dose", start <= age, site)', [[1, 3], [2, 3], [2, 3]]),
        ('table("d.csv", "dose", site, start = age, else 9)', [[9, 3], [2, 9], [9, 9]]),
        ('table("d.csv", "kind", site = lake, start <= age) == table("d.csv", "kind", dose = 1)', [1, 0, 0]),
    ],
)
def test_formulas(source, formula, expected):
    model = source(f"{AGES}let x = {formula}", d_csv=ROWS).model()
    np.testing.assert_allclose(value(model, "x"), expected, rtol=1e-12)


def test_a_lookup_follows_its_parameters(source):
    text = AGES + 'param home = lake; param day = 1\nlet x = table("d.csv", "dose", site = home, start <= day)'
    model = source(text, d_csv=ROWS).model()
    found = [[value(model, "x", home=home, day=day) for day in (0, 1, 2.5)] for home in (0, 1)]
    np.testing.assert_equal(found, [[1, 1, 2], [np.nan, 3, 3]])
    assert depends_on(model, model.lets["x"].value) == {"home", "day"}


def test_a_key_that_is_off_by_a_rounding_finds_its_row(source):
    model = source('param a = 0.1\nlet x = table("d.csv", "y", x = a + 0.2, else 0)', d_csv="x,y\n0.3,7\n").model()
    assert value(model, "x") == 7


@pytest.mark.filterwarnings("error")
def test_keys_may_be_infinite_or_far_apart(source):
    rows = "low,x\n-inf,1\n-1e308,2\n2,3\n1e308,4\ninf,5\n"
    model = source(AGES + 'let x[age] = table("t.csv", "x", low <= [-1.5e308, 1, 2])', t_csv=rows).model()
    assert value(model, "x").tolist() == [1, 2, 3]


def test_units_of_parameters(source):
    text = (
        "param a = 2 per week in 1..3; param b = 1 / a; param c = a + 1 per day; param d = 1 per week in 1..2 per day"
    )
    model = source(text + "\nscenario off { replace param a = 0 }").model()
    units = {name: (each.unit.text, each.unit.scale) for name, each in model.parameters.items()}
    week = ("per week", Fraction(1, 7))
    assert units == {"a": week, "b": ("week", 7), "c": ("per day", 1), "d": week}
    assert [end.value for name in "ad" for end in model.parameters[name].range] == [1, 3, 7, 14]


@pytest.mark.parametrize("rate", ["b * (1 + 0.1 * t)", "0.1 * (1 + t / 1 year)", "b * floor(t)", "b * integral(I)"])
def test_what_may_be_a_pure_number_is_not_refused(codes, rate):
    assert codes(f"{PEOPLE}param b = 1 per day\nflow S -> I rate {rate}") == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("param b = 1 per day\nflow S -> I rate b * dt", ["E0301"]),
        ("param a = 1 +\nlet b = a * gama + bta\nlet c = b", ["E0101", "E0201", "E0201"]),
        ("let a = (1 + 2\nparam b = 2 2\nlet c = a + b", ["E0103", "E0101"]),
        ("control c {\n  set = 1\n  scale nothing by 2\n}\nscenario a = c\nscenario b = c", ["E0101", "E0201"]),
        ("control c { cost 1 once\nparam a = b", ["E0103", "E0201"]),
        ("paramx = 1", ["E0101"]),
        ("fn unused(x) = x + y", ["E0201"]),
        ("fn f(x) = g(x)\nfn g(x) = f(x)\nlet y = f(1)", ["E0203"]),
        ("compartments people2 { A = 10 - people2 }", ["E0203"]),
        ("flow a: S -> I rate 1\nflow S -> outside rate a / S", ["E0203"]),
        ("flow a: S -> I rate 1 / (1 + cumulative(a))", []),
        ("flow a: S -> I rate 1\noutput x = cumulative(a * a)", ["E0605"]),
        ("param a = 1; param b = a\nscenario s { set a = b }", ["E0203"]),
        ("param a = 1\ncontrol c(a = 2) { set a = a }", []),
        (AGES + "param n = 4\nlet x = age[age = n]", ["E0403"]),
        (AGES + "let x = if age < 3 then sum(age[age = age + 1], age) else 0", ["E0403"]),
        (AGES + "param a[age] = 1\nscenario s { set a[age = 1] = 2; set a = 3 where age > 1 }", []),
        (AGES + "param a[age] = 1\nscenario s { set a[age = 2] = 2; set a = 3 where age > 1 }", ["E0506"]),
        ("param a = 1; let b = 2 * a\nflow S -> I after b\nscenario s { set a = 2 }", ["E1017"]),
        ("param a = 2\nflow S -> I after erlang(3, a)\nscenario s { scale a by 2 }", ["E1017"]),
        ("param a = 2\nflow S -> I after erlang(a, 3)\nscenario s { scale a by 2 }", []),
        ("param a = 1\nlet x = delay(S, a)\ncontrol c { set a = 2 }", ["E1017"]),
        ("param a = 1\ncontrol c { every a { } }\ncontrol d { set a = 2 }\nscenario s = c + d", ["E1017"]),
        ("param a = 1\ncontrol c { every a { } }\ncontrol d { set a = 2 }", []),
        ("param a = 1\ncontrol c { set a = 2 }\nscenario s = c from a", ["E1017"]),
        ("param cost_low = 1\nevery 1 { cost 2 }", ["E0202"]),
        ("param cost_low = 1", []),
        ("param rate = 1; param start = 2; param year = 3\nflow S -> I rate rate\nat start + year { }", []),
    ],
)
def test_each_fault_is_reported_once(codes, text, expected):
    assert codes(PEOPLE + text) == expected


@pytest.mark.parametrize(
    ("pasted", "fix"),
    [
        ("0,5", "`0.5`"),
        ("1,000.5", "`1_000.5`"),
        ("1.000,5", "`1_000.5`"),
        ("exp(-0,5 * 2)", "`0.5`"),
        ("1 ~ normal(0,5, 1)", "`0.5`"),
        ("bands(1, 0: 0,5, 2: 1)", "`0.5`"),
        ("max(2 * 0,5, 1)", "`0.5`"),
        ("2 × 10⁻³", "`10^-3`"),
        ("（1)", "`(`"),
    ],
)
def test_what_is_pasted_from_a_paper_gets_its_fix(source, pasted, fix):
    assert fix in source(f"param a = {pasted}").diagnostics()[0].hint


def test_commas_that_are_evenly_spaced_are_not_doubted(codes):
    assert codes("param a = min(0,5,1) + max(0,1 - 2) + min(0, 5, 1)") == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_files_as_people_save_them(tmp_path, library, encoding):
    other = "é" if encoding == "cp1252" else unicodedata.normalize("NFD", "é")
    text = f"time {{ unit day; scheme ode }}\r\nparam\té\xa0= 2 “naïve”\r\nlet x = {other} +\r\n 1\r\n"
    (tmp_path / "m.schisto").write_bytes(text.encode(encoding))
    model = read(tmp_path / "m.schisto", library).model()
    assert (value(model, "x"), model.parameters["é"].description) == (3, "naïve")


def test_a_target_keeps_the_coordinate_of_its_source(source):
    flow = source(AGES + "compartments p[age] { S = 1; I = 0 }\nflow f: S[age = 2] -> I rate 1").model().flows["f"]
    assert (flow.dims, [pick.position.value for pick in flow.routes[0].targets[0].picks]) == ((), [1])


def test_stratifying_shares_out_sizes_and_leaves_the_sums_of_the_base(source):
    base = (
        "time { unit day; scheme ode }\n" + AGES + "compartments people[age] { S = 100 - I; I = 10 }\nlet all = sum(S)"
    )
    text = 'model m extends "b.schisto"\nstratify people by site as [0.6, 0.4]\nlet whole = sum(S)'
    model = source(text, b_schisto=base).model()
    np.testing.assert_allclose(value(model, "all"), [162, 108])
    np.testing.assert_allclose(value(model, "whole"), 270)


def test_a_replacement_keeps_its_dimensions_and_errors_point_into_the_right_file(source):
    base = "time { unit day; scheme ode }\n" + AGES + "param k = 1\nlet x = k * age\nlet y = sum(x)"
    assert value(source('model m extends "b.schisto"\nreplace let x = 2', b_schisto=base).model(), "y") == 6
    (found,) = source('model m extends "b.schisto"\nremove param k', b_schisto=base).diagnostics()
    assert (found.code, found.file[-9:], found.line, found.column) == ("E0201", "b.schisto", 6, 9)


def test_windows_intersect_and_events_count_from_the_start_of_their_control(source):
    text = (
        PEOPLE
        + "control c(k = 1) { every 2 from 1 { add k to I } }\nscenario s = c from 3 until 9\nat 4 { add 1 to S }"
    )
    model = source(text).model("s from 5 until 20 + c(k = 2)")
    assert (model.uses[0].start.value, model.uses[0].until.value) == (5, 9)
    assert [event.use for event in model.events] == ["c", "c#2", None]
    assert [event.trigger.first.value for event in model.events[:2]] == [6, 1]
    assert (value(model, "c.k"), value(model, "c.k#2"), value(model, "c.k#2", **{"c.k": 7})) == (1, 2, 7)


def test_a_source_travels_without_its_files(source, tmp_path):
    made = source('let x = 0\nscenario s { replace let x = table("d.csv", "dose", start = 2) }', d_csv=ROWS)
    packed = pickle.dumps(made)
    (tmp_path / "d.csv").unlink()
    assert value(pickle.loads(packed).model("s"), "x") == 2


def test_options(source):
    made = source(AGES + "param b[site, age] = 1 per week; param home = lake")
    model = made.model(time={"step": "6 hours", "scheme": "euler", "every": "2"})
    assert (model.time.step, model.time.scheme, model.time.reports.period) == (Fraction(1, 4), "euler", 2)
    assert (read_time(model, "3/305"), read_time(model, "2 weeks")) == (Fraction(3, 305), 14)
    target = read_target(model, "b[age=3]")
    assert (target.dims, target.index) == (("site",), (slice(None), 2))
    assert read_value(model, target, "[1, 2] per day").tolist() == [7, 14]
    assert read_value(model, target, "70%") == 0.7
    assert read_value(model, read_target(model, "home"), "canal") == 1
    for name, text, code in [
        ("hom", "1", "E0902"),
        ("b[age=4]", "1", "E0403"),
        ("home", "1", "E0903"),
        ("b", "1 day", "E0904"),
    ]:
        with pytest.raises(ModelError, match=code):
            read_value(model, read_target(model, name), text)


def test_flows_are_removed_and_replaced_by_name_or_by_ends(source):
    flows = "flow a: S -> I rate 1\nflow I -> S rate 2\nflow b: I -> outside rate 3\n"
    variant = "scenario s { remove flow a; remove flow I -> S; replace flow I -> outside rate 4 }"
    found = source(PEOPLE + flows + variant).model("s").flows
    assert {name: flow.value.value for name, flow in found.items()} == {"b": 4}
