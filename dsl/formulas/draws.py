"""Distributions: as values, as priors and observations, and under `pdf` and `cdf`."""

from __future__ import annotations

from typing import cast

from ..core import terms
from ..diagnostics import suggest
from ..distributions import FAMILIES
from ..syntax import tree
from ..syntax.mistakes import decimal_comma
from . import algebra, fitting, needs
from .context import Scope, Value


def law(node: tree.Expr, scope: Scope) -> tuple[str, list[Value]]:
    """Check a distribution as written, and return its family and arguments without making a draw."""
    context = scope.context
    if not isinstance(node, tree.Apply) or node.function.name not in FAMILIES:
        name = node.function.name if isinstance(node, tree.Apply) else ""
        hint = suggest(name, FAMILIES, "they are " + ", ".join(FAMILIES))
        context.fail("E0205", "this must be a distribution", node.span, hint)
    family = node.function.name
    if len(node.args) != len(formals := FAMILIES[family].formals):
        message = f"`{family}` takes {len(formals)} argument" + "s" * (len(formals) > 1)
        context.fail("E0205", message, node.span, decimal_comma(node.args) or f"write `{family}({', '.join(formals)})`")
    return family, scope.numbers(node.args)


def typed(scope: Scope, term: terms.Term, family: str, args: list[Value]) -> Value:
    """Give `term` the type of a draw from this distribution. Only the mean of a count is held to be a pure number."""
    record = FAMILIES[family]
    sized = [arg for arg, formal in zip(args, record.formals, strict=True) if formal in record.measured]
    spans = [arg.term.span for arg in sized]
    return fitting.common(scope.context, term, sized, spans)._replace(axis=None) if sized else Value(term)


def draw(node: tree.Apply, scope: Scope) -> Value:
    """Check a distribution that is used as a random value, and give it a stream of random numbers of its own."""
    context = scope.context
    family, args = law(node, scope)
    cells = scope.whole[1] if scope.whole and scope.whole[0] is node else ()
    dims = context.join(node.span, cells, *[arg.dims for arg in args])
    if family == "multinomial" and set(args[1].dims) <= set(args[0].dims):
        hint = "give `shares` a dimension that `n` lacks, or use `binomial`"
        context.fail("E0402", "this has no dimension to split over", node.span, hint)
    if scope.draws == "step":
        context.need_step("a draw at each step", node.span)
    context.counts[scope.owner] += 1
    stream = f"{scope.owner}/{context.counts[scope.owner]}"
    term = terms.Draw(family, tuple(arg.term for arg in args), stream, dims=dims, span=node.span)
    context.needs[term] |= needs.PARAMETER | needs.DRAW | (0 if scope.draws == "run" else needs.TIME)
    return typed(scope, term, family, args)


def probability(node: tree.Apply, scope: Scope) -> Value:
    """Check a call of `pdf`, `cdf` or `quantile`."""
    context, kind = scope.context, cast("terms.OfDistribution", node.function.name)
    (family, args), point = law(node.args[0], scope), scope.number(node.args[1])
    if family == "multinomial":
        context.fail(
            "E0205", f"`{kind}` does not take `multinomial`", node.args[0].span, "use `binomial` for each cell"
        )
    term = algebra.call(context, kind, [arg.term for arg in (point, *args)], node.span, family)
    if kind == "quantile":
        fitting.expect(context, point, 0, "the probability of a `quantile`", node.args[1].span)
        return typed(scope, term, family, args)
    drawn = fitting.common(context, term, (typed(scope, term, family, args), point), (node.span, node.args[1].span))
    return Value(term, -drawn.power, drawn.known, drawn.units) if kind == "pdf" and drawn.power else Value(term)
