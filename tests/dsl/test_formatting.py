"""The formatter keeps meaning and comments, has one result for any spacing, and leaves its own result alone."""

import random
from pathlib import Path

import pytest

import schisto
from schisto.dsl.syntax import formatting, parse, tokenise
from schisto.dsl.syntax.parser import CONTINUES

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.schisto"))
each_model = pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)


def meaning(text):
    parsed = parse(text)
    assert not parsed.errors
    return list(formatting.meaning(parsed))


def comments(text):
    return [token.text.rstrip() for token in tokenise(text) if token.kind == "<comment>"]


def respaced(text, rng, breaks):
    """With other spaces; and with `breaks`, line ends and comments wherever a statement may continue."""
    pieces, depth, before = [], 0, None
    for token in tokenise(text):
        touching = before and {before.kind, token.kind} & set("()[]{},;:%*/^+-=")
        pieces += [rng.choice(["", " "] if touching and "." not in token.text else [" ", "\t", "   "]), token.text]
        depth += (token.kind in ("(", "[")) - (token.kind in (")", "]"))
        if token.kind == "<newline>":
            pieces.append("\n")
        elif breaks and (depth or token.kind in CONTINUES or token.kind == "{") and rng.random() < 0.15:
            pieces.append(rng.choice(["\n", "\n\n\n", f" # {len(pieces)}\n", f"\n#{len(pieces)} \n"]))
        before = token
    return "".join(pieces)


@each_model
def test_spaces_do_not_matter(path):
    text = path.read_text("utf-8")
    tidy = schisto.format(text)
    assert (meaning(tidy), comments(tidy)) == (meaning(text), comments(text))
    assert schisto.format(respaced(text, random.Random(path.stem), breaks=False)) == tidy


@each_model
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 30), marks=pytest.mark.long)], ids=["one", "many"])
def test_any_line_breaks_keep_meaning_and_comments(path, seeds):
    text = path.read_text("utf-8")
    for seed in seeds:
        broken = respaced(text, random.Random(seed), breaks=True)
        tidy = schisto.format(broken)
        assert (meaning(tidy), comments(tidy)) == (meaning(text), comments(broken))
        assert schisto.format(tidy) == tidy


@pytest.mark.parametrize(
    ("text", "tidy"),
    [
        ("", ""),
        ("\n\n# a  \n\n\n\nlet x=1", "# a\n\nlet x = 1\n"),
        ("let x=a- -b^ -2*f (c , d) [ age=1 ]", "let x = a - -b^-2 * f(c, d)[age = 1]\n"),
        ("flow rate:S→I rate(rate)×2**k “why”", 'flow rate: S -> I rate (rate) * 2^k "why"\n'),
        ("param p [ a ]=[1e−3,70 %]per day in 1 .. .5", "param p[a] = [1e-3, 70%] per day in 1...5\n"),
        ("time{;unit day;;from -1;};", "time { unit day; from -1 }\n"),
        ("control c{\n\nevery 1{\n# a\ncost 1;\n\n}}", "control c {\n  every 1 {\n    # a\n    cost 1\n  } }\n"),
        ("let x=a+\nf(b,\nc+\nd\n)+\ne\nlet y=1", "let x = a +\n  f(b,\n    c +\n    d\n  ) +\n  e\nlet y = 1\n"),
        ("let x=1#a\nlet yy=2      #b", "let x = 1   #a\nlet yy = 2  #b\n"),
        ("let x=1\r\nlet y=2\r\n", "let x = 1\r\nlet y = 2\r\n"),
    ],
)
def test_layout(text, tidy):
    assert schisto.format(text) == tidy
    assert schisto.format(tidy) == tidy


def test_a_result_with_another_meaning_is_refused(monkeypatch):
    monkeypatch.setattr(formatting, "_plain", lambda token: token.text.replace("1", "2"))
    with pytest.raises(schisto.ModelError, match="changing its meaning"):
        schisto.format("let x = 1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_keeps_its_encoding(encoding):
    assert formatting.format_bytes("let é=1 # µ\n".encode(encoding), "m") == "let é = 1  # µ\n".encode(encoding)


def test_bytes_that_would_be_lost_are_refused():
    with pytest.raises(schisto.ModelError, match="would be lost"):
        formatting.format_bytes(b"let x=1 # \x81\n", "m")
