"""Routes and actions to changes of variables, and the tallies that count them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import sympy

from schisto.dsl import COSTS
from schisto.dsl import model as checked

from ..symbols import ONE, ZERO, Expr, Op, choose, in_order, op, total
from .changes import locate_change, rounded
from .draft import Draft
from .endpoints import endpoint_of, entry_of
from .expressions import Drawn, Translator
from .ir import Transfer
from .routes import CellRoute


class Increments:
    """What is added to each variable in a step or in a unit of time, and the values that are `assigned` outright."""

    def __init__(self, changes: Iterable[tuple[str, Expr]] = ()) -> None:
        self._terms: dict[str, list[Expr]] = defaultdict(list)
        self.assigned: dict[str, Expr] = {}
        self.add(changes)

    def add(self, changes: Iterable[tuple[str, Expr]]) -> None:
        """Record amounts to add, each with the name of its variable."""
        for name, change in changes:
            self._terms[name].append(change)

    def sums(self) -> dict[str, Expr]:
        """Give the net amount that is added to each variable, leaving out zeros."""
        return {name: net for name, terms in self._terms.items() if (net := sympy.Add(*terms)) != 0}

    def update(self) -> dict[str, Expr]:
        """Give the new value of each variable that changes: its old or assigned value, plus what is added."""
        added = {name: self.assigned.get(name, sympy.Symbol(name)) + change for name, change in self.sums().items()}
        return self.assigned | added


def effects(route: CellRoute, amount: Expr) -> list[tuple[str, Expr]]:
    """List what each source loses and each target gains when a route moves `amount`."""
    ends = [*((end, -1) for end in route.sources), *((end, 1) for end in route.targets)]
    return [(end.name, sign * end.count * end.scatter(amount, route.cells)) for end, sign in ends]


def transfer(
    draft: Draft, route: CellRoute, value: Expr, mean: Expr, phase: int | None, into: Increments | None
) -> Expr:
    """Define what a route moves, record it as a `Transfer`, add its effects to `into`, and return its symbol."""
    amount = draft.define(draft.fresh("moved", of=route.statement), route.cells, value)
    net = Increments(effects(route, amount)).sums()
    sources, targets = (tuple(end.owner for end in side) for side in (route.sources, route.targets))
    size = route.sources[0].size if route.is_exit else None
    draft.transfers.append(Transfer(route.statement, sources, targets, amount, net, phase, route.span, mean, size))
    if into is not None:
        into.add(net.items())
    return amount


def sum_by_flow(draft: Draft, amounts: Mapping[CellRoute, Expr]) -> dict[str, Expr]:
    """Add up the amounts of routes into the cells of the modeller's flows."""
    flows, found = draft.model.flows, Increments()
    for route, amount in amounts.items():
        if route.statement in flows:
            found.add(
                [(route.statement, total(amount, (d for d in route.cells if d not in flows[route.statement].dims)))]
            )
    return found.sums()


def apply_actions(
    translate: Translator, actions: Sequence[checked.Action], phase: int | None, into: Increments, only_if: Expr
) -> None:
    """Add the effects of `cost`, `add` and `set` actions to `into`. Moves are routes, and are skipped."""
    draft = translate.draft
    for action in actions:
        if isinstance(action, checked.Cost):
            into.add(cost_increments(translate, action, only_if, "action"))
        elif isinstance(action, checked.Change) and action.kind == "add":
            end = entry_of(draft, endpoint_of(translate, action.place, "action"), phase)
            amount = choose(translate.condition(action.where, "action"), translate(action.value, "action"), ZERO)
            into.add([(end.name, choose(only_if, end.scatter(rounded(draft, amount, end.name), action.dims), ZERO))])
        elif isinstance(action, checked.Change):
            end, cells, value = locate_change(translate, action, "action")
            name = draft.store(end.owner)
            entry = entry_of(draft, endpoint_of(translate, checked.Place(end.owner)), phase)
            value = entry.scatter(rounded(draft, value, name), ())
            old = into.assigned.get(name, sympy.Symbol(name))
            into.assigned[name] = choose(only_if, choose(cells, value, old), old)


def cost_increments(translate: Translator, cost: checked.Cost, applies: Expr, drawn: Drawn) -> list[tuple[str, Expr]]:
    """List what a cost adds to the low and to the high tally, where `applies` holds."""
    amount = translate(cost.amount, drawn) if cost.amount else ONE
    dims = translate.draft.order(cost.low.dims, cost.high.dims, cost.amount.dims if cost.amount else ())
    low, _, high = COSTS
    prices = {low: translate(cost.low, drawn), high: translate(cost.high, drawn)}
    return [(name, choose(applies, total(price * amount, dims), ZERO)) for name, price in prices.items()]


def tally_increments(draft: Draft, moved: Mapping[str, Expr], expected: Mapping[str, Expr]) -> list[tuple[str, Expr]]:
    """List what each tally gains when the flows move these amounts. `extra` subtracts the `expected` ones."""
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
