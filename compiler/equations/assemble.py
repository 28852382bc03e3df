"""The passes that build the equations, in order."""

from __future__ import annotations

from dataclasses import replace

from schisto.dsl import COSTS, Model, Term, hidden_name
from schisto.dsl import model as checked

from ..shapes import Shapes, find_shapes, shapers
from ..symbols import DT, ONE, ZERO, Expr, both, in_order, op
from .changes import active_flag, declare_variables, define_values, holding, is_active
from .draft import Draft, Dwell
from .expressions import Translator
from .fast import without_fast_changes
from .ir import Condition, ControlPeriod, Equations, EventRule
from .stepping import act_together, build_step
from .updates import cost_increments


def build_equations(model: Model, shapes: Shapes | None = None) -> Equations:
    """Turn a checked model into equations. `shapes` come from `find_shapes`, by default at the file's values."""
    draft = _new_draft(model, find_shapes(model, {}) if shapes is None else shapes)
    translate = Translator(draft)
    define_values(translate)
    declare_variables(translate)
    _declare_costs(translate)
    step = build_step(translate)
    events = tuple(_event(translate, event) for event in model.events)
    if model.time.scheme != "ode":  # a later event may start a control for just this step
        again = (rule for rule, event in zip(events, model.events, strict=True) if _is_once(event))
        events += tuple(replace(rule, name=hidden_name("again", of=rule.name)) for rule in again)
    controls = {active_flag(use.name).name: _period(translate, use) for use in model.uses}
    givens = tuple(_condition(translate, given) for given in model.givens)

    continuous = model.time.scheme == "ode"
    growth = step.continuous if continuous else step.phases[0]
    growth.changes.add((name, rate if continuous else rate * DT) for name, rate in draft.accruals)
    phases = tuple(update for phase in step.phases if (update := phase.with_tallies(draft).update()))
    equations = Equations(
        model=model,
        sizes=draft.sizes,
        arrays=draft.arrays,
        definitions=draft.definitions,
        variables=draft.variables,
        unknowns=draft.unknowns,
        histories=draft.histories,
        origins=draft.origins,
        controls=controls,
        refresh=tuple({name: draft.draws[name]} for name in _draws_in_order(draft)),
        marks=draft.marks,
        events=events,
        opening=step.opening,
        rhs=step.continuous.with_tallies(draft).sums(),
        phases=phases,
        transfers=tuple(draft.transfers),
        channels=draft.channels,
        jump=step.jump.with_tallies(draft).update(),
        shortfalls=tuple(draft.shortfalls),
        givens=givens,
        on_grid=not continuous or bool(phases or draft.histories or draft.draws),
        rates={rule.variable: translate(rule.value) for rule in model.rules if rule.kind == "change"},
    )
    return without_fast_changes(equations) if model.fast else equations


def _new_draft(model: Model, shapes: Shapes) -> Draft:
    """Start a draft that has the model's dimensions, and one for the stages of each dwell time."""
    draft = Draft(model, {(one.kind, one.term): size for one, size in zip(shapers(model), shapes, strict=True)})
    for number, phase in enumerate(model.phases):
        for flow in phase.flows:
            if flow.kind != "after":
                continue
            stages = max(draft.shapes["stages", flow.stages] if flow.stages else draft.shapes["dwell", flow.value])
            if flow.stages is None or stages > 1:
                members = [route.sources[0].name for route in flow.routes]
                dwell = Dwell(hidden_name("stage", of=members[0]), flow.stages is None, number)
                draft.sizes[dwell.dim] = stages + dwell.fixed
                draft.dwells |= dict.fromkeys(members, dwell)
    draft.sizes |= {name: len(dim.coordinates) for name, dim in model.dims.items()}
    return draft


def _declare_costs(translate: Translator) -> None:
    """Add the tallies of the low and high costs, and what each use of a control adds to them."""
    draft = translate.draft
    if draft.model.has_costs:
        low, middle, high = COSTS
        both = draft.declare(low, (), "tally", ZERO) + draft.declare(high, (), "tally", ZERO)
        if not draft.model.declared(middle) and middle not in draft.model.data:
            draft.define(middle, (), both / 2)
    for use in draft.model.uses:
        for cost in use.costs:
            (draft.counts if cost.amount else draft.accruals).extend(
                cost_increments(translate, cost, is_active(use), "step")
            )


def _times(translate: Translator, *times: Term | None) -> list[Expr | None]:
    return [None if time is None else translate(time, "run") for time in times]


def _period(translate: Translator, use: checked.Use) -> ControlPeriod:
    start, until = _times(translate, use.start, use.until)
    return ControlPeriod(start, until, holding(use).name if use.condition else None)


def _is_once(event: checked.Event) -> bool:
    return isinstance(event.trigger, checked.When) and event.trigger.once


def _event(translate: Translator, event: checked.Event) -> EventRule:
    """Translate a checked event to an `EventRule`: its times or condition, its control, and its update."""
    times, period, until, condition = [], None, None, None
    match event.trigger:
        case checked.At():
            times = _times(translate, *event.trigger.times)
        case checked.Every():
            period, until, *times = _times(translate, event.trigger.period, event.trigger.until, event.trigger.first)
        case checked.When():
            condition = translate(event.trigger.condition)
    holds = next((holding(use) for use in translate.draft.model.uses if use.name == event.use), ONE)
    if condition is None:
        only_if = both(holds, translate.condition(event.condition, "action"))
    else:
        condition, only_if = both(holds, condition), ONE
    update = act_together(translate, {}, event.actions, event.name, None, only_if).changes.update()
    if condition is not None and _is_once(event):
        done = translate.draft.declare(translate.draft.fresh("paid", of=event.use or ""), (), "tally", ZERO)
        condition, update = both(condition, op("not", done)), update | {done.name: ONE}
    control = active_flag(event.use).name if event.use else None
    return EventRule(event.name, tuple(times), period, until, condition, control, update, event.span, only_if)


def _condition(translate: Translator, given: checked.Given) -> Condition:
    dims = translate.draft.order(given.left.dims, given.right.dims, given.where.dims if given.where else ())
    left, right = translate(given.left, "run"), translate(given.right, "run")
    return Condition(left, right, translate.condition(given.where, "run"), dims, given.text, given.span, given.of_r0)


def _draws_in_order(draft: Draft) -> list[str]:
    """List the held draws, each after those that its arguments read."""
    values = {name: d.value for name, d in draft.definitions.items()} | draft.draws
    return [name for name in in_order(values, draft.draws) if name in draft.draws]
