"""One step of the model: its phases under the scheme, and under `ode` its right-hand side and its jumps."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy

from schisto.dsl import model as checked

from ..symbols import DT, ONE, ZERO, Expr, choose, op
from .draft import Draft
from .expressions import Translator
from .ir import ArrayExpr
from .routes import CellRoute, flow_routes, move_routes
from .schemes import drawn_amounts, expected_fluxes
from .updates import Increments, apply_actions, effects, sum_by_flow, tally_increments, transfer


@dataclass
class UpdateDraft:
    """Changes that happen together, with what each flow moves in them and is expected to move."""

    changes: Increments = field(default_factory=Increments)
    moved: dict[str, Expr] = field(default_factory=dict)
    expected: dict[str, Expr] = field(default_factory=dict)

    def with_tallies(self, draft: Draft) -> Increments:
        """Add what the tallies gain, and return all the changes. Call it once, after every term has been translated."""
        self.changes.add(tally_increments(draft, self.moved, self.expected))
        return self.changes


@dataclass
class StepDraft:
    """The parts of a step, which become `opening`, `rhs`, `jump` and `phases` in `Equations`."""

    opening: dict[str, Expr] = field(default_factory=dict)
    continuous: UpdateDraft = field(default_factory=UpdateDraft)
    jump: UpdateDraft = field(default_factory=UpdateDraft)
    phases: list[UpdateDraft] = field(default_factory=list)


def build_step(translate: Translator) -> StepDraft:
    """Translate the model's flows, phases and `change` and `next` rules to the updates of one step."""
    draft, step = translate.draft, StepDraft()
    continuous = draft.model.time.scheme == "ode"
    for number, phase in enumerate(draft.model.phases):
        routes = [route for flow in phase.flows for route in flow_routes(translate, flow, number)]
        fluxes = _name_fluxes(draft, expected_fluxes(draft, [route for route in routes if route.kind != "share"]))
        if continuous:
            _flow_continuously(draft, fluxes, step)
        step.phases.append(act_together(translate, {} if continuous else fluxes, phase.actions, "then", number))
        if conveyed := [route for route in routes if route.kind == "share"]:
            step.phases.append(_convey(draft, conveyed, {} if continuous else fluxes, number))
    for rule in draft.model.rules:
        value, update = translate(rule.value), step.continuous if continuous else step.phases[0]
        if rule.kind == "change":
            update.changes.add([(rule.variable, value if continuous else value * DT)])
        elif rule.variable in draft.model.fast:
            update.changes.add([(rule.variable, value - sympy.Symbol(rule.variable))])
        else:
            if continuous:
                held = draft.fresh("next", of=rule.variable)
                step.opening[held] = value
                value = draft.declare(held, draft.variables[rule.variable].dims, "held", ZERO, rule.variable)
            step.phases[0].changes.assigned[rule.variable] = value
    return step


def act_together(
    translate: Translator,
    fluxes: dict[CellRoute, Expr],
    actions: tuple[checked.Action, ...],
    name: str,
    phase: int | None,
    only_if: Expr = ONE,
) -> UpdateDraft:
    """Build one update from the `fluxes` and `actions` of a phase, or from the actions of an event and its `if`."""
    draft, update = translate.draft, UpdateDraft()
    moves = [route for a in actions if isinstance(a, checked.Move) for route in move_routes(translate, a, name, phase)]
    expected = {route: DT * flux for route, flux in fluxes.items()}
    means = amounts = expected | {route: route.in_total for route in moves}
    if draft.model.time.stochastic:
        amounts = means | drawn_amounts(draft, [route for route in means if not _is_fast(draft, route)])
    # The amounts hold the condition, and not the new values, so that conserved totals can still be seen.
    amounts, means = ({route: choose(only_if, x, ZERO) for route, x in each.items()} for each in (amounts, means))
    moved = {route: transfer(draft, route, amounts[route], means[route], phase, update.changes) for route in means}
    update.moved, update.expected = (
        sum_by_flow(draft, {route: moved[route] for route in fluxes}),
        sum_by_flow(draft, expected),
    )
    apply_actions(translate, actions, phase, update.changes, only_if)
    return update


def _name_fluxes(draft: Draft, fluxes: dict[CellRoute, Expr]) -> dict[CellRoute, Expr]:
    """Define each flow's name as its flux, and return a symbol for each route's. A flow's only route has its name."""
    flows, named = draft.model.flows, {}
    for route, flux in fluxes.items():
        flow = flows.get(route.statement)
        alone = flow is not None and len(flow.routes) == 1 and set(route.cells) == set(flow.dims)
        name = route.statement if alone else draft.fresh("flux", of=route.statement)
        named[route] = draft.define(name, route.cells, flux)
    for name, flux in sum_by_flow(draft, named).items():
        if name not in draft.definitions:
            draft.define(name, flows[name].dims, flux)
    return named


def _flow_continuously(draft: Draft, fluxes: dict[CellRoute, Expr], step: StepDraft) -> None:
    """Add fluxes to the right-hand side, or in an exact simulation make a channel of jumps from each."""
    exact = draft.model.time.stochastic
    amounts, counts = {}, {}
    for route, flux in fluxes.items():
        if not exact or _is_fast(draft, route):
            amounts[route] = transfer(draft, route, flux, flux, 0, step.continuous.changes)
            continue
        transfer(draft, route, flux, flux, 0, None)
        counts[route] = sympy.Symbol(draft.fresh("jumps", of=route.statement))
        possible = (
            choose(op("<=", ONE, route.most_firings), flux, ZERO) if route.kind == "flux" and route.sources else flux
        )
        draft.channels[counts[route].name] = ArrayExpr(route.cells, possible)
        step.jump.changes.add(effects(route, counts[route]))
    step.continuous.expected |= sum_by_flow(draft, fluxes)
    step.continuous.moved |= sum_by_flow(draft, amounts)
    step.jump.moved |= sum_by_flow(draft, counts)


def _is_fast(draft: Draft, route: CellRoute) -> bool:
    """Tell whether a route joins only fast compartments, so that it moves its mean even in a stochastic run."""
    return all(end.owner in draft.model.fast for end in (*route.sources, *route.targets))


def _convey(draft: Draft, routes: list[CellRoute], others: dict[CellRoute, Expr], phase: int) -> UpdateDraft:
    """Move each fixed dwell time on by a step, after the other exits have taken their share."""
    update, expected = UpdateDraft(), {}
    for route in routes:
        source = route.sources[0]
        exits = [other for other in others if all(target.name != source.name for target in other.targets)]
        taken = ((end, other) for other in exits for end in other.sources if end.name == source.name)
        lost = sympy.Add(*(end.count * end.scatter(others[other], other.cells) for end, other in taken))
        expected[route] = route.value * source.gather(sympy.Symbol(source.name) / DT - lost)
    _name_fluxes(draft, expected)
    splits = draft.model.time.stochastic and any(set(route.cells) - route.sources[0].reach for route in routes)
    amounts = drawn_amounts(draft, routes) if splits else {route: route.in_total for route in routes}
    moved = {route: transfer(draft, route, amounts[route], route.in_total, phase, update.changes) for route in routes}
    update.moved = update.expected = sum_by_flow(draft, moved)
    return update
