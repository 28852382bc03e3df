"""Names for the entries of a state that last from one program to another, so that a saved run can go on.

The compiler numbers what it adds in the order met, which changes with the scenario. A lasting name counts within one
statement: the second `cumulative` of the output `cases` is `cases#cumulative#2`, whatever else the model has.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from schisto.dsl import COSTS, NOWHERE, Model, hidden_name, terms, visible_part

from ..equations.ir import Equations
from ..shapes import parts
from .ir import Lasting


def lasting_names(equations: Equations) -> dict[str, Lasting]:
    """Name each variable and history, and the memory of each `when`."""
    model, found, counts = equations.model, dict[str, Lasting](), Counter[str]()
    present = {*equations.variables, *equations.histories}
    made = {id(term): name for name, term in equations.origins.items() if name in present}
    for owner, statement, is_needed in _statements(model) if made else ():
        for part in parts(statement):
            if isinstance(part, terms.Draw | terms.Past | terms.Tally) and (name := made.pop(id(part), None)):
                is_draw = isinstance(part, terms.Draw)
                counts[stem := hidden_name(getattr(part, "kind", "draw"), of=owner)] += 1
                found[name] = Lasting(hidden_name(counts[stem], of=stem), is_needed and not is_draw)

    for name, variable in equations.variables.items():
        declared = model.variables.get(variable.owner)
        is_written = declared is not None and declared.span != NOWHERE and variable.role != "held"
        found.setdefault(name, Lasting(name, is_written or name in COSTS))
    for name in equations.histories:
        found.setdefault(name, Lasting(name, is_needed=True))
    owners = {event.name: owner for event, owner in zip(model.events, _event_names(model), strict=True)}
    for name in (event.name for event in equations.events if event.condition is not None):
        found[hidden_name("event", of=name)] = Lasting(hidden_name("holds", of=owners.get(name, name)), is_needed=False)
    return found


def _statements(model: Model) -> Iterator[tuple[str, object, bool]]:
    """Yield each statement with a name for it, and whether the modeller wrote it, as a study's own lets are not."""
    yield from ((name, one, one.span != NOWHERE) for name, one in (*model.lets.items(), *model.flows.items()))
    yield from ((rule.variable, rule, True) for rule in model.rules)
    yield from ((f"then {number}", phase.actions, True) for number, phase in enumerate(model.phases))
    yield from ((name, event, True) for name, event in zip(_event_names(model), model.events, strict=True))
    yield from ((f"control {use.name}", use, True) for use in model.uses)


def _event_names(model: Model) -> Iterator[str]:
    """Name each event by its control and its trigger, counting repeats within that control alone."""
    counts = Counter[str]()
    for event in model.events:
        counts[name := f"{event.use}: " * bool(event.use) + visible_part(event.name)] += 1
        yield name if counts[name] == 1 else hidden_name(counts[name], of=name)
