"""Parameters, variables, groups and lets."""

from __future__ import annotations

import numpy as np

from ..core import model, terms
from ..core.terms import Dims, Term
from ..formulas import algebra, draws, fitting, indexing, needs
from ..formulas.context import Context, Failed, Scope, Value
from ..formulas.functions import layer_of
from ..syntax import tree
from ..variants import Entry
from .dimensions import dims_of, strata_of
from .flows import flow_name


def check_definition(context: Context, name: str, entry: Entry) -> Value:
    item = entry.item
    if isinstance(item, tree.Flow):
        return flow_name(context, name, item)
    if not isinstance(item, tree.Definition | tree.Compartments):
        return Value(context.name(name, (), item.span, needs.DATA))
    dims = dims_of(context, entry)
    context.added |= {(name, dim): layer for dim, layer in strata_of(context, entry).items()}
    if isinstance(item, tree.Compartments):
        members = tuple(each.item.name.name for each in context.symbols.members(name))  # type: ignore[union-attr]
        if not members and not context.symbols.lost:
            context.fail("E0601", f"`{name}` has no compartments", item.name.span, "add one, as in `{ S = 100 }`")
        context.groups[name] = model.Group(
            name=name, dims=dims, description=item.description, span=item.name.span, members=members
        )
        return Value(context.name(name, dims, item.span, needs.STATE))
    scope = Scope(context, name, "step" if item.kind in ("let", "output") else "run")
    context.counts[name] = 0
    if scope.draws == "step":
        return _let(scope, entry, item, dims)
    if item.kind == "param":
        return parameter(scope, name, item, dims, entry)
    shared = tuple(stratum.dim.name for stratum in entry.strata if stratum.shares)
    value, initial = _start(scope._replace(totals=shared), item, dims, entry)
    if entry.group and value.is_label:
        context.fail("E0206", "a compartment holds a number, not a label", item.value.span, "use a `state`")
    context.variables[name] = model.Variable(
        name=name,
        dims=dims,
        description=item.description,
        span=item.name.span,
        is_label=value.is_label,
        value=initial,
        group=entry.group or None,
    )
    term = context.name(name, dims, item.span, needs.STATE)
    return value._replace(term=term, known=value.known and bool(value.power), axis=None).sealed()


def _start(scope: Scope, item: tree.Definition, dims: Dims, entry: Entry | None) -> tuple[Value, Term | model.Unknown]:
    """The type of a parameter or variable, and its value at the start."""
    context, written = scope.context, item.value
    node = written.like if isinstance(written, tree.Unknown) else written
    if node is None:
        return Value(algebra.number(0, item.span)), model.Unknown()
    value = scope.filling(node, dims).value(node)
    hint = f"write `stratify {item.name.name} by ...`" if context.added else "declare it with that dimension"
    term = fitting.within(context, value.term, dims, f"`{item.name.name}`", node.span, hint)
    term = _shared_out(context, term, entry) if entry else term
    if not isinstance(written, tree.Unknown):
        return value, term
    if value.is_label:
        context.fail("E0206", "a `?` is a number, not a label", node.span, "give a number after `near`")
    fitting.free_of(context, term, needs.CHANGING | needs.UNKNOWN, "`near`", node.span)
    return value, model.Unknown(term if written.near else None)


def _shared_out(context: Context, term: Term, entry: Entry) -> Term:
    for stratum in entry.strata:
        if (node := stratum.shares) is not None:
            dim, scope = stratum.dim.name, Scope(context, f"stratify {stratum.dim.name}", "run")
            dims = dims_of(context, entry)
            shares = fitting.measure(scope._replace(lists=(dim,)), node, 0, "a share")
            fitting.within(context, shares, dims, "what is stratified", node.span)
            fitting.free_of(context, shares, needs.CHANGING, "a share", node.span)

            def complain(*_: object, node: tree.Expr = node, dim: str = dim) -> None:
                message = f"these shares do not add up to 1 over `{dim}`"
                context.report("E0504", message, node.span, "divide them by their sum")

            whole = algebra.total(context, shares, (dim,), node.span)
            indexing.forbid(scope, whole, lambda total: ~(np.abs(total - 1) < 1e-6), complain)
            term = algebra.call(context, "*", [shares, term], term.span)
    return term


def parameter(
    scope: Scope,
    name: str,
    item: tree.Definition,
    dims: Dims,
    entry: Entry | None = None,
    actual: tree.Expr | None = None,
) -> Value:
    """Adds a parameter to the model; or an argument of a control, for which `actual` is what a scenario gives."""
    context, span = scope.context, (actual or item.value).span
    value, start = _start(scope, item, dims, entry)
    if actual:
        given, start = _start(scope._replace(names={}), item._replace(value=actual), dims, None)
        fitting.replacing(context, given, value, item.name.name, span)
    elif entry and (old := _former(scope, entry, dims, ("param",))):
        fitting.replacing(context, value, old, name, span)
        value = value if value.known or not old.power else old
    its_needs = needs.UNKNOWN
    if not isinstance(start, model.Unknown):
        hint = "declare it with `let`" if item.kind == "param" else "use a `let` in the control's body"
        its_needs = context.needs[fitting.free_of(context, start, needs.CHANGING, "a parameter", span, hint)]
    elif item.kind == "argument":
        context.fail("E0207", "an argument of a control cannot be `?`", span, "the start is solved without controls")
    bounds = prior = None
    with context.attempt():
        bounds, prior = _range(scope._replace(lists=dims), item, value), _prior(scope._replace(lists=dims), item, value)
    context.parameters[name] = model.Parameter(
        name=name,
        dims=dims,
        description=item.description,
        span=item.name.span,
        is_label=value.is_label,
        value=start,
        unit=_unit(context, value),
        range=bounds,
        prior=prior,
    )
    return value._replace(term=context.name(name, dims, item.span, its_needs | needs.PARAMETER), axis=None).sealed()


def _former(scope: Scope, entry: Entry, dims: Dims, kinds: tuple[str, ...]) -> Value | None:
    """The value that a definition replaced, if that was of one of these kinds and still has a meaning."""
    context, old, found = scope.context, entry.original, None
    if isinstance(old, tree.Definition) and old.kind in kinds and not context.aside:
        aside = context.fork()
        aside.values = context.values | dict.fromkeys(context.pending)
        aside.lets, aside.variables, aside.groups = dict(context.lets), dict(context.variables), dict(context.groups)
        aside.pending, aside.depth, aside.aside = {}, 0, True
        with aside.attempt():
            if node := old.value.like if isinstance(old.value, tree.Unknown) else old.value:
                found = scope._replace(context=aside).filling(node, dims).value(node)
    return found


def _unit(context: Context, value: Value) -> model.Unit:
    if not value.known or not value.power:
        return model.Unit()
    unit, size = min(value.units) if len(value.units) == 1 else context.time.unit, abs(value.power)
    raised = "" if size == 1 else f"^{size}" if size.denominator == 1 else f"^({size})"
    text = "per " * (value.power < 0) + unit + raised
    return model.Unit(text, algebra.power_of(context.time.lengths[unit], value.power))


def _as_shown(context: Context, part: Value, item: tree.Definition, value: Value, dims: Dims) -> Term:
    """An end of a range, or an argument of a prior, in the parameter's own unit."""
    name, span = item.name.name, part.term.span
    fitting.within(context, part.term, dims, f"`{name}`", span)
    fitting.free_of(context, part.term, needs.CHANGING, "a range or prior", span)
    if value.is_label or part.is_label:
        context.fail("E0206", "a range or prior is for numbers, not labels", span, "remove it")
    if not part.known or not part.power:
        return part.term
    if not value.known:
        context.fail("E0302", f"this has a unit of time, but `{name}` has none", span, "give its value the unit too")
    return algebra.scaled(
        context, fitting.expect(context, part, value.power, "this", span), 1 / _unit(context, value).scale
    )


def _range(scope: Scope, item: tree.Definition, value: Value) -> tuple[Term, Term] | None:
    if item.range is None:
        return None
    low, high = (_as_shown(scope.context, end, item, value, scope.lists) for end in fitting.ends(scope, item.range))
    return low, high


def _prior(scope: Scope, item: tree.Definition, value: Value) -> terms.Draw | None:
    if item.prior is None:
        return None
    context, span = scope.context, item.prior.span
    family, args = draws.law(item.prior, scope)
    shown = tuple(_as_shown(context, arg, item, value, scope.lists) for arg in args)
    return terms.Draw(family, shown, f"{scope.owner}/prior", dims=context.join(span, scope.lists), span=span)


def _let(scope: Scope, entry: Entry, item: tree.Definition, dims: Dims) -> Value:
    context, name, node = scope.context, item.name.name, item.value
    if isinstance(node, tree.Unknown):
        raise Failed
    value = scope.filling(node, dims).value(node)
    term = _shared_out(context, value.term, entry)
    for dim in term.dims:
        if dim not in dims and len(context.symbols.layers) > 1:
            context.added[name, dim] = layer_of(context, term, dim)
    # Whatever a base declared, its lets follow the dimensions that a variant adds.
    gained = [dim for dim in term.dims if dim not in dims]
    dims += tuple(dim for dim in gained if not item.dims or context.added.get((name, dim), 0) > entry.layer)
    if not item.dims and (old := _former(scope, entry, dims, ("let", "output"))):
        dims = context.join(node.span, dims, old.dims)
    fitting.within(context, term, dims, f"`{name}`", node.span, "declare it with that dimension")
    context.lets[name] = model.Let(
        name=name, dims=dims, description=item.description, span=item.name.span, is_label=value.is_label, value=term
    )
    its_needs = context.needs[term] | (needs.PARAMETER if name in context.changed else 0)
    return value._replace(term=context.name(name, dims, item.span, its_needs)).sealed()
