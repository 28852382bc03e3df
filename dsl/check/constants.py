"""Formulas that can name nothing of the model: those of `time` and `dim`, and those given as options."""

from __future__ import annotations

import math
from fractions import Fraction

from ..core import model, terms
from ..core.terms import Term
from ..diagnostics import Span, suggest
from ..formulas import fitting
from ..formulas.context import Context, Scope, Value
from ..formulas.expressions import formula
from ..syntax import tree
from ..variants import Files, SymbolTable


def constant_scope(symbols: SymbolTable, files: Files, time: model.Time) -> Scope:
    return Scope(Context(symbols, files, time, formula, _no_names), "constant", "run")


def plain_name(context: Context, word: tree.Word) -> Value | None:
    """A label, or `pi`."""
    if word.name in context.labels:
        code = terms.Number(Fraction(context.labels[word.name]), span=word.span)
        return Value(terms.Shown(code, word.name, span=word.span), is_label=True)
    return Value(terms.Call("pi", (), span=word.span)) if word.name == "pi" else None


def _no_names(context: Context, word: tree.Word) -> Value:
    if context.symbols.find("value", word.name) or word.name in ("t", "dt"):
        hint = "write the number itself; a variant can `replace` it"
        context.fail("E0207", f"this must be a constant, so it cannot read `{word.name}`", word.span, hint)
    found = plain_name(context, word)
    return found or context.unknown("E0201", "name", word, lambda: suggest(word.name, context.labels, "write a number"))


def exact(scope: Scope, node: tree.Expr, power: int, what: str) -> Fraction:
    return as_fraction(scope.context, fitting.measure(scope, node, power, what), what, node.span)


def as_fraction(context: Context, term: Term, what: str, span: Span) -> Fraction:
    if isinstance(term, terms.Number):
        return term.value
    value = float(context.numbers(fitting.within(context, term, (), what, span)))
    if not math.isfinite(value) or context.needs[term]:
        context.fail("E0208", f"{what} must be one finite number", span, "check for a draw or a division by 0")
    return tidy(value)


def tidy(value: float) -> Fraction:
    """The simple fraction of which a float is the rounding, if there is one."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(repr(value))
