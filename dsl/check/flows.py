"""Flows, and the ends that they share with moves."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..core import model, terms
from ..core.evaluation import Evaluator, align
from ..core.terms import Dims, Term
from ..diagnostics import suggest
from ..formulas import fitting, indexing, needs
from ..formulas.context import Context, Failed, Scope, Value
from ..formulas.functions import count_arguments
from ..syntax import show, tree
from ..variants import Entry
from .dimensions import dims_of, strata_of


class Site(NamedTuple):
    """A checked place, which may still be a group."""

    node: tree.Place
    entry: Entry
    kind: str  # `compartments` for a group, `flow`, `dim`, `names` for data, or that of a definition
    members: tuple[str, ...]
    dims: Dims
    picks: tuple[terms.Pick, ...]

    @property
    def kept(self) -> Dims:
        return tuple(dim for dim in self.dims if all(pick.dim != dim for pick in self.picks))

    @property
    def cells(self) -> list[str]:
        return [*self.kept, *(dim for pick in self.picks for dim in pick.position.dims)]


def declaration(context: Context, word: tree.Word) -> tuple[Entry, str]:
    """What a name was declared as."""
    entry = context.program.find("value", word.name)
    if entry is None:
        context.unknown("E0201", "name", word, lambda: suggest(word.name, context.program.names("value"), "declare it"))
    return entry, entry.item.kind if isinstance(entry.item, tree.Definition) else type(entry.item).__name__.lower()


def site(scope: Scope, node: tree.Place, kinds: tuple[str, ...], message: str, hint: str) -> Site:
    """`message` says that the name, put for `{}`, is not of one of the `kinds`."""
    context, name = scope.context, node.name.name
    if name in scope.names and not context.program.find("value", name):
        context.fail(
            "E0204",
            f"`{name}` is an argument of this control",
            node.name.span,
            "name what it should change",
        )
    entry, kind = declaration(context, node.name)
    if kind not in kinds:
        context.fail("E0204", message.format(f"`{name}`"), node.name.span, hint)
    members = [each.item.name.name for each in context.program.members(name)]  # type: ignore[union-attr]
    if kind in ("let", "output"):
        scope._replace(names={}).value(node.name)
    dims = context.lets[name].dims if kind in ("let", "output") else dims_of(context, entry)
    picks = indexing.picks(scope, node.keys, dims, f"`{name}`")
    return Site(node, entry, kind, tuple(members) if kind == "compartments" else (name,), dims, picks)


class Ends(NamedTuple):
    routes: tuple[model.Route, ...]
    dims: Dims
    sites: list[Site]

    @property
    def declared_dims(self) -> Dims:
        """`dims` in the order of the compartments' declarations, which is that of a list."""
        return tuple(dict.fromkeys(dim for each in self.sites for dim in each.cells))


def ends(scope: Scope, node: tree.Ends) -> Ends:
    context, parties = scope.context, node.sources + node.targets
    hint = "flows and moves join compartments; a `state` has a `next` or `change` rule"
    kinds = ("compartment", "compartments")
    sites = context.each(lambda place: site(scope, place, kinds, "{} is not a compartment", hint), parties)
    if not sites:
        context.fail("E0601", "this leads from `outside` to `outside`", node.span, "make one end a compartment")
    count = len(node.sources)
    inherited = {pick.dim: pick for source in reversed(sites[:count]) for pick in source.picks}
    for source in sites[:count]:
        inherited = {dim: pick for dim, pick in inherited.items() if dim not in source.kept}
    # A target keeps each coordinate that it does not index, so also one at which the source is indexed.
    sites[count:] = [
        target._replace(picks=target.picks + tuple(inherited[dim] for dim in target.kept if dim in inherited))
        for target in sites[count:]
    ]
    groups = [each for each in sites if each.kind == "compartments"]
    for other in groups:
        if other.members != groups[0].members:
            hint = "write one flow for each pair of compartments"
            context.fail("E0601", "the members of two groups cannot be paired", other.node.span, hint)
    for party in parties:
        if party.times and not party.times.value:
            context.fail("E0601", "a participant counts more than 0 times", party.times.span, "remove it")

    def places(member: str, side: list[Site]) -> tuple[model.Place, ...]:
        return tuple(
            model.Place(
                member if each.kind == "compartments" else each.members[0],
                each.picks,
                each.node.times.value if each.node.times else Fraction(1),
            )
            for each in side
        )

    members = groups[0].members if groups else ("",)
    routes = tuple(model.Route(places(member, sites[:count]), places(member, sites[count:])) for member in members)
    return Ends(routes, context.join(node.span, *[each.cells for each in sites]), sites)


def restricted(scope: Scope, where: tree.Expr | None, sites: list[Site], dims: Dims) -> tuple[Scope, Term | None]:
    """The scope under a statement's `where`, in which the indices of its places must be in range."""
    condition = None
    if where:
        condition = fitting.within(scope.context, scope.number(where).term, dims, "the statement", where.span)
    scope = scope.given(condition)
    for each in sites:
        indexing.prove(scope, each.picks, each.node.keys)
    return scope, condition


def simple(node: tree.Ends) -> bool:
    """Whether one individual leaves one place, for at most one other."""
    single = all(not party.times or party.times.value == 1 for party in node.sources + node.targets)
    return single and len(node.sources) == 1 and len(node.targets) <= 1


def flow_name(context: Context, name: str, node: tree.Flow) -> Value:
    """A flow as a value. It needs only the ends, so a rate may read an accumulator of its own flow."""
    found = ends(Scope(context, f"ends {name}"), node.ends)
    for dim in found.dims:
        layers = [strata_of(context, each.entry).get(dim) for each in found.sites if dim in each.cells]
        if all(layers):
            context.added[name, dim] = min(filter(None, layers))
    return Value(context.name(name, found.dims, node.span, needs.STATE | needs.FLOW), Fraction(-1))


def check_flow(context: Context, node: tree.Flow) -> model.Flow:
    name = node.name.name if node.name else context.unique("flow", show(node.ends))
    scope, found, where = Scope(context, f"flow {name}"), None, None
    with context.attempt():
        checked = ends(scope, node.ends)
        scope, where = restricted(scope._replace(lists=checked.declared_dims), node.where, checked.sites, checked.dims)
        found = checked
    if node.kind != "flux" and not simple(node.ends):
        cause = "with several participants" if node.ends.sources else "from `outside`"
        hint = "write `flux`, which is the total for each unit of time"
        context.fail("E0601", f"a flow {cause} cannot have `{node.kind}`", node.ends.span, hint)
    if found is None:
        if not any(isinstance(part, tree.Listing | tree.Indexed) for part in tree.descend(node.value)):
            _law(scope, node)
        raise Failed
    value, stages = _law(scope, node)
    for term in filter(None, (value, stages)):
        fitting.within(context, term, found.dims, "the flow", node.value.span)
    if node.kind == "flux":
        fitting.covering(context, value, found.dims, "this flux", node.value.span)
    for route in found.routes if node.kind == "after" else ():
        if context.unique("dwell", source := route.sources[0].name) != source:
            hint = "keep one, and split those who leave in a further compartment; or use `rate`"
            context.fail("E0602", f"`{source}` already has a dwell time", node.ends.span, hint)
    flow = model.Flow(
        name=name,
        dims=found.dims,
        description=node.description,
        span=node.span,
        routes=found.routes,
        kind=node.kind,  # type: ignore[arg-type]
        value=value,
        stages=stages,
        where=where,
    )
    if context.time.scheme == "euler" and node.kind != "flux":
        context.later.append(lambda evaluate: _warn_if_overdrawn(context, flow, evaluate))
    return flow


def _law(scope: Scope, node: tree.Flow) -> tuple[Term, Term | None]:
    context, written = scope.context, node.value
    if node.kind != "after":
        return fitting.measure(scope, written, -1, f"a flow's `{node.kind}`"), None
    scope, stages, shaping = scope._replace(draws="run"), None, needs.CHANGING | needs.UNKNOWN | needs.DRAW
    if (
        isinstance(written, tree.Apply)
        and written.function.name == "erlang"
        and not context.program.find("fn", "erlang")
    ):
        count_arguments(context, written, "mean, stages")
        written, count = written.args
        stages = fitting.measure(scope, count, 0, "a number of stages")
        fitting.within(context, stages, (), "a number of stages", count.span)
        fitting.free_of(context, stages, shaping, "a number of stages", count.span)
        indexing.forbid(
            scope,
            stages,
            lambda n: ~((n >= 1) & (n == np.floor(n))),
            lambda *_: context.report("E0602", "the stages must be a whole number", count.span, "use 1 or more"),
        )
    else:
        context.need_step("a fixed dwell time", written.span)
    mean = fitting.measure(scope, written, 1, "a dwell time")
    hint = "use `rate 1 / ...`" + ("" if stages else ", or `after erlang(mean, stages)`")
    fitting.free_of(context, mean, needs.CHANGING if stages else shaping, "this dwell time", written.span, hint)
    indexing.forbid(
        scope,
        mean,
        lambda length: ~(length > 0) if stages else ~(length >= 0),
        lambda *_: context.report("E0602", "a dwell time must be more than 0", written.span, "check its value"),
    )
    return mean, stages


def _warn_if_overdrawn(context: Context, flow: model.Flow, evaluate: Evaluator) -> None:
    parts = [term for term in (flow.value, flow.stages, flow.where) if term]
    if any(context.needs[term] & (needs.CHANGING | needs.ROOT) for term in parts):
        return
    if flow.kind == "after" and not flow.stages:
        return

    def numbers(term: Term | None) -> np.ndarray:
        return align(evaluate(term), term.dims, flow.dims) if term else np.array(1.0)

    with np.errstate(all="ignore"):
        rate = numbers(flow.stages) / numbers(flow.value) if flow.stages else numbers(flow.value)
        shares = np.where((numbers(flow.where) != 0) & ~np.isnan(rate), rate * float(context.time.step or 0), 0)
    if shares.max() > 1 + 1e-9:
        message = f"under `euler`, the flow `{flow.name}` moves {shares.max():.4g} times its source in one step"
        context.report("W0301", message, flow.span, "use `scheme hazard`, or a shorter `step`")
