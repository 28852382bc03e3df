"""Highlighting for Pygments, which finds this lexer by an entry point."""

from collections.abc import Iterable
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

from schisto.dsl import editor


def _any_of(words: Iterable[str]) -> str:
    return rf"(?:{'|'.join(sorted(words))})\b"


_NAME = r"[^\W\d]\w*"
_UNIT = _any_of(editor.UNITS)
_NUMBER = r"(?:\d+(?:_\d+)*(?:\.\d+(?:_\d+)*)?|\.\d+)(?:[eE][-+−]?\d+)?%?"
_OPERATOR = r"\.\.|->|\*\*|[<>=!]=|[-+*/^<>=~−×·⋅∗÷→⟶≤≥≠∼]"
# Most keywords may also be names, and are taken for names beside an operator.
_SOFT = _any_of(editor.KEYWORDS - editor.RESERVED)
_AS_A_NAME = r"(?![ \t]*(?:[=*/^+,)\]<>:]|-[ >]|\.\.)|[(\[])"
_DERIVATIVE = bygroups(Keyword, Name, Whitespace, Operator, Whitespace, Keyword)


class SchistoLexer(RegexLexer):  # type: ignore[misc]
    """The Pygments lexer for `.schisto` files."""

    name = "Schisto"
    aliases: ClassVar[list[str]] = ["schisto"]
    filenames: ClassVar[list[str]] = ["*.schisto"]
    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (r"\s+", Whitespace),
            (r"#.*", Comment.Single),
            (r'"[^"\n]*"?|[“„][^"“”\n]*["“”]?', String),
            (rf"({_NUMBER}|\?)(?:([ \t]*)({_UNIT}))?", bygroups(Number, Whitespace, Keyword.Type)),
            (rf"(per|unit)([ \t]+)({_UNIT})", bygroups(Keyword, Whitespace, Keyword.Type)),
            (rf"(scheme)([ \t]+)({_any_of(editor.SCHEMES)})", bygroups(Keyword, Whitespace, Keyword.Constant)),
            (rf"(d)({_NAME})([ \t]*)(/)([ \t]*)(dt\b)(?=[ \t]*=[^=])", _DERIVATIVE),
            (_any_of(editor.RESERVED), Keyword),
            (rf"{_any_of(editor.FUNCTIONS)}(?=\()", Name.Builtin),
            (_SOFT + _AS_A_NAME, Keyword),
            (rf"{_NAME}(?=\()", Name.Function),
            (_any_of(editor.PROVIDED), Name.Builtin.Pseudo),
            (_NAME, Name),
            (rf"({_OPERATOR})(?:([ \t]*)({_SOFT}))?", bygroups(Operator, Whitespace, Name)),
            (rf"([(\[,])([ \t]*)({_SOFT})", bygroups(Punctuation, Whitespace, Name)),
            (r"[(){}\[\],;:%]", Punctuation),
            (r".", Text),
        ]
    }
