"""What the `if` of an event and the `while` of a control mean at rest."""

from __future__ import annotations

from schisto import compiler
from schisto.dsl import COSTS, Model, Term, depends_on, error, terms, warn
from schisto.dsl import model as checked


def check_conditions(model: Model) -> None:
    """Warns that a condition on the state is read in the state at rest, and refuses one that only a run can decide."""
    whiles = {use.name: use.condition for use in model.uses}
    lasting = [use.condition for use in model.uses if use.changes]
    for event in model.events:
        conditions = [event.condition, whiles.get(event.use or "")]
        if all(isinstance(action, checked.Cost) for action in event.actions):
            continue
        if isinstance(event.trigger, checked.Every) and event.trigger.until is None:
            lasting += conditions
        elif isinstance(event.trigger, checked.At) and event.use:
            for term in (term for term in conditions if term and _changes(model, term)):
                message = "only a run can tell whether this holds when the control's one-off event is due"
                raise error("E1191", message, term.span, "ask about the control without its condition")
    changing = dict.fromkeys(term for term in lasting if term and _changes(model, term))
    for term in changing:
        if accumulates(model, term):
            message = "this condition reads an accumulator or a cost, which has no value at rest"
            raise error("E1191", message, term.span, "ask about the control without its condition, or the baseline")
    for term in changing:
        message = "this condition is read in the state at rest, and for R0 in the state without infection"
        hint = "a run may instead switch on and off for ever; leave the condition out to have it act throughout"
        warn("W1190", message, term.span, hint)


def _changes(model: Model, term: Term) -> bool:
    return not depends_on(model, term) <= {*model.parameters, *model.lets, "dt"}


def accumulates(model: Model, term: Term) -> bool:
    """Tells whether a formula reads an accumulator or a cost."""
    names = depends_on(model, term)
    formulas = (term, *(model.lets[name].value for name in names & model.lets.keys()))
    costs = any(model.declared(name) is None for name in names & COSTS.keys())
    return costs or any(isinstance(part, terms.Tally) for part in compiler.parts(formulas))
