"""One step of the model: its phases under the scheme, and under `ode` its slopes and jumps."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy

from schisto.dsl import hidden_name
from schisto.dsl import model as checked

from ..symbols import DT, ONE, ZERO, Expr, choose, op
from .draft import Draft
from .expressions import Translator
from .ir import ArrayExpr
from .routes import CellRoute, flow_legs, move_legs
from .schemes import drawn_amounts, expected_fluxes
from .updates import Increments, apply_actions, by_flow, counted, effects, transfer


@dataclass
class PhaseDraft:
    """Changes that happen together. Tallies are added last, once every term of the model has been seen."""

    changes: Increments = field(default_factory=Increments)
    moved: dict[str, Expr] = field(default_factory=dict)
    expected: dict[str, Expr] = field(default_factory=dict)

    def count(self, draft: Draft) -> Increments:
        self.changes.add(counted(draft, self.moved, self.expected))
        return self.changes


@dataclass
class StepDraft:
    opening: dict[str, Expr] = field(default_factory=dict)
    continuous: PhaseDraft = field(default_factory=PhaseDraft)
    jump: PhaseDraft = field(default_factory=PhaseDraft)
    phases: list[PhaseDraft] = field(default_factory=list)


def build_step(translate: Translator) -> StepDraft:
    draft, step = translate.draft, StepDraft()
    continuous = draft.model.time.scheme == "ode"
    for number, phase in enumerate(draft.model.phases):
        legs = [leg for flow in phase.flows for leg in flow_legs(translate, flow, number)]
        fluxes = _name_fluxes(draft, expected_fluxes(draft, [leg for leg in legs if leg.kind != "share"]))
        if continuous:
            _flow_continuously(draft, fluxes, step)
        step.phases.append(act_together(translate, {} if continuous else fluxes, phase.actions, "then", number))
        if conveyed := [leg for leg in legs if leg.kind == "share"]:
            step.phases.append(_convey(draft, conveyed, {} if continuous else fluxes, number))
    for rule in draft.model.rules:
        value = translate(rule.value)
        if rule.kind == "change":
            stage = step.continuous if continuous else step.phases[0]
            stage.changes.add([(rule.variable, value if continuous else value * DT)])
        elif continuous:
            held = draft.fresh(hidden_name("next", of=rule.variable))
            step.opening[held] = value
            value = draft.declare(held, draft.variables[rule.variable].dims, "held", ZERO, rule.variable)
        if rule.kind == "next":
            step.phases[0].changes.assigned[rule.variable] = value
    return step


def act_together(
    translate: Translator,
    fluxes: dict[CellRoute, Expr],
    actions: tuple[checked.Action, ...],
    name: str,
    phase: int | None,
) -> PhaseDraft:
    """The flows of one phase, or none, with the actions of that phase or of an event."""
    draft, stage = translate.draft, PhaseDraft()
    moves = [leg for a in actions if isinstance(a, checked.Move) for leg in move_legs(translate, a, name, phase)]
    expected = {leg: DT * flux for leg, flux in fluxes.items()}
    if draft.model.time.stochastic:
        amounts = drawn_amounts(draft, [*fluxes, *moves])
    else:
        amounts = expected | {leg: leg.in_total for leg in moves}
    moved = {leg: transfer(draft, leg, amounts[leg], phase, stage.changes) for leg in (*fluxes, *moves)}
    stage.moved, stage.expected = by_flow(draft, {leg: moved[leg] for leg in fluxes}), by_flow(draft, expected)
    apply_actions(translate, actions, phase, stage.changes)
    return stage


def _name_fluxes(draft: Draft, fluxes: dict[CellRoute, Expr]) -> dict[CellRoute, Expr]:
    """Define each flow's name. Where a flow has one leg, that leg goes by the name."""
    flows, named = draft.model.flows, {}
    for leg, flux in fluxes.items():
        flow = flows.get(leg.statement)
        alone = flow is not None and len(flow.routes) == 1 and set(leg.cells) == set(flow.dims)
        named[leg] = draft.define(
            leg.statement if alone else draft.fresh(hidden_name("flux", of=leg.statement)), leg.cells, flux
        )
    for name, flux in by_flow(draft, named).items():
        if name not in draft.definitions:
            draft.define(name, flows[name].dims, flux)
    return named


def _flow_continuously(draft: Draft, fluxes: dict[CellRoute, Expr], step: StepDraft) -> None:
    exact = draft.model.time.stochastic
    amounts = {
        leg: transfer(draft, leg, flux, 0, None if exact else step.continuous.changes) for leg, flux in fluxes.items()
    }
    step.continuous.expected |= by_flow(draft, fluxes)
    if not exact:
        step.continuous.moved |= by_flow(draft, amounts)
        return
    counts = {}
    for leg, flux in fluxes.items():
        counts[leg] = sympy.Symbol(draft.fresh(hidden_name("jumps", of=leg.statement)))
        possible = choose(op("<=", ONE, leg.most_firings), flux, ZERO) if leg.kind == "flux" and leg.sources else flux
        draft.channels[counts[leg].name] = ArrayExpr(leg.cells, possible)
        step.jump.changes.add(effects(leg, counts[leg]))
    step.jump.moved |= by_flow(draft, counts)


def _convey(draft: Draft, legs: list[CellRoute], others: dict[CellRoute, Expr], phase: int) -> PhaseDraft:
    """Move each fixed dwell time on by a step, after the other exits have taken their share."""
    stage, expected = PhaseDraft(), {}
    for leg in legs:
        source = leg.sources[0]
        lost = sympy.Add(
            *(
                end.count * end.scatter(flux, other.cells)
                for other, flux in others.items()
                for end in other.sources
                if end.name == source.name and all(target.name != source.name for target in other.targets)
            )
        )
        expected[leg] = leg.value * source.gather(sympy.Symbol(source.name) / DT - lost)
    _name_fluxes(draft, expected)
    splits = draft.model.time.stochastic and any(set(leg.cells) - leg.sources[0].reach for leg in legs)
    amounts = drawn_amounts(draft, legs) if splits else {leg: leg.in_total for leg in legs}
    moved = {leg: transfer(draft, leg, amounts[leg], phase, stage.changes) for leg in legs}
    stage.moved = stage.expected = by_flow(draft, moved)
    return stage
