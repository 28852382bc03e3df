"""Looking names up. Each is checked when it is first read, so the order of declarations is free."""

from __future__ import annotations

from fractions import Fraction

from ..core import model
from ..diagnostics import suggest
from ..formulas import needs
from ..formulas.context import Context, Failed, Value
from ..formulas.functions import BUILT_IN
from ..syntax import UNIT_WORDS, tree
from .constants import label_or_pi
from .cycles import report_cycle
from .definitions import check_definition
from .dimensions import BUILT_IN_TIMES

_DEEPEST_LOOK_UP = 60


class _Postponed(Exception):
    """Unwinds a long chain of definitions, so that it is taken up again from its far end."""


def check_definitions(context: Context) -> None:
    """Check every declared name that nothing has read yet."""
    for name in context.symbols.names("value"):
        entry = context.symbols.find("value", name)
        if entry and name in BUILT_IN_TIMES:
            context.report("E0202", f"`{name}` is reserved", entry.item.span, "choose another name")
            context.values[name] = None
        elif entry and name not in context.dims and name not in context.values:
            with context.attempt():
                declare(context, tree.Word(name, entry.item.span))


def declare(context: Context, word: tree.Word) -> Value:
    """Return the value of a name, checking its declaration first if that has not been done."""
    name, pending = word.name, context.pending
    if name in pending:
        report_cycle(context, list(pending)[list(pending).index(name) :], word.span)
        raise Failed
    if name not in context.values:
        if not context.symbols.find("value", name):
            return _built_in(context, word)
        nested = bool(pending)
        pending[name] = word.span
        if nested and context.depth > _DEEPEST_LOOK_UP:
            raise _Postponed
        while name in pending:
            try:
                _check_pending(context, next(reversed(pending)))
            except _Postponed:
                if nested:
                    raise
    if (value := context.values[name]) is None:
        raise Failed
    return value


def _check_pending(context: Context, name: str) -> None:
    entry, value = context.symbols.find("value", name), None
    with context.attempt():
        value = entry and check_definition(context, name, entry)
    context.values[name] = value
    del context.pending[name]


def _built_in(context: Context, word: tree.Word) -> Value:
    """Return the value of `t`, `dt`, `pi` or a label, or fail with a hint about an unknown name."""
    name, symbols = word.name, context.symbols
    if name in BUILT_IN_TIMES:
        return Value(context.name(name, (), word.span, needs.TIME if name == "t" else needs.PARAMETER), Fraction(1))
    if found := label_or_pi(context, word):
        return found
    hint = "declare it with `param`, `let` or `state`"
    if symbols.find("fn", name) or name in BUILT_IN:
        hint = f"`{name}` is only a function so far: {hint}"
    elif name in UNIT_WORDS:
        hint = f"a unit follows a number, as in `1 {UNIT_WORDS[name]}`, or `per`"
    elif name in model.COSTS:
        hint = "only a model with a `cost` statement has it"
    elif name in model.REPRODUCTION_NUMBERS:
        uses = "`given r0 = ...` or `--output r0`" if name == "r0" else "`output rt` or `--output rt`"
        context.unknown("E0201", "name", word, lambda: f"no formula can read the built-in `{name}`: write {uses}")
    elif any(letter in "⁰¹²³⁴⁵⁶⁷⁸⁹" for letter in name):
        context.unknown("E0201", "name", word, lambda: "write a power with `^`, as in `x^2`")
    elif name == "time":
        hint = "time is `t`"
    context.unknown("E0201", "name", word, lambda: suggest(name, [*symbols.names("value"), *context.labels], hint))
