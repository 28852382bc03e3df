"""From a sum of controls and scenarios to the uses of controls, each with its own arguments, events and costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import model
from ..core.evaluation import Evaluator, align
from ..core.graph import depends_on
from ..core.terms import Term
from ..diagnostics import suggest
from ..formulas import algebra, fitting, needs
from ..formulas.context import Binding, Context, Failed, Scope
from ..hidden_names import hidden_part, visible_part
from ..limits import MAX_NESTING, MAX_USES
from ..syntax import tree
from .actions import check_price, check_setting
from .definitions import check_parameter
from .dimensions import declared_dims
from .events import check_condition, check_event, check_moment

BASELINE = "baseline"


class PlannedUse(NamedTuple):
    """A use of a control that a scenario leads to, before it is checked."""

    control: tree.Control
    path: tuple[tree.Use, ...]  # from the scenario's own sum down to the use of the control


def expand_uses(context: Context, uses: Sequence[tree.Use]) -> list[PlannedUse]:
    """Flatten a sum of controls and scenarios into the uses of controls, in the order written."""
    planned: list[PlannedUse] = []
    waiting: list[tuple[tree.Use, ...]] = [(use,) for use in reversed(uses)]
    for _ in range(10 * MAX_USES):
        if not waiting:
            return planned
        path = waiting.pop()
        if len(planned) >= MAX_USES or len(path) > MAX_NESTING:
            break
        with context.attempt():
            found = _resolve(context, path)
            if isinstance(found, tree.Combination):
                waiting += [(*path, use) for use in reversed(found.uses)]
            elif found:
                planned.append(PlannedUse(found, path))
    message = f"a scenario may use at most {MAX_USES:,} controls, nested at most {MAX_NESTING} deep"
    context.report("E0704", message, uses[0].span, "use a repeated event, or an argument with a dimension")
    return []


def variants_of(context: Context, planned: Sequence[PlannedUse]) -> list[tree.Statement]:
    """List the `replace` and `remove` statements that these controls hold, each once."""
    found: dict[int, tree.Statement] = {}
    for control, path in planned:
        held = {id(item): item for item in control.items if isinstance(item, tree.Replace | tree.Remove)}
        timed = next((use for use in path if use.first or use.until or use.condition), None)
        if held and timed:
            message = f"`{control.name.name}` holds a variant, which cannot start or stop during a run"
            limits = "`while`" if timed.condition else "`from` and `until`"
            context.report("E0507", message, timed.span, f"use `set` instead of `replace`, or remove {limits}")
        found |= held
    return list(found.values())


def _resolve(context: Context, path: tuple[tree.Use, ...]) -> tree.Control | tree.Combination | None:
    """Look up the last use of a path, and check the names of its arguments. The baseline gives None."""
    use, symbols = path[-1], context.symbols
    name, entry = use.name.name, symbols.find("control", use.name.name)
    found = entry.item if entry and isinstance(entry.item, tree.Control | tree.Combination) else None
    if found is None and name != BASELINE:
        known = [BASELINE, *symbols.names("control")]
        hint = "there are: " + ", ".join(known[:20]) + ", …" * (len(known) > 20)
        context.unknown("E0505", "control or scenario", use.name, lambda: suggest(name, known, hint))
    if any(outer.name.name == name for outer in path[:-1]):
        context.fail("E0203", f"the scenario `{name}` includes itself", use.name.span, "remove it from the sum")
    formals = [formal.name.name for formal in found.formals] if isinstance(found, tree.Control) else []
    for at, actual in enumerate(use.actuals):
        given = actual.name.name
        if given not in formals:
            hint = suggest(given, formals, "its arguments are " + ", ".join(formals) if formals else "it takes none")
            context.report("E0505", f"`{name}` has no argument `{given}`", actual.name.span, hint)
        elif any(earlier.name.name == given for earlier in use.actuals[:at]):
            context.report("E0505", f"`{given}` is given twice", actual.name.span, "remove one")
    return found


def check_use(context: Context, planned: PlannedUse) -> tuple[model.Use, list[model.Event]]:
    """Check one use of a control, with its arguments and its window of time, and return it with its events."""
    control, path = planned
    name = context.unique("use", control.name.name)
    scope = Scope(context, f"use {name}", names=_arguments(context, planned, name))
    start = until = condition = None
    with context.attempt():
        timing = Scope(context, f"window {name}")
        firsts = context.each(lambda node: check_moment(timing, node), [use.first for use in path if use.first])
        lasts = context.each(lambda node: check_moment(timing, node), [use.until for use in path if use.until])
        start = algebra.call(context, "max", firsts, firsts[0].span) if firsts else None
        until = algebra.call(context, "min", lasts, lasts[0].span) if lasts else None
    with context.attempt():
        deciding, written = Scope(context, f"while {name}"), [use.condition for use in path if use.condition]
        for term in context.each(lambda node: check_condition(deciding, node, "while"), written):
            condition = algebra.call(context, "and", [condition, term], term.span) if condition else term
    origin = start or algebra.number(context.time.start, control.span)
    changes: list[model.Change] = []
    costs: list[model.Cost] = []
    events: list[model.Event] = []
    for item in control.items:
        with context.attempt():
            if isinstance(item, tree.Cost) and item.once:
                once = tree.Moment("start", item.span)
                event = tree.Event(once, tree.Word("cost once", item.span), (item._replace(once=False),), "", item.span)
                paid = check_event(scope, event, name, origin)
                if condition:  # first, since the control's own events may end the condition
                    events.insert(0, replace(paid, trigger=model.When(algebra.number(1, item.span), once=True)))
                else:
                    events.append(paid)
            elif isinstance(item, tree.Cost):
                costs.append(_running_cost(scope, item))
            elif isinstance(item, tree.Event):
                events.append(check_event(scope, item, name, origin))
            elif not isinstance(item, tree.Replace | tree.Remove):
                changes += check_setting(scope, item, "a control")
    use = model.Use(name, start, until, tuple(changes), tuple(costs), control.description, control.name.span, condition)
    return use, events


def _arguments(context: Context, planned: PlannedUse, use: str) -> dict[str, Binding]:
    """Add each argument of a use to the model as a parameter, and return the names that its body sees."""
    control, repeat = visible_part(use), hidden_part(use)
    actuals = {actual.name.name: actual.value for actual in planned.path[-1].actuals}
    names: dict[str, Binding] = {}
    for formal in planned.control.formals:
        written, value = formal.name.name, None
        name = f"{control}.{written}{repeat}"
        with context.attempt():
            if written in names or written in context.dims or written in ("t", "dt"):
                context.fail("E0202", f"`{written}` is already taken", formal.name.span, "choose another name")
            scope = Scope(context, name, "run", dict(names))
            value = check_parameter(
                scope, name, formal, declared_dims(context, formal.dims), None, actuals.get(written)
            )
        names[written] = Binding(value, written.__str__)
    return names


def _running_cost(scope: Scope, node: tree.Cost) -> model.Cost:
    """Check a cost that accrues while a control is active: for each unit of time, of a stock or of a flow."""
    context, span = scope.context, node.price.span
    low, high = check_price(scope, node)
    amount = scope.number(node.each).term if node.each else None
    prices = [low.term, high.term]
    if amount is None:
        prices = [fitting.expect(context, end, -1, "a running cost", span) for end in (low, high)]
        if not (high.known or high.power or needs.is_zero(high.term)):
            message = f"this cost is paid in every {context.time.unit} for which the control is active"
            context.report("W0601", message, node.span, f"say so with `per {context.time.unit}`, or write `once`")
    elif high.known and high.power == -1 and not context.needs[amount] & needs.FLOW:
        prices, amount = [algebra.call(context, "*", [term, amount], span) for term in prices], None
    elif node.each:
        hint = f"to pay for a stock, give the price `per {context.time.unit}`; or put the cost in an event"
        fitting.summing_flows(context, amount, "outside an event, `each`", node.each.span, hint)
        prices = [fitting.expect(context, end, 0, "the price of each unit of a flow", span) for end in (low, high)]
        context.join(node.span, low.dims, high.dims, amount.dims)
    return model.Cost(prices[0], prices[1], amount, node.description, node.span)


def check_settled(context: Context, changes: Sequence[model.Change]) -> None:
    """Report each change to a name that sets a shape or a timetable, since those are fixed at the start."""
    settled = depends_on(context, *context.settled) if changes else frozenset()
    for change in changes:
        if (name := change.place.name) in settled:
            message = f"`{name}` sets a dwell time, a history or the time of an event, which cannot change during a run"
            hint = f"write `replace {'param' if name in context.parameters else 'let'} {name} = ...` for the whole run"
            context.report("E1017", message, change.span, hint)


def check_overlaps(context: Context, uses: Sequence[model.Use], evaluate: Evaluator) -> None:
    """Report two `set`s of one cell that are active together at the file's values. Of a `while`, a run tells."""
    sets: dict[str, list[tuple[model.Use, model.Change, float, float, NDArray[np.bool_]]]] = {}
    for use in uses:
        start = max(float(evaluate(use.start)), float(context.time.start)) if use.start else float(context.time.start)
        until = float(evaluate(use.until)) if use.until else np.inf
        for change in use.changes:
            if change.kind == "set" and start < until and not use.condition:
                with context.attempt():
                    found = (use, change, start, until, _cells_changed(context, change, evaluate))
                    sets.setdefault(change.place.name, []).append(found)
    for name, found_sets in sets.items():
        for (one, first, *window, cells), (other, second, start, until, its_cells) in combinations(found_sets, 2):
            if max(window[0], start) < min(window[1], until) and (cells & its_cells).any():
                both = f"`{one.name}` (line {first.span.line}) and `{other.name}` both set `{name}`"
                hint = "keep them apart with `from`, `until` or `where`; or use `scale`"
                message = f"`{one.name}` sets `{name}` twice" if one is other else both
                context.report("E0506", message, second.span, hint)
                break


def _cells_changed(context: Context, change: model.Change, evaluate: Evaluator) -> NDArray[np.bool_]:
    """Mark the cells of its target that a change reaches. It fails, in silence, if only a run can tell."""
    dims = (context.parameters.get(change.place.name) or context.lets[change.place.name]).dims
    positions = {pick.dim: pick.position for pick in change.place.picks}

    def numbers(term: Term) -> NDArray[np.float64]:
        if context.needs[term] & (needs.CHANGING | needs.UNKNOWN | needs.DRAW):
            raise Failed
        return align(evaluate(term), term.dims, change.dims)

    chosen = np.ones(context.shape(change.dims), bool) & (numbers(change.where) != 0 if change.where else True)
    index = []
    for dim, size in zip(dims, context.shape(dims), strict=True):
        index.append(
            numbers(positions[dim]) if dim in positions else align(np.arange(size, dtype=float), (dim,), change.dims)
        )
        chosen = chosen & (index[-1] >= 0) & (index[-1] < size)
    cells = np.zeros(context.shape(dims), bool)
    if chosen.any():
        cells[tuple(np.broadcast_to(each, chosen.shape)[chosen].astype(int) for each in index)] = True
    return cells
