"""The Pygments lexer and the TextMate grammar agree with the grammar of the language."""

import json
import re
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
from lark import Lark
from pygments.token import Comment, Keyword, Name, Number, String

from schisto.dsl import editor
from schisto.dsl.syntax import generate, parse, tokenise, tree

ROOT = Path(__file__).parents[2]
EXTENSION = ROOT / "editors/vscode"


@pytest.fixture(scope="module")
def lexer():
    entries = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["pygments.lexers"]
    return EntryPoint("schisto", entries["schisto"], "pygments.lexers").load()()


def test_both_know_the_words_of_the_language(lexer):
    terminals = Lark(generate.GRAMMAR.read_text("utf-8"), start=generate.STARTS, lexer="basic").terminals
    keywords = {terminal.pattern.value for terminal in terminals if terminal.pattern.value.isalpha()}
    assert keywords == editor.KEYWORDS
    assert {word for word in keywords if next(lexer.get_tokens(word))[0] is Keyword} == keywords

    contributes = json.loads((EXTENSION / "package.json").read_text())["contributes"]
    assert json.loads((EXTENSION / contributes["languages"][0]["configuration"]).read_text())["brackets"]
    rules = json.loads((EXTENSION / contributes["grammars"][0]["path"]).read_text("utf-8"))["repository"]
    listed = {
        name: set("|".join(re.findall(r"\(\?:([\w|]+)\)\\b", rule["match"])).split("|")) for name, rule in rules.items()
    }
    assert listed["reserved"] == editor.RESERVED
    assert listed["keyword"] == listed["operator"] == listed["opening"] == keywords - editor.RESERVED
    assert listed["number"] == listed["unit"] == set(editor.UNITS)
    assert listed["builtin"] == set(editor.FUNCTIONS)
    assert listed["scheme"] == set(editor.SCHEMES)


def test_the_lexer_reads_models_as_the_parser_does(lexer):
    texts = [path.read_text("utf-8") for path in (ROOT / "models").glob("*.schisto")]
    for text in [*texts, 'param rate = 1e-3 "#"\nflow S -> β rate rate * min(cost, step) # "']:
        nodes = list(tree.descend(parse(text).statements))
        names = {node.span for node in nodes if isinstance(node, tree.Word)}
        names -= {node.name.span for node in nodes if isinstance(node, tree.Setting)}
        kinds = {start: kind for start, kind, _ in lexer.get_tokens_unprocessed(text)}
        starts = [0, *(found.end() for found in re.finditer("\n", text))]
        for token in tokenise(text):
            named = token.span in names and token.text not in (*editor.UNITS, *editor.SCHEMES)
            word = Name if named else Keyword if token.text in editor.KEYWORDS - {"year"} else None
            if wanted := {"<comment>": Comment, "<string>": String, "<number>": Number}.get(token.kind, word):
                assert kinds[starts[token.span.line - 1] + token.span.column - 1] in wanted, token
