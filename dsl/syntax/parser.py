"""From tokens to statements. A statement that cannot be read is reported and left out, and the rest are kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..diagnostics import Diagnostic, ModelError, Span, error
from ..limits import MAX_ERRORS, MAX_FILE_BYTES
from . import tree
from .lalr import UnexpectedToken, parse_tokens
from .mistakes import explain
from .tokens import Token, code_tokens

_SEPARATORS = ("<newline>", ";")
CONTINUES = frozenset("+ - * / ^ < <= > >= == != = , .. -> ~ and or not in per if then else where of".split())  # noqa: SIM905
_OPENERS = frozenset("param let flow state output dim fn compartments control scenario given next change".split())  # noqa: SIM905
_JOINERS = frozenset(["to", "by", "from", "until", "once", "each", "as", "rate", "flux", "after"])


def parse(text: str, file: str = "<string>") -> tree.File:
    """Parse a model file. Its syntax errors are returned in the tree, and not raised."""
    if len(text) > MAX_FILE_BYTES:
        return tree.File((), tuple(too_long(file).diagnostics), frozenset(["time", "extends"]))
    statements: list[tree.Statement] = []
    errors: list[Diagnostic] = []
    lost: set[str] = set()
    for tokens in statements_of(code_tokens(text, file), errors):
        while len(tokens) > 1 and len(errors) <= MAX_ERRORS:
            try:
                statements.append(parse_tokens(tokens, "statement"))
                break
            except UnexpectedToken as failure:
                errors.append(explain(tokens, failure.position, failure.expected))
                start, end = _statement_around(tokens, failure.position)
            except ModelError as failure:
                errors += failure.diagnostics
                start, end = 0, len(tokens) - 1
            lost.update(token.text for token in tokens[start:end] if token.kind == "<word>")
            if any(token.text == "time" for token in tokens[:2]):
                lost.add("time")
            del tokens[start:end]
    if len(errors) > MAX_ERRORS:
        return tree.File((), tuple(errors), frozenset(["time", "extends"]))
    return tree.File(tuple(statements), tuple(errors), frozenset(lost))


def parse_part(text: str, start: str, origin: str) -> Any:
    """Parse an `expr`, the `uses` of a scenario or a `target` given outside a file. `origin` names it in errors."""
    if len(text) > MAX_FILE_BYTES:
        raise too_long(origin)
    *tokens, end = code_tokens(text, origin)
    tokens = [*(token for token in tokens if token.kind != "<newline>"), end]
    try:
        return parse_tokens(tokens, start)
    except UnexpectedToken as failure:
        raise ModelError(explain(tokens, failure.position, failure.expected, whole=False)) from None


def too_long(file: str) -> ModelError:
    """Make the error for a model file that is over the size limit."""
    hint = "keep long lists of numbers in a file, and read them with `table`"
    return error("E0701", f"a model file may have at most {MAX_FILE_BYTES:,} bytes", Span(file), hint)


def statements_of(tokens: list[Token], errors: list[Diagnostic]) -> Iterator[list[Token]]:
    """Split tokens into top-level statements, adding to `errors` each `{` that is never closed.

    Each keeps the separator that ends it, and loses the line ends that it continues over.
    """
    unclosed = sum((token.kind == "{") - (token.kind == "}") for token in tokens)
    current: list[Token] = []
    braces: list[Token] = []
    brackets = 0
    for position, token in enumerate(tokens):
        kind, at_end = token.kind, position == len(tokens) - 1
        if kind == "<newline>" and not at_end and (brackets > 0 or (current and current[-1].kind in CONTINUES)):
            if not _starts_statement(tokens, position + 1):
                continue
        elif kind in ("(", "[", ")", "]"):
            brackets += 1 if kind in "([" else -1
        elif kind == "{":
            braces.append(token)
        elif kind == "}" and braces:
            braces.pop()
        if kind in ("{", "}", *_SEPARATORS):
            brackets = 0
        if (
            braces
            and kind == "<newline>"
            and (at_end or (unclosed > 0 and _starts_top_statement(tokens, position + 1)))
        ):
            errors.append(Diagnostic("E0103", "this `{` is never closed", braces[-1].span, "add its `}`"))
            current += [Token("}", "}", token.span)] * len(braces)
            unclosed -= len(braces)
            braces.clear()
        current.append(token)
        if kind in _SEPARATORS and not braces:
            yield current
            current = []


def _starts_statement(tokens: list[Token], position: int) -> bool:
    """Tell whether a line plainly starts a new statement, whatever the line before it left open."""
    first, second = tokens[position], tokens[min(position + 1, len(tokens) - 1)]
    if first.text in _OPENERS:
        return second.kind == "outside" or (second.kind == "<word>" and second.text not in _JOINERS)
    return first.kind == "}" or (first.text == "time" and second.kind == "{")


def _starts_top_statement(tokens: list[Token], position: int) -> bool:
    return tokens[position].span.column == 1 and tokens[position].kind != "}" and _starts_statement(tokens, position)


def _statement_around(tokens: list[Token], position: int) -> tuple[int, int]:
    """Find the bounds of the innermost statement that holds a position: all the tokens, unless it is in a block."""
    starts = [0]
    for place, token in enumerate(tokens[:position]):
        if token.kind == "{":
            starts.append(place + 1)
        elif token.kind == "}" and len(starts) > 1:
            starts.pop()
        elif token.kind in _SEPARATORS:
            starts[-1] = place + 1
    depth = 0
    for end in range(position, len(tokens) - 1):
        kind = tokens[end].kind
        if len(starts) > 1 and depth == 0 and kind in ("}", *_SEPARATORS) and end > starts[-1]:
            return starts[-1], end
        depth += (kind == "{") - (kind == "}")
    return 0, len(tokens) - 1
