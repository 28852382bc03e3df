"""Checks flows and dwell times."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ..core import model
from ..core.evaluation import Evaluator, align
from ..core.terms import Term
from ..diagnostics import Diagnostic
from ..formulas import fitting, needs
from ..formulas.context import Context, Failed, Scope, Value
from ..formulas.functions import count_arguments
from ..syntax import show, tree
from .constants import report_if
from .dimensions import strata_of
from .places import check_ends, check_where, is_one_to_one


def flow_as_value(context: Context, name: str, node: tree.Flow) -> Value:
    """Return the value by which formulas read a flow.

    This needs only the ends, so a rate may read an accumulator of its own flow.
    """
    found = check_ends(Scope(context, f"ends {name}"), node.ends)
    for dim in found.dims:
        layers = [strata_of(context, each.entry).get(dim) for each in found.sites if dim in each.cells]
        if all(layers):
            context.added[name, dim] = min(filter(None, layers))
    return Value(context.name(name, found.dims, node.span, needs.STATE | needs.FLOW), Fraction(-1))


def check_flow(context: Context, node: tree.Flow) -> model.Flow:
    """Check a flow: its ends, its `where`, and its rate, flux or dwell time."""
    name = node.name.name if node.name else context.unique("flow", show(node.ends))
    scope, found, where = Scope(context, f"flow {name}"), None, None
    with context.attempt():
        checked = check_ends(scope, node.ends)
        scope, where = check_where(scope._replace(lists=checked.declared_dims), node.where, checked.sites, checked.dims)
        found = checked
    if node.kind != "flux" and not is_one_to_one(node.ends):
        cause = "with several participants" if node.ends.sources else "from `outside`"
        hint = "write `flux`, which is the total for each unit of time"
        context.fail("E0601", f"a flow {cause} cannot have `{node.kind}`", node.ends.span, hint)
    if found is None:
        if not any(isinstance(part, tree.Listing | tree.Indexed) for part in tree.descend(node.value)):
            _law(scope, node)
        raise Failed
    value, stages = _law(scope, node)
    for term in filter(None, (value, stages)):
        fitting.within(context, term, found.dims, "the flow", node.value.span)
    if node.kind == "flux":
        fitting.covering(context, value, found.dims, "this flux", node.value.span)
    for route in found.routes if node.kind == "after" else ():
        if context.unique("dwell", source := route.sources[0].name) != source:
            hint = "keep one, and split those who leave in a further compartment; or use `rate`"
            context.fail("E0602", f"`{source}` already has a dwell time", node.ends.span, hint)
    flow = model.Flow(
        name=name,
        dims=found.dims,
        description=node.description,
        span=node.span,
        routes=found.routes,
        kind=node.kind,  # type: ignore[arg-type]
        value=value,
        stages=stages,
        where=where,
    )
    first = found.sites[0]
    is_fast = any(context.symbols.find("fast", each) for each in (first.node.name.name, first.entry.group))
    if context.time.scheme == "euler" and node.kind != "flux" and not is_fast:
        context.later.append(lambda evaluate: _warn_if_overdrawn(context, flow, evaluate))
    return flow


def _law(scope: Scope, node: tree.Flow) -> tuple[Term, Term | None]:
    """Check a flow's rate, flux or dwell time, and return it with the number of stages of any `erlang`."""
    context, written = scope.context, node.value
    if node.kind != "after":
        return fitting.measure(scope, written, -1, f"a flow's `{node.kind}`"), None
    scope, stages, shaping = scope._replace(draws="run"), None, needs.CHANGING | needs.UNKNOWN | needs.DRAW
    if (
        isinstance(written, tree.Apply)
        and written.function.name == "erlang"
        and not context.symbols.find("fn", "erlang")
    ):
        count_arguments(context, written, "mean, stages")
        written, count = written.args
        stages = fitting.measure(scope, count, 0, "a number of stages")
        fitting.within(context, stages, (), "a number of stages", count.span)
        fitting.free_of(context, stages, shaping, "a number of stages", count.span)
        complaint = Diagnostic("E0602", "the stages must be a whole number", count.span, "use 1 or more")
        report_if(scope, stages, lambda n: ~((n >= 1) & (n == np.floor(n))), complaint)
    else:
        context.need_step("a fixed dwell time", written.span)
    mean = fitting.measure(scope, written, 1, "a dwell time")
    hint = "use `rate 1 / ...`" + ("" if stages else ", or `after erlang(mean, stages)`")
    fitting.free_of(context, mean, needs.CHANGING if stages else shaping, "this dwell time", written.span, hint)
    complaint = Diagnostic("E0602", "a dwell time must be more than 0", written.span, "check its value")
    report_if(scope, mean, lambda length: ~(length > 0) if stages else ~(length >= 0), complaint)
    context.settled.append(stages or mean)
    return mean, stages


def _warn_if_overdrawn(context: Context, flow: model.Flow, evaluate: Evaluator) -> None:
    """Warn if a flow with a constant rate takes more than its whole source in one `euler` step."""
    parts = [term for term in (flow.value, flow.stages, flow.where) if term]
    if any(context.needs[term] & (needs.CHANGING | needs.ROOT) for term in parts):
        return
    if flow.kind == "after" and not flow.stages:
        return

    def numbers(term: Term | None) -> np.ndarray:
        return align(evaluate(term), term.dims, flow.dims) if term else np.array(1.0)

    with np.errstate(all="ignore"):
        rate = numbers(flow.stages) / numbers(flow.value) if flow.stages else numbers(flow.value)
        shares = np.where((numbers(flow.where) != 0) & ~np.isnan(rate), rate * float(context.time.step or 0), 0)
    if shares.max() > 1 + 1e-9:
        message = f"under `euler`, the flow `{flow.name}` moves {shares.max():.4g} times its source in one step"
        context.report("W0301", message, flow.span, "use `scheme hazard`, or a shorter `step`")
