"""Checks the actions `move`, `add`, `set`, `scale` and `cost`."""

from __future__ import annotations

from collections.abc import Sequence

from ..core import model
from ..formulas import fitting
from ..formulas.context import Scope, Value
from ..syntax import tree
from .places import VARIABLE_KINDS, Site, check_ends, check_site, check_where, is_one_to_one


def check_actions(scope: Scope, nodes: Sequence[tree.Action]) -> tuple[model.Action, ...]:
    """Check the actions of one event or `then` block, of which no other may touch what one sets."""
    context, scope = scope.context, scope._replace(draws="action")
    actions: list[model.Action] = []
    for node in nodes:
        with context.attempt():
            if isinstance(node, tree.Move):
                actions.append(_move(scope, node))
            elif isinstance(node, tree.Cost):
                actions.append(_payment(scope, node))
            elif node.kind == "scale":
                hint = f"in an event, write `set {node.place.name.name} = ... * {node.place.name.name}`"
                context.fail("E0603", "`scale` belongs in a control, outside its events", node.span, hint)
            else:
                hint = "an action changes a variable: make it a `state`, or `set` it in a control, outside any event"
                target = check_site(scope, node.place, VARIABLE_KINDS, "{} is not a variable", hint)
                actions += _changes(scope, node, target)
    touched: dict[str, model.Action] = {}
    for action in actions:
        for name in _names_changed(action):
            first = touched.setdefault(name, action)
            if first is not action and "set" in (getattr(first, "kind", ""), getattr(action, "kind", "")):
                message = f"`{name}` is set here, so no other action here may touch it"
                context.report("E0604", message, action.span, "use one `set` with an `if`, or a second event")
    return tuple(actions)


def check_setting(scope: Scope, node: tree.Action, place: str) -> list[model.Change]:
    """Check a `set` or `scale` of a parameter or let. `place` names the block that holds it, for messages."""
    context = scope.context
    hint = "put it in an event, such as `at start { ... }`" if place == "a control" else "use `set` or `scale`"
    if not isinstance(node, tree.Change) or node.kind == "add":
        context.fail("E0603", f"this action cannot stand directly in {place}", node.span, hint)
    message = f"{{}} is not a parameter or `let`, so {place} cannot {node.kind} it"
    return _changes(scope, node, check_site(scope, node.place, ("param", "let", "output"), message, hint))


def check_price(scope: Scope, node: tree.Cost) -> tuple[Value, Value]:
    """Check the price of a cost, and return its low and high ends, which are the same unless it is a range."""
    if isinstance(node.price, tree.Range):
        low, high = fitting.ends(scope, node.price)
        return (scope.number(node.price.low), high) if low.is_label else (low, high)
    value = scope.number(node.price)
    return value, value


def _payment(scope: Scope, node: tree.Cost) -> model.Cost:
    """Check a cost that is paid each time that an event fires."""
    context = scope.context
    if node.once:
        hint = "remove `once`, or move it to the control"
        context.fail("E0603", "a cost here is paid at each firing", node.span, hint)
    low, high = check_price(scope, node)
    amount = scope.number(node.each) if node.each else None
    for end in (low, high):
        paid = end._replace(power=end.power + amount.power, known=end.known) if amount else end
        fitting.expect(context, paid, 0, "a cost paid at a firing", node.price.span)
    if amount:
        context.join(node.span, low.dims, high.dims, amount.dims)
    return model.Cost(low.term, high.term, amount.term if amount else None, node.description, node.span)


def _move(scope: Scope, node: tree.Move) -> model.Move:
    context = scope.context
    if not is_one_to_one(node.ends):
        hint = "write one move for each" if node.ends.sources else "write `add N to ...`"
        context.fail("E0601", "a move takes a share of one compartment or group to one place", node.ends.span, hint)
    found = check_ends(scope, node.ends)
    scope, where = check_where(scope._replace(lists=found.declared_dims), node.where, found.sites, found.dims)
    share = fitting.measure(scope, node.share, 0, "a share")
    fitting.within(context, share, found.dims, "the move", node.share.span)
    stream = context.unique("move", f"{scope.owner}/move")
    return model.Move(found.routes, found.dims, share, where, stream, node.span)


def _changes(scope: Scope, node: tree.Change, target: Site) -> list[model.Change]:
    """Check an `add`, `set` or `scale`, and return one change for each member of its target."""
    context, name, span = scope.context, node.place.name, node.value.span
    dims, order = context.join(node.span, target.cells), tuple(dict.fromkeys(target.cells))
    scope, where = check_where(scope._replace(lists=order), node.where, [target], dims)
    outer = scope._replace(names={})  # an argument may share the name of what it sets
    old = outer.value(name)
    if node.kind == "set":
        new = scope.filling(node.value, order).value(node.value)
        if target.kind == "param":
            fitting.replacing(context, new, old, name.name, span)
        fitting.common(context, new.term, (old, new), (span, span))
        term = new.term
    else:
        term = fitting.measure(scope, node.value, outer.number(name).power if node.kind == "add" else 0, "this")
    fitting.within(context, term, dims, f"`{name.name}`", span)
    if node.kind == "add":
        fitting.covering(context, term, dims, "this amount", span)
    return [
        model.Change(node.kind, model.Place(member, target.picks), dims, term, where, node.span)  # type: ignore[arg-type]
        for member in target.members
    ]


def _names_changed(action: model.Action) -> list[str]:
    if isinstance(action, model.Move):
        return [place.name for route in action.routes for place in route.sources + route.targets]
    return [action.place.name] if isinstance(action, model.Change) else []
