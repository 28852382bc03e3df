"""A model's events and the switching of its controls as one list, for exports that have events but no controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

import sympy

from schisto.compiler import Equations, Expr, parts, symbols
from schisto.dsl import Model, Span, terms, without_tag


class Happening(NamedTuple):
    """An event of an export. A control has become a variable that is 0 at first, and that such events switch."""

    name: str
    update: Mapping[str, Expr]
    times: tuple[Expr, ...] = ()
    period: Expr | None = None
    until: Expr | None = None
    condition: Expr | None = None


def timeline(equations: Equations) -> list[Happening]:
    """List the starts and stops of the controls and then the events, in the order in which they act at one time."""
    start, found = sympy.Rational(equations.model.time.start), []
    for name, control in equations.controls.items():
        use = without_tag(name, "active")
        first = start if control.start is None else _extreme("max", control.start, start)
        found.append(Happening(f"{use} starts", {name: symbols.ONE}, (first,), until=control.until))
        if control.until is not None:
            found.append(Happening(f"{use} stops", {name: symbols.ZERO}, (control.until,)))
    for event in equations.events:
        condition, until = event.condition, event.until
        if event.control and condition is not None:
            condition = symbols.both(condition, sympy.Symbol(event.control))
        elif event.control and (end := equations.controls[event.control].until) is not None:
            until = end if until is None else _extreme("min", until, end)
        name = f"{without_tag(event.control, 'active')} {event.name}" if event.control else event.name
        found.append(Happening(name, event.update, event.times, event.period, until, condition))
    return found


def stepwise(model: Model) -> list[tuple[str, Span, str]]:
    """List what needs a grid of steps even under `ode`, each with its place and a way to do without."""
    dwells = (flow for flow in model.flows.values() if flow.kind == "after" and flow.stages is None)
    found = [("a fixed dwell time", flow.span, "use `after erlang(mean, stages)`") for flow in dwells]
    found += [("a `next` rule", rule.span, "use `change`, or an event") for rule in model.rules if rule.kind == "next"]
    found += [("an action in `then`", each.span, "use an event") for phase in model.phases for each in phase.actions]
    pasts = (part for part in parts(model) if isinstance(part, terms.Past))
    return found + [(f"`{past.kind}`", past.span, "follow the value with a `state` and `change`") for past in pasts]


def _extreme(which: Literal["min", "max"], a: Expr, b: Expr) -> Expr:
    """Take the `min` or `max` of two times, at once if both are numbers."""
    return (max if which == "max" else min)(a, b) if a.is_Number and b.is_Number else symbols.op(which, a, b)
