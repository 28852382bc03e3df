"""The loop that runs the grammar's LALR tables, which `generate.py` has written beside it.

The loop is ours because it decides from the parser's state whether a word is a keyword, and because importing Lark
and loading its own cache would add a seventh to the time of `schisto check`.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ..diagnostics import ModelError, Span, error
from ..limits import MAX_NESTING
from .build import build
from .tokens import UNIT_WORDS, Token

GRAMMAR = Path(__file__).with_name("grammar.lark")
TABLES = GRAMMAR.with_suffix(".json")
_TERMINALS = {"<number>": "NUMBER", "<string>": "STRING", "<newline>": "SEP", ";": "SEP"}
_DECLARED = frozenset(["NAME", "NUMBER", "STRING", "UNIT", "SEP", "DIFFERENTIAL"])


class UnexpectedToken(Exception):
    """The token at `position` cannot come there; `expected` holds the terminals that can."""

    def __init__(self, position: int, expected: Collection[str]) -> None:
        self.position, self.expected = position, expected


@functools.cache
def _tables() -> Any:
    return json.loads(TABLES.read_bytes())


def parse_tokens(tokens: Sequence[Token], start: str) -> Any:
    """Parse tokens as the grammar's rule `start`, and return the tree. The last token only marks the end."""
    tables = _tables()
    states, rules, (first, end) = tables["states"], tables["rules"], tables["starts"][start]
    path = [first]
    stack: list[tuple[Any, int, int]] = []  # a value, the position of its first token, and its depth
    for position, token in enumerate(tokens):
        last = position == len(tokens) - 1
        terminal = "$END" if last else _terminal(tokens, position, states[path[-1]])
        while (action := states[path[-1]].get(terminal)) is not None and action < 0:
            origin, size, name, transparent = rules[~action]
            if size != 1 or not transparent or type(stack[-1][0]) is list:
                stack[-size:] = [_reduce(name, transparent, stack[-size:], tokens, position)]
            del path[-size:]
            path.append(states[path[-1]][origin])
            if last and path[-1] == end:
                return stack[-1][0]
        if action is None:
            raise UnexpectedToken(position, [key for key in states[path[-1]] if key[0] != "<" or key[-1] != ">"])
        path.append(action)
        stack.append((Token(terminal, token.text, token.span), position, 0))
        if len(stack) > 8 * MAX_NESTING:
            raise too_deep(token.span)
    raise UnexpectedToken(len(tokens) - 1, ())


def too_deep(span: Span) -> ModelError:
    """Make the error for a formula that is nested past the limit."""
    return error("E0702", f"this is nested more than {MAX_NESTING} deep", span, "name some of its parts with `let`")


def _terminal(tokens: Sequence[Token], position: int, state: dict[str, int]) -> str:
    """Classify a token for the grammar. A word is a keyword or a unit only where the parser's state accepts one."""
    kind, text, _ = tokens[position]
    if kind != "<word>":
        return _TERMINALS.get(kind, kind)
    if "DIFFERENTIAL" in state and text[0] == "d" and text[1:].isidentifier() and tokens[position + 1].kind == "/":
        return "DIFFERENTIAL"
    if text in state and text not in _DECLARED:
        # Only after `at` can both come: `at start {` is the keyword, and `at start + 1 {` a name.
        following = tokens[position + 1]
        if "NAME" not in state or following.kind in ("{", "<string>", "if") or following.text == "as":
            return text
    return "UNIT" if text in UNIT_WORDS and "UNIT" in state else "NAME"


def _reduce(
    rule: str, transparent: bool, matched: list[tuple[Any, int, int]], tokens: Sequence[Token], end: int
) -> tuple[Any, int, int]:
    """Combine the top of the stack by a rule, into a value, the position of its first token, and its depth."""
    items: list[Any] = []
    for value, _, _ in matched:
        if type(value) is not list:
            items.append(value)
        elif items:
            items += value
        else:
            items = value  # a repetition grows in place
    first, depth = matched[0][1], max(depth for _, _, depth in matched)
    if rule[0] == "_":
        return items, first, depth
    if transparent and len(items) == 1:
        return items[0], first, depth
    span, last = tokens[first].span, tokens[end - 1].span
    if last is not span:
        stop = last.column + last.length if last.line == span.line else len(span.source) + 1
        span = Span(span.file, span.line, span.column, stop - span.column, span.source)
    if depth > MAX_NESTING:
        raise too_deep(span)
    return build(rule, items, span), first, depth + 1
