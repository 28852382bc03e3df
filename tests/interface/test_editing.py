"""`new`, `fmt`, `diff` and `explain`."""

import io
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import schisto
from schisto.dsl import catalogue

ROOT = Path(__file__).parents[2]
SIS = """model sis
time { unit day; until 10; scheme ode }
param beta = 0.3 per day
param gamma = 0.1 per day
param delta = 2 * gamma
compartments people { S = 990; I = 10 }
flow S -> I rate beta * I / people
flow I -> S rate gamma
infected I
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sis.schisto").write_text(SIS)


def variant(text):
    return schisto.loads(f'model v extends "sis.schisto"\n{text}')


def changes(difference, part):
    return {(one.section, one.name): one[3:] for one in difference.changes if one.part == part}


@pytest.mark.parametrize(
    "base", [pytest.param(n, marks=[pytest.mark.long] * (n not in ("sir", "ishikawa"))) for n in schisto.bundled()]
)
def test_a_new_variant_is_sound_with_and_without_its_examples(cli, base):
    assert cli(f"new mine --from {base}").status == 0
    text = Path("mine.schisto").read_text("utf-8")
    assert schisto.format(text) == text
    assert schisto.loads(text).name == "mine"
    opened, count = re.subn(r"(?m)^# (?=[a-z])", "", text)
    assert count >= 3
    schisto.loads(opened)


def test_new_finds_its_base_from_its_own_folder_and_ends_its_run(cli):
    Path("sis.schisto").write_text(SIS.replace("until 10;", ""))
    Path("work").mkdir()
    assert cli("new 'work/2nd try' --from sis.schisto").status == 0
    model = schisto.load("work/2nd try.schisto")
    assert (model.name, model._source.model().time.until) == ("_2nd_try", 100)


@pytest.mark.parametrize(
    ("line", "code"),
    [("sis", "E1502"), ("''", "E1502"), ("a --from sri", "E0920"), ("nowhere/a", "E0821"), ("a --from .", "E0104")],
)
def test_new_refuses_and_writes_nothing(cli, line, code):
    finished = cli(f"new {line}")
    assert (finished.status, code in finished.err) == (1, True)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"sis.schisto": SIS}


def test_fmt_goes_on_past_a_bad_file_and_leaves_it_alone(cli):
    texts = {"bad": "let x=(1\n", "good": "let x=1\n"}
    for name, text in texts.items():
        Path(name).write_text(text)
    assert cli("fmt --check good sis.schisto") == (1, "", "good: would be formatted\n")
    assert Path("good").read_text() == texts["good"]
    finished = cli("fmt bad absent good")
    assert finished.status == 1
    assert all(said in finished.err for said in ("bad:1:7", "cannot read `absent`", "good: formatted"))
    assert [Path(name).read_text() for name in texts] == [texts["bad"], "let x = 1\n"]
    assert cli("fmt --check good") == (0, "", "")


@pytest.mark.parametrize(("flag", "status", "out"), [("", 0, "let β = 1\n"), ("--check", 1, "")])
def test_fmt_of_standard_input(cli, monkeypatch, flag, status, out):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("let β=1".encode())))
    assert cli(f"fmt - {flag}")[:2] == (status, out)


def test_diff_follows_a_parameter_to_the_steady_state_and_r0():
    found = schisto.diff(variant("replace param gamma = 0.15 per day"))
    assert changes(found, "parameters") == {("", "gamma"): (0.1, 0.15, "per day"), ("", "delta"): (0.2, 0.3, "per day")}
    # At rest, S = N gamma / beta.
    resting = changes(found, "steady states")
    assert set(resting) == {("with infection", "S"), ("with infection", "I")}
    assert resting["with infection", "S"][:2] == pytest.approx((1000 / 3, 500))
    assert changes(found, "R0") == {("", "value"): (pytest.approx(3), pytest.approx(2), "")}
    assert found.unchanged == ("initial values", "equations")
    assert "value  3 -> 2  (-33.3%)" in str(found)


def test_diff_shows_an_equilibrium_that_is_lost():
    resting = changes(schisto.diff(variant("replace param gamma = 0.6 per day")), "steady states")
    assert resting["without infection", "stability"][:2] == ("not stable", "stable")
    assert resting["with infection", "I"][:2] == (pytest.approx(2000 / 3), None)


def test_diff_solves_unknowns():
    solved = "replace param beta = ? per day\n"
    found = schisto.diff(variant(solved), variant(solved + "replace compartments people { I = 990 }"))
    assert changes(found, "unknowns") == {("", "beta"): (pytest.approx(0.1 / 0.99), pytest.approx(0.2), "per day")}


def test_diff_says_why_a_part_fails_and_leaves_out_one_that_does_not_apply():
    seasonal = variant("replace flow I -> S rate gamma * (1 + sin(t / 1 day))")
    found = schisto.diff(seasonal)
    assert [note.partition(",")[0] for note in found.notes] == ["Not compared: steady states", "Not compared: R0"]
    assert "E1101" in found.notes[0]
    assert len(changes(found, "equations")) == 2
    same = schisto.diff(seasonal, seasonal)
    assert (bool(same), same.notes) == (False, ())
    assert str(same) == "The same in both: declarations, parameters, initial values, equations."


def test_diff_ignores_layout_order_and_descriptions():
    Path("other.schisto").write_text("\n".join(SIS.replace("= 0.3 per day", '=0.3 per day "b"').split("\n")[::-1]))
    assert not schisto.diff("sis.schisto", "other.schisto", steady=False)


def test_diff_as_json_has_cells_units_and_controls(cli):
    added = (
        "dim site = a, b\nparam w[site] = [1, 2]\nreplace param beta = 2.1 per week\ncontrol c {\n  scale beta by 0\n}"
    )
    Path("v.schisto").write_text(variant(added).text)
    rows = {tuple(row.values()) for row in json.loads(cli("diff v.schisto --no-steady --format json").out)}
    assert rows >= {
        ("declarations", None, "c", None, "control c { scale beta by 0 }", None),
        ("parameters", None, "w[site=b]", None, 2, None),
        ("parameters", None, "beta", "0.3 per day", "2.1 per week", None),
    }


def test_explain_shows_every_entry_as_the_manual_does(cli):
    page = runpy.run_path(ROOT / "docs/hooks.py")["on_page_markdown"]((ROOT / "docs/errors.md").read_text("utf-8"))
    assert re.findall(r"(?m)^## ([EW]\d+)", page) == list(catalogue())
    assert [line.split()[0] for line in cli("explain").out.splitlines()[2:]] == list(catalogue())
    for code in ("E0201", "E0406", "E1502"):
        entry, out = catalogue()[code], cli(f"explain {code}").out
        texts = [entry.title, entry.wrong, entry.right, entry.right_command, *entry.files.values()]
        for line in "\n".join(texts).replace("MODEL", "model.schisto").splitlines():
            assert line in out
            assert line in page


def test_explain_takes_other_spellings_and_suggests(cli):
    assert {cli(f"explain {code}").out[:5] for code in ("e0201", "201", "error[E0201]")} == {"E0201"}
    assert "did you mean `E0201`" in cli("explain E0200").err
    assert "did you mean `E0201`" in cli("explain 'unknown name'").err


def test_lsp_without_its_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygls", None)
    assert 'pip install ".[lsp]"' in cli("lsp").err
