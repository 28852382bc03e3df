"""Putting a program together: its timetable, its step, and no more of the state than its outputs need."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import lcm, prod
from typing import TypeAlias

import numpy as np
import sympy

from schisto.dsl import hidden_name, is_hidden

from ..equations.ir import ArrayExpr, Equations, EventRule, Update
from .analysis import find_finite_gradient, find_switches
from .ir import Assignments, InputSlot, Program, ProgramNode, Trigger, cone
from .lasting import lasting_names
from .packing import find_packs
from .scopes import Kind, Scopes
from .tables import find_tables

_Updates: TypeAlias = tuple[Assignments, ...]


def lower(equations: Equations, outputs: Mapping[str, ArrayExpr] | Iterable[str], *, pack: bool = False) -> Program:
    """Turn equations into a program that reports `outputs`, which are names in the equations or further expressions.

    With `pack`, many like variables are carried as one array, and like events as one table.
    """
    scopes = Scopes(equations, find_packs(equations) if pack else {})
    graph = scopes.graph
    if not isinstance(outputs, Mapping):
        known = {name: equations.definitions.get(name) or equations.variables[name] for name in outputs}
        outputs = {name: ArrayExpr(holder.dims, sympy.Symbol(name)) for name, holder in known.items()}
    reported = {name: graph.spread(scopes(output.value, "report"), output.dims) for name, output in outputs.items()}
    equations = _without_unread_tallies(scopes, reported.values())

    initial = scopes.packed({name: scopes(sympy.Symbol(name), "initial") for name in equations.variables})
    variables = {name: graph.nodes[node].dims for name, node in initial.items()}
    roles = {name: equations.variables[scopes.packs.get(name, (name,))[0]].role for name in variables}
    opening = dict(_assign(scopes, equations.opening))
    for name, history in equations.histories.items():
        buffer = scopes.history(name)
        variables[name] = graph.nodes[buffer].dims
        initial[name] = graph.spread(scopes(history.before, "initial"), variables[name])
        value = graph.spread(scopes(history.value), history.dims)
        opening[name] = graph.add("record", buffer, value, scopes.position("step"))
    triggers = _switch_controls(scopes)
    for name in (name for trigger in triggers for name in trigger.updates[0]):
        variables[name], initial[name] = (), graph.zero
    events = [_trigger(scopes, event) for event in equations.events]
    triggers += events

    refresh = tuple(_assign(scopes, update) for update in equations.refresh)
    at_report = tuple(_assign(scopes, update, "report") for update in equations.refresh)
    phases = tuple(_assign(scopes, update) for update in equations.phases)
    closing = None
    if scopes.continuous and equations.on_grid:
        # One timetable for both ends of a step gives them the same times to the last bit, and so the same draws.
        closing = Trigger(hidden_name("closing"), (*phases, *at_report), (scopes.start,), scopes.dt, routine=True)
        triggers.append(Trigger(hidden_name("opening"), (*refresh, opening), (scopes.start,), scopes.dt, routine=True))
    rhs = _assign(scopes, equations.rhs)
    channels = scopes.packed({name: graph.spread(scopes(r.value), r.dims) for name, r in equations.channels.items()})
    conditions = [trigger.condition for trigger in triggers if trigger.condition is not None]
    switches, smooth = find_switches(graph.nodes, rhs, [*channels.values(), *conditions], scopes.turns)
    marks, jump = _assign(scopes, equations.marks), _assign(scopes, equations.jump)
    shortfalls = tuple(scopes(one.value) for one in equations.shortfalls)
    clock, inputs = _clock(scopes), _inputs(scopes)
    tables = find_tables(graph, events) if pack else {}
    masked = [node for one in (*triggers, *tables.values()) for update in one.updates for node in update.values()]
    before_triggers, before_firing = ((), ()) if scopes.continuous else _draws_for_events(graph.nodes, refresh, events)
    stepped = (node for update in (opening, *phases) for node in update.values())
    return Program(
        nodes=tuple(graph.nodes),
        sizes=graph.sizes,
        inputs=inputs,
        variables=variables,
        compartments=tuple(name for name, role in roles.items() if role == "compartment"),
        lasting=lasting_names(equations),
        packs=scopes.packs,
        continuous=scopes.continuous,
        clock=clock,
        initial=initial,
        refresh=() if scopes.continuous else at_report,
        outputs=reported,
        marks=marks,
        closing=closing,
        triggers=tuple(triggers),
        tables=tables,
        before_triggers=before_triggers,
        before_firing=before_firing,
        step=() if scopes.continuous else (*_draws_read(graph.nodes, refresh, stepped), opening, *phases),
        rhs=rhs,
        channels=channels,
        jump=jump,
        shortfalls=shortfalls,
        switches=switches if scopes.continuous else (),
        hybrid=bool(channels) and (smooth or bool(switches)),
        finite_gradient=find_finite_gradient(graph.nodes, masked),
        numbers=np.array(graph.numbers),
        arrays=tuple(graph.arrays),
        names=scopes.names,
    )


def _draws_read(nodes: Sequence[ProgramNode], draws: _Updates, roots: Iterable[int]) -> _Updates:
    """Keep the held draws that the roots read. Each has its own key, so leaving one out changes no other."""
    reached, kept = cone(nodes, roots), list[Assignments]()
    read = {nodes[node].data for node in reached if nodes[node].op == "read"}
    for update in reversed(draws):
        if not read.isdisjoint(update):
            kept.append(update)
            read |= {nodes[node].data for node in cone(nodes, update.values()) if nodes[node].op == "read"}
    return tuple(reversed(kept))


def _draws_for_events(
    nodes: Sequence[ProgramNode], draws: _Updates, events: list[Trigger]
) -> tuple[_Updates, _Updates]:
    """Give the held draws that `when` events read, and then those that timed events read."""
    always, timed = list[int](), list[int]()
    for event in events:
        if event.condition is None:
            timed += event.updates[0].values()
        else:
            always += [event.condition, *event.updates[0].values()]
    return _draws_read(nodes, draws, always), _draws_read(nodes, draws, timed)


def _clock(scopes: Scopes) -> tuple[int, ...]:
    """Make the three nodes of `Program.clock`, which count time in whole ticks."""
    time = scopes.model.time
    step = time.step or 1
    scale = lcm(time.start.denominator, step.denominator)
    scale = scale if scale * max(1, abs(time.start), step) < 1e300 else 1  # no double holds so many ticks
    ticks = {"first tick": time.start * scale, "ticks a step": step * scale, "ticks a unit": scale}
    return tuple(scopes.graph.number(float(value), role) for role, value in ticks.items())


def _inputs(scopes: Scopes) -> dict[str, InputSlot]:
    """Map each parameter and variable that a user may set to its offset in the settings, its dims and its node."""
    model, inputs, offset = scopes.model, {}, 0
    for name, declared in (*model.parameters.items(), *model.variables.items()):
        if not is_hidden(name):
            inputs[name] = InputSlot(offset, declared.dims, scopes(sympy.Symbol(name), "initial"))
            offset += prod(model.shape(declared.dims))
    return inputs


def _assign(scopes: Scopes, update: Update, kind: Kind = "step") -> Assignments:
    """Lower an update to a node for each variable or pack."""
    variables = scopes.equations.variables
    nodes = {name: scopes.graph.spread(scopes(value, kind), variables[name].dims) for name, value in update.items()}
    return scopes.packed(nodes)


def _without_unread_tallies(scopes: Scopes, outputs: Iterable[int]) -> Equations:
    """Drop from the equations the tallies on which no output or other variable depends."""
    equations, nodes = scopes.equations, scopes.graph.nodes
    updates = [*equations.refresh, *equations.phases, *(event.update for event in equations.events)]
    updates += [equations.marks, equations.opening, equations.rhs, equations.jump]
    values = [rate.value for rate in equations.channels.values()] + [h.value for h in equations.histories.values()]
    values += [event.condition for event in equations.events if event.condition is not None]
    roots = [*outputs, *map(scopes, values)]
    live: set[str] = set()
    fresh = {name for name, variable in equations.variables.items() if variable.role != "tally"}
    while True:
        live |= fresh
        roots += [scopes(value) for update in updates for name, value in update.items() if name in fresh]
        if not (fresh := {nodes[node].data for node in cone(nodes, roots) if nodes[node].op == "read"} - live):
            break

    def pruned(update: Update) -> Update:
        return {name: value for name, value in update.items() if name in live}

    events = (replace(event, update=pruned(event.update)) for event in equations.events)
    return replace(
        equations,
        variables={name: variable for name, variable in equations.variables.items() if name in live},
        events=tuple(event for event in events if event.update),
        phases=tuple(map(pruned, equations.phases)),
        marks=pruned(equations.marks),
        rhs=pruned(equations.rhs),
        jump=pruned(equations.jump),
    )


def _switch_controls(scopes: Scopes) -> list[Trigger]:
    """Make the triggers that turn each control on and off."""
    graph, triggers = scopes.graph, []
    for name, control in scopes.equations.controls.items():
        start, until = (None if time is None else scopes(time, "initial") for time in (control.start, control.until))
        if start is not None or until is not None:
            first = scopes.start if start is None else graph.add("max", start, scopes.start)
            triggers.append(Trigger(hidden_name("start", of=name), ({name: graph.one},), (first,), until=until))
        if until is not None:
            triggers.append(Trigger(hidden_name("stop", of=name), ({name: graph.zero},), (until,)))
    return triggers


def _trigger(scopes: Scopes, event: EventRule) -> Trigger:
    """Lower an event to a `Trigger`, with nodes for its update and for its times or condition."""
    graph, updates = scopes.graph, (_assign(scopes, event.update),)
    name = hidden_name("event", of=event.name)
    if event.condition is not None:
        gate = [scopes(sympy.Symbol(event.control))] if event.control else []
        condition = scopes.logic("and", [*gate, scopes(event.condition)])
        update = {variable: scopes.unless_missing(node, condition) for variable, node in updates[0].items()}
        return Trigger(name, (update,), condition=condition)
    # An event that is due while its control lasts fires, even if the next step is past the control's end.
    ends = [event.until, scopes.equations.controls[event.control].until if event.control else None]
    limits = [scopes(end, "initial") for end in ends if end is not None]
    period = None if event.period is None else scopes(event.period, "initial")
    times = tuple(scopes(time, "initial") for time in event.times)
    return Trigger(name, updates, times, period, graph.add("min", *limits) if limits else None)
