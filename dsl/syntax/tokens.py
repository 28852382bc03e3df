"""From text to tokens. Comments and line ends are tokens too."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..diagnostics import Span

RESERVED = frozenset(["if", "then", "else", "and", "or", "not", "in", "where", "per", "of", "outside"])
UNITS = ("second", "minute", "hour", "day", "week", "month", "quarter", "year")
UNIT_WORDS = {word: unit for unit in UNITS for word in (unit, unit + "s")}

# What arrives when a formula is pasted from a paper.
_SPELLINGS = {"−": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "**": "^", "→": "->", "⟶": "->"}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!=", "∼": "~"}
_TOKEN = re.compile(
    r"""[\s\ufeff\u200b]*(?:
    (?P<word>[^\W\d]\w*)
  | (?P<symbol>\.\.|->|\*\*|[<>=!]=|[-+*/^<>=(){}\[\],;:~?%−×·⋅∗÷→⟶≤≥≠∼])
  | (?P<number>(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]+(?:_[0-9]+)*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
  | (?P<string>"[^"]*"|[“„][^"“”]*["“”])
  | (?P<comment>\#.*)
  | (?P<stray>["“„].*|.)
  | $)""",
    re.VERBOSE,
)
_REST_OF_WORD = re.compile(r"\w*")


class Token(NamedTuple):
    """A piece of a model's text, with its place.

    `kind` is a symbol or reserved word in its plain spelling, or else `<word>`, `<number>`, `<string>`, `<comment>`,
    `<newline>`, or `<stray>` for what is not of the language.
    """

    kind: str
    text: str
    span: Span


def normalise(text: str) -> str:
    """Put a text in the form that spans refer to: composed letters, no byte-order mark, and `\\n` at line ends."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.encode("utf-8", "replace").decode())


def tokenise(text: str, file: str = "<string>") -> Iterator[Token]:
    """Yield every token of the text, with a `<newline>` after each line, the last included."""
    for number, line in enumerate(normalise(text).split("\n"), 1):
        end = 0
        while (match := _TOKEN.match(line, end)) and (group := match.lastgroup):
            start, end = match.span(group)
            while group == "word" and end < len(line) and unicodedata.category(line[end]).startswith("M"):
                rest = _REST_OF_WORD.match(line, end + 1)  # an accent or vowel sign that has no composed form
                end = rest.end() if rest else end + 1
            found = line[start:end]
            kind = _SPELLINGS.get(found, found) if group == "symbol" or found in RESERVED else f"<{group}>"
            yield Token(kind, found, Span(file, number, start + 1, end - start, line))
        yield Token("<newline>", "", Span(file, number, len(line) + 1, 1, line))


def code_tokens(text: str, file: str) -> list[Token]:
    """List the tokens of a text, without its comments."""
    return [token for token in tokenise(text, file) if token.kind != "<comment>"]


def open_brackets(tokens: Iterable[Token]) -> list[Token]:
    """List each `(` and `[` that is still open after these tokens, the outermost first."""
    opened: list[Token] = []
    for token in tokens:
        if token.kind in ("(", "["):
            opened.append(token)
        elif token.kind in (")", "]"):
            del opened[-1:]
    return opened
