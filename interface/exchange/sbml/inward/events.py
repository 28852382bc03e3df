"""SBML's events as the language's. They differ in three ways, and each is bridged only where it shows.

SBML reports what follows an event, so one at the start goes into the initial values, and one at `time >= T` comes
just before T. A trigger that is true from the start may have to turn false first. Events that fire together may
all read the state before any of them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from ...names import NamePool, word
from ..formulas import CLOCK, TIME, Call, Formula, call, joined, operands, over, reads, substituted, times, walk
from ..system import JUST_AFTER, JUST_BEFORE, FlatEvent, FlatSystem, InitialValues, Quantity
from .mathml import RESERVED_NAMES, described
from .reading import SbmlReader

_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}
_LARGEST_FORMULA = 20_000  # terms, once definitions are written out in it
_MOST_FIRINGS = 100  # of each event at the start


@dataclass
class _SbmlEvent:
    """An event as the file wrote it, with the `event` that it is becoming. `was_true` is its trigger's last value."""

    element: Any
    event: FlatEvent
    trigger: Formula
    was_true: bool
    priority: float = 0.0

    @property
    def reads_early(self) -> bool:
        """Whether its values are computed when it is triggered, before any other event fires."""
        return bool(self.element.getUseValuesFromTriggerTime())

    @property
    def persists(self) -> bool:
        """Whether it fires even if an earlier event has made its trigger false again."""
        return bool(self.element.getLevel() < 3 or self.element.getTrigger().getPersistent())


def read_events(reader: SbmlReader) -> None:
    """Add the file's events to the reader's system, once the rest of the model has been read."""
    system = reader.system
    # One without a trigger never fires.
    elements = [each for each in reader.model.getListOfEvents() if _has_math(each.getTrigger())]
    names = NamePool(RESERVED_NAMES)
    written = [_read(reader, each, names.fresh(word(each.getId())) if each.isSetId() else "") for each in elements]
    written = [each for each in written if each.event.sets]
    formulas = [formula for each in written for formula in (each.trigger, *each.event.sets.values())]
    reader.settle_missing({name for formula in formulas for name in reads(formula)})
    changing = system.changing()
    for each in written:
        _schedule(reader, each, changing)
        _repeat(reader, each, written, changing)
        if len(written) > 1 and _has_math(each.element.getPriority()):
            priority = reader.formula(each.element.getPriority())
            each.priority = InitialValues(system)(priority)
            if not changing.isdisjoint(reads(priority)):
                reader.document.refuse("an event's priority that varies", each.element, "make it a constant")
    reader.document.raise_refusals()
    written.sort(key=lambda each: -each.priority)
    _fire_at_start(reader, [each for each in written if each.event.at is None])
    for each in _merged(system, written):
        _add(reader, each)
    used = {name for formula in system.formulas() for name in reads(formula)}
    for name in [name for name, function in system.functions.items() if function == JUST_AFTER and name not in used]:
        del system.functions[name]


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def _read(reader: SbmlReader, element: Any, name: str) -> _SbmlEvent:
    """Convert the trigger and the assignments of one of the file's events."""
    sets, system = {}, reader.system
    for assignment in filter(lambda each: each.isSetMath(), element.getListOfEventAssignments()):
        target, factor = reader.target(assignment.getVariable(), assignment)
        if assignment.getVariable() in reader.assigned:
            reader.document.invalid(f"an event sets `{assignment.getVariable()}`, which has a rule", assignment)
        sets[target] = reader.formula(assignment, factor)
    # When a compartment changes size, the amounts in it stay as they are.
    for concentration, size in reader.ruled_concentrations.items():
        if system.quantities[concentration].kind == "state" and (new := _after(system, size, sets)) != size:
            sets[concentration] = over(times(sets.get(concentration, concentration), size), new)
    trigger = element.getTrigger()
    was_true = element.getLevel() < 3 or trigger.getInitialValue()
    condition = _exactly(system, reader.formula(trigger))
    return _SbmlEvent(element, FlatEvent(name, sets, description=described(element)), condition, was_true)


def _exactly(system: FlatSystem, formula: Formula) -> Formula:
    """Give a formula without the `just_after` calls that our export adds, since here a report precedes an event."""
    if not isinstance(formula, Call):
        return formula
    args = tuple([_exactly(system, arg) for arg in formula.args])
    return args[0] if system.functions.get(formula.op) == JUST_AFTER else Call(formula.op, args)


def _schedule(reader: SbmlReader, written: _SbmlEvent, changing: set[str]) -> None:
    """Set the event's `at` if its trigger is the passing of a fixed time, and refuse a delay that cannot be kept."""
    event, element, start = written.event, written.element, InitialValues(reader.system)
    delay = reader.formula(element.getDelay()) if _has_math(element.getDelay()) else 0.0
    fixed = changing.isdisjoint(reads(delay)) and start(delay) >= 0
    prompt = fixed and start(delay) == 0
    match written.trigger:
        case Call(op, (moment, Call("time"))) if op in _MIRRORED:
            op = _MIRRORED[op]
        case Call(">" | ">=" | "==" as op, (Call("time"), moment)):
            pass
        case _:
            op, moment = "", TIME
    constant = not written.reads_early or all(changing.isdisjoint(reads(value)) for value in event.sets.values())
    if changing.isdisjoint(reads(moment)) and (prompt or (fixed and constant and op != "==")):
        passes = start(moment) > 0 or (start(moment) == 0 and op == ">")
        if passes or not (prompt or written.was_true):
            due = joined("+", moment if passes else 0.0, delay)
            event.at = due if op == ">" else call(reader.math.add("just_before", JUST_BEFORE), due)
    if event.at is None and not prompt:
        hint = "a delay must be 0, or else a constant after a fixed time, with values that are not read at the trigger"
        reader.document.refuse("an event with a delay", element, hint)


def _repeat(reader: SbmlReader, written: _SbmlEvent, everyone: list[_SbmlEvent], changing: set[str]) -> None:
    """Make the event periodic if its trigger is `time > due` and it adds a constant to the variable `due`.

    That variable is removed if nothing else reads it.
    """
    event, system = written.event, reader.system
    match operands(written.trigger, "and"):
        case [Call(">", (Call("time"), str(due)))]:
            until = None
        case [Call(">", (Call("time"), str(due))), Call("<", (same, until))] if same == due:
            pass
        case _:
            return
    terms, clock = operands(event.sets.get(due, 0.0), "+"), system.quantities.get(due)
    if terms[0] != due or clock is None or clock.kind != "state" or clock.change is not None:
        return
    period, start = joined("+", *terms[1:]), InitialValues(system)
    constant = all(changing.isdisjoint(reads(part)) for part in (period, clock.value, until or 0.0))
    if constant and start(period) > 0 and start(due) >= 0 and sum(due in each.event.sets for each in everyone) == 1:
        event.at, event.period, event.until = clock.value, period, until
        others = [each.trigger for each in everyone if each is not written]
        others += [value for each in everyone for name, value in each.event.sets.items() if name != due]
        if due not in system.run.outputs and not any(due in reads(x) for x in (*system.formulas(), *others)):
            del system.quantities[due], event.sets[due]


def _fire_at_start(reader: SbmlReader, written: list[_SbmlEvent]) -> None:
    """Fold the events that fire at the start into the initial values."""
    system = reader.system
    for _ in range(_MOST_FIRINGS):
        start, due = InitialValues(system), []
        for each in written:
            holds = bool(start(each.trigger))
            due += [each] if holds and not each.was_true else []
            each.was_true = holds
        if not due:
            return
        sets = _together(system, due)
        changing = system.changing()
        before = {name: q.value for name, q in system.quantities.items() if name in changing} | system.definitions
        before = {name: value for name, value in before.items() if name in changing}
        expand = partial(_written_out, system, before, {CLOCK: 0.0})
        stale = system.readers(sets)
        for name, quantity in system.quantities.items():
            if name in sets:
                quantity.value, quantity.comment = expand(sets[name]), "after an event at the start"
            elif quantity.kind != "let" and not stale.isdisjoint(reads(quantity.value)):
                quantity.value = expand(quantity.value)
    reader.document.refuse("events that fire each other without end", written[0].element, "mend their triggers")
    reader.document.raise_refusals()


def _merged(system: FlatSystem, written: list[_SbmlEvent]) -> list[_SbmlEvent]:
    """List the events, with those of one trigger or time made one if a later must not see what an earlier sets."""
    start, together = InitialValues(system), dict[Hashable, list[_SbmlEvent]]()
    for each in written:
        once = each.event.at if each.event.period is None else None
        together.setdefault((each.trigger,) if once is None else start(once), []).append(each)
    absorbed = set()
    for group in (group for group in together.values() if len(group) > 1):
        changed: set[str] = set()
        for each in group:
            early = [*(each.event.sets.values() if each.reads_early else ()), *[each.trigger] * each.persists]
            if any(not changed.isdisjoint(reads(formula)) for formula in early):
                group[0].event.sets = _together(system, group)
                absorbed |= set(map(id, group[1:]))
                break
            changed |= system.readers(each.event.sets)
    return [each for each in written if id(each) not in absorbed]


def _together(system: FlatSystem, group: list[_SbmlEvent]) -> dict[str, Formula]:
    """Combine the assignments of events that fire together, in terms of the state before them all."""
    sets: dict[str, Formula] = {}
    for each in group:
        still, new = _after(system, each.trigger, sets), {}
        for name, value in each.event.sets.items():
            value = value if each.reads_early else _after(system, value, sets)
            fires = each.persists or still == each.trigger
            new[name] = value if fires else call("cases", value, still, sets.get(name, name))
        sets |= new
    return sets


def _add(reader: SbmlReader, written: _SbmlEvent) -> None:
    """Add an event to the system. One whose trigger is true from the start waits until it has been false."""
    event, system = written.event, reader.system
    if event.at is None:
        # A `when` that is true at the start waits for the first report anyway.
        parts = operands(written.trigger, "and")
        event.when = joined("and", *(part for part in parts if part != call(">", TIME, 0.0)))
        if written.was_true:
            ready = reader.names.fresh(f"{event.name or 'event'}_ready")
            system.quantities[ready] = Quantity("state", 0.0, "1 once the event's trigger has been false")
            system.events.append(FlatEvent("", {ready: 1.0}, when=call("not", written.trigger)))
            event.when = joined("and", ready, written.trigger)
    system.events.append(event)


def _after(system: FlatSystem, formula: Formula, sets: Mapping[str, Formula]) -> Formula:
    """Write what a formula will be once these values are set, in terms of the state before."""
    stale = system.readers(sets)
    definitions = {name: value for name, value in system.definitions.items() if name in stale}
    return _written_out(system, definitions, dict(sets), formula)


def _written_out(
    system: FlatSystem, definitions: Mapping[str, Formula], known: dict[str, Formula], formula: Formula
) -> Formula:
    """Give a formula with names replaced by their `definitions`, recursively, or by their values in `known`.

    `known` gains each definition that is written out. A result that is too large is an error.
    """
    for name in reads(formula):
        if name in definitions and name not in known:
            known[name] = _written_out(system, definitions, known, definitions[name])
    formula = substituted(formula, known)
    if next(islice(walk(formula), _LARGEST_FORMULA, None), None) is not None:
        raise system.too_large()
    return formula
