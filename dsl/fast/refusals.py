"""What a fast variable cannot take part in, and why a rest has no formula."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NoReturn

import numpy as np

from ..core import model, terms
from ..core.evaluation import Evaluator, align
from ..core.terms import Term
from ..diagnostics import Span, quoted_list
from ..formulas.context import Context
from .linear import Rest
from .rates import Rates


def check_flows(rates: Rates, name: str) -> None:
    """Refuse a fast variable whose flows have no one rate of change."""
    context, checked = rates.context, rates.model
    for flow, _, _, gain in rates.ends(name):
        if flow.kind == "after" and (gain < 0 or len(flow.routes) > 1):
            message = f"`{name}` is fast, so it cannot have a dwell time"
            context.fail("E0363", message, flow.span, "give this flow a `rate`")
        if checked.time.scheme != "ode" and flow not in checked.phases[0].flows:
            message = f"`{name}` is fast, so it cannot have a flow in a `then` block"
            context.fail("E0363", message, flow.span, "take the flow out of the block, or use `scheme ode`")


def check_actions(context: Context, reduced: model.Model) -> None:
    """Refuse an action whose effect on a fast variable would be lost at once, and counts that would not be whole."""
    kept = {member for name, total in reduced.totals.items() if name not in reduced.fast for member in total.members}
    blocks: Sequence[model.Phase | model.Event] = (*reduced.phases, *reduced.events)
    for action in (action for block in blocks for action in block.actions if not isinstance(action, model.Cost)):
        routes = action.routes if isinstance(action, model.Move) else [model.Route((), (action.place,))]
        for name in (place.name for route in routes for place in route.sources + route.targets):
            if name in reduced.fast and name not in kept:
                hint = "a control can `scale` one of its rates instead; or leave it out of `fast`"
                context.fail("E0363", f"`{name}` is always at rest, so no action can change it", action.span, hint)
            if name in reduced.fast and reduced.time.stochastic:
                _refuse_draws(context, name, action.span)
    for flow in reduced.flows.values() if reduced.time.stochastic else ():
        for route in flow.routes:
            if any(place.name not in reduced.fast for place in route.sources + route.targets):
                for name in (place.name for place in route.sources if place.name in reduced.fast):
                    _refuse_draws(context, name, flow.span)


def _refuse_draws(context: Context, name: str, span: Span) -> NoReturn:
    message = f"under `fast`, `{name}` is a mean and not a count, so a stochastic run cannot move its individuals"
    context.fail("E0364", message, span, "run the model without `fast`, or deterministically")


def refuse_nonlinear(context: Context, block: Sequence[str], term: Term, span: Span) -> NoReturn:
    """Fail on the term that keeps the rest of these variables from having a formula."""
    names, hint = quoted_list(block), "list fewer variables after `fast`"
    if isinstance(term, terms.Name):
        message = f"the rest of {names} has no one formula, since a control changes `{term.name}`, which depends on it"
        hint = f"let the control change a parameter of `{term.name}`"
    elif isinstance(term, terms.Take | terms.Reduction | terms.Stack):
        message = f"the rest of {names} has no formula, since it links different cells"
        hint = "a fast variable's cells cannot move or depend on one another; to pick out cells, use `where`"
    else:
        message = f"the rest of {names} has no formula, since its equation is not linear"
        hint = hint if block[1:] else f"say which rest you mean: `let {block[0]} = root(x in low..high: gain == loss)`"
    context.fail("E0361", message, span, hint)


def check_rest(context: Context, evaluate: Evaluator, name: str, rest: Rest, span: Span) -> None:
    """Refuse a variable that, at the start and at the file's values, would not settle at its rest."""
    assert rest.inflow
    assert rest.loss
    dims = context.join(span, rest.inflow.dims, rest.loss.dims)
    inflow, loss = (align(evaluate(part), part.dims, dims) for part in (rest.inflow, rest.loss))
    if np.any((loss < 0) | ((loss == 0) & (np.abs(inflow) > 0))):
        refuse_restless(context, name, span)


def refuse_restless(context: Context, name: str, span: Span) -> NoReturn:
    """Fail on a variable that grows without end while the others stand still."""
    hint = "it needs a way out that outweighs any growth of its own; or leave it out of `fast`"
    context.fail("E0362", f"`{name}` does not come to rest while the others stand still", span, hint)


def refuse_unfed(context: Context, names: Collection[str], span: Span) -> NoReturn:
    """Fail on variables whose only rest is 0."""
    message = f"nothing slower feeds {quoted_list(list(names))}, so the only rest is 0"
    context.fail("E0362", message, span, "list fewer variables after `fast`")
