"""Legs and actions to changes of variables, and the tallies that count them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import sympy

from schisto.dsl import COSTS, hidden_name
from schisto.dsl import model as checked

from ..symbols import ONE, ZERO, Expr, Op, choose, in_order, op, total
from .changes import rounded, written
from .draft import Draft
from .endpoints import end_of, entry_of
from .expressions import Drawn, Translator
from .ir import Transfer
from .routes import CellRoute


class Increments:
    """What is added to each variable, in a step or in a unit of time."""

    def __init__(self) -> None:
        self._terms: dict[str, list[Expr]] = defaultdict(list)
        self.assigned: dict[str, Expr] = {}

    def add(self, changes: Iterable[tuple[str, Expr]]) -> None:
        for name, change in changes:
            self._terms[name].append(change)

    def slopes(self) -> dict[str, Expr]:
        return {name: slope for name, terms in self._terms.items() if (slope := sympy.Add(*terms)) != 0}

    def update(self) -> dict[str, Expr]:
        added = {name: self.assigned.get(name, sympy.Symbol(name)) + change for name, change in self.slopes().items()}
        return self.assigned | added


def effects(leg: CellRoute, amount: Expr) -> list[tuple[str, Expr]]:
    ends = [*((end, -1) for end in leg.sources), *((end, 1) for end in leg.targets)]
    return [(end.name, sign * end.count * end.scatter(amount, leg.cells)) for end, sign in ends]


def transfer(draft: Draft, leg: CellRoute, value: Expr, phase: int | None, into: Increments | None) -> Expr:
    """Name what a leg moves, record it, and apply it."""
    amount = draft.define(draft.fresh(hidden_name("moved", of=leg.statement)), leg.cells, value)
    own = Increments()
    own.add(effects(leg, amount))
    sources, targets = (tuple(end.owner for end in side) for side in (leg.sources, leg.targets))
    draft.transfers.append(Transfer(leg.statement, sources, targets, amount, own.slopes(), phase, leg.span))
    if into is not None:
        into.add(own.slopes().items())
    return amount


def by_flow(draft: Draft, amounts: Mapping[CellRoute, Expr]) -> dict[str, Expr]:
    """The amounts of the legs, added up into the cells of the modeller's flows."""
    flows, sums = draft.model.flows, Increments()
    for leg, amount in amounts.items():
        if leg.statement in flows:
            sums.add([(leg.statement, total(amount, (d for d in leg.cells if d not in flows[leg.statement].dims)))])
    return sums.slopes()


def apply_actions(
    translate: Translator, actions: Sequence[checked.Action], phase: int | None, into: Increments
) -> None:
    """All but the moves, which are legs."""
    draft = translate.draft
    for action in actions:
        if isinstance(action, checked.Cost):
            into.add(priced(translate, action, ONE))
        elif isinstance(action, checked.Change) and action.kind == "add":
            end = entry_of(draft, end_of(translate, action.place, "action"), phase)
            amount = choose(translate.condition(action.where, "action"), translate(action.value, "action"), ZERO)
            into.add([(end.name, end.scatter(_whole(draft, end.name, amount), action.dims))])
        elif isinstance(action, checked.Change):
            end, cells, value = written(translate, action, "action")
            name = draft.store(end.owner)
            entry = entry_of(draft, end_of(translate, checked.Place(end.owner)), phase)
            value = entry.scatter(_whole(draft, name, value), ())
            into.assigned[name] = choose(cells, value, into.assigned.get(name, sympy.Symbol(name)))


def priced(translate: Translator, cost: checked.Cost, applies: Expr) -> list[tuple[str, Expr]]:
    drawn: Drawn = "action" if applies == 1 else "step"
    amount = translate(cost.amount, drawn) if cost.amount else ONE
    dims = translate.draft.order(cost.low.dims, cost.high.dims, cost.amount.dims if cost.amount else ())
    low, _, high = COSTS
    prices = {low: translate(cost.low, drawn), high: translate(cost.high, drawn)}
    return [(name, choose(applies, total(price * amount, dims), ZERO)) for name, price in prices.items()]


def counted(draft: Draft, moved: Mapping[str, Expr], expected: Mapping[str, Expr]) -> list[tuple[str, Expr]]:
    """What the tallies gain when the flows move these amounts. `extra` subtracts the `expected` ones."""
    flows = draft.model.flows
    done: dict[tuple[Expr, bool], Expr] = {}

    def count(value: Expr, uncontrolled: bool) -> Expr:
        if (value, uncontrolled) not in done:
            done[value, uncontrolled] = substitute(value, uncontrolled)
        return done[value, uncontrolled]

    def substitute(value: Expr, uncontrolled: bool) -> Expr:
        if value.is_Symbol and value.name in flows:
            return (expected if uncontrolled else moved).get(value.name, ZERO)
        if value.is_Symbol and value.name in draft.definitions and value.name not in draft.model.parameters:
            inner = draft.definitions[value.name].value
            return value if (new := count(inner, uncontrolled)) == inner else new
        if not isinstance(value, Op):
            return value.func(*(count(arg, uncontrolled) for arg in value.args)) if value.args else value
        operands = [count(operand, uncontrolled or value.name == "uncontrolled") for operand in value.operands]
        if value.name in ("sum", "take", "uncontrolled") and operands[0] == 0:
            return ZERO
        return choose(*operands) if value.name == "if" else op(value.name, *operands, notes=value.notes)

    # From the far end of each chain of lets, so that none is followed by recursion.
    lets = {name: one.value for name, one in draft.definitions.items() if name not in flows}
    read = sorted(symbol.name for _, value in draft.counts for symbol in value.free_symbols)
    for name in in_order(lets, read, draft.model.parameters):
        for uncontrolled in (False, True):
            count(sympy.Symbol(name), uncontrolled)
    return [(name, count(value, False)) for name, value in draft.counts]


def _whole(draft: Draft, name: str, value: Expr) -> Expr:
    return rounded(draft, value) if draft.variables[name].role == "compartment" else value
