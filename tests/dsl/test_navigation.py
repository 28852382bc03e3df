"""Names and completions at a cursor, which is written `|`."""

from pathlib import Path

import pytest

from schisto.dsl import editor

MODELS = Path(__file__).parents[2] / "models"
FILE = str(MODELS / "unsaved.schisto")


def at(text):
    text = "model m extends seir\n" + text
    before = text.partition("|")[0].split("\n")
    outline = editor.Outline.of_buffer(FILE, {FILE: text.replace("|", "")}, MODELS)
    return outline, len(before), len(before[-1]) + 1


@pytest.mark.parametrize(
    ("text", "offered", "withheld"),
    [
        ("|", "param flow replace", "rate q"),
        ("param |", "", "q param"),
        ("state W = 0\nd|", "dW/dt fast", "dS/dt q"),
        ("fast E, |", "I people", "q"),
        ("let x = ga|", "gamma exp t child if infection", "param rollout days"),
        ("let x = 3 |", "days per and", "q rate from"),
        ("let x = 3 per |", "day years", "q"),
        ("let x = S[|", "age contactee", "q"),
        ("flow S -> |", "I people outside", "q exp"),
        ("flow S -> I |", "rate flux after", "q where"),
        ("replace param |", "q gamma", "S force"),
        ("remove flow |", "infection S", "q"),
        ("remove param q\nlet x = |", "gamma", "q"),
        ("replace time { scheme |", "ode euler hazard", "q"),
        ("scenario s = rollout + |", "campaign mixed", "q"),
        ("scenario s = rollout(|", "speed", "q campaign"),
        ("param p = 1 ~ |", "lognormal", "exp q"),
        ("fn f(u, v) = u * |", "u v q", "speed"),
        ("control c(share = 1) {\n  scale q by ?\n  every 1 {\n    move |\n  }\n}", "share q", "move"),
        ("control c {\n  |\n}", "set scale every cost", "param q"),
        ("let x = (1 +\n  |\nlet later = 2", "q later", "param"),
        ("let x = 1 # |", "", "q per"),
        ('let x = 1 "a |', "", "q per"),
    ],
)
def test_completions(text, offered, withheld):
    names = {symbol.name for symbol in editor.completions(*at(text))}
    assert names >= set(offered.split())
    assert not names & set(withheld.split())


@pytest.mark.parametrize(
    ("text", "kind", "declared"),
    [
        ("let x = gam|ma *", "param", "param gamma"),
        ("let x = gam|ma(1, 2)", "function", None),
        ("let x = age == chi|ld", "label", "dim age"),
        ("replace param |q = 5%", "param", "param q = 4%"),
        ("replace param q = 5%\nlet x = |q", "param", "replace param q"),
        ("remove flow vacc|ination", "flow", "flow vaccination"),
        ("compartments peo|ple { W = 0 }", "compartments", "compartments people[age]"),
        ("fn f(q) = 2 * |q", "argument", "fn f"),
        ("let x = root(q in 0..1: |q == 1)", "unknown", "let x"),
        ("param rollout = 1\nscenario s = roll|out(speed = 0)", "control", "control rollout"),
        ("param speed = 1\nscenario s = rollout(sp|eed = speed)", "argument", "control rollout"),
        ("param speed = 1\nscenario s = rollout(speed = sp|eed)", "param", "param speed"),
        ("param rate = 1\nflow S -> R rate ra|te", "param", "param rate"),
        ("param rate = 1\nflow S -> R ra|te rate", None, None),
        ("param day = 1\nlet x = 1 d|ay", None, None),
    ],
)
def test_what_a_word_means(text, kind, declared):
    *_, target = editor.symbol_at(*at(text)) or [None]
    assert (target and target.kind) == kind
    assert not declared or target.span.source.startswith(declared)


def test_every_beginning_of_a_model_can_be_asked_about():
    text = (MODELS / "sir.schisto").read_text("utf-8")
    found = 0
    for end in range(0, len(text), 13):
        lines = text[:end].split("\n")
        outline = editor.Outline.of_buffer(FILE, {FILE: text[:end]}, MODELS)
        place = outline, len(lines), len(lines[-1]) + 1 + end % 2  # every other one past the end
        found += bool(editor.completions(*place)) + bool(editor.symbol_at(*place))
        for symbol in outline.symbols:
            assert symbol.name in outline.declaration(symbol.item)
            outline.values(symbol.name)
    assert found > 20
