"""What a statement acts on: a name or some of its cells, and the ends of a flow or move."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from ..core import model, terms
from ..core.terms import Dims, Term
from ..diagnostics import suggest
from ..formulas import fitting, indexing
from ..formulas.context import Context, Scope
from ..syntax import tree
from ..variants import Entry
from .dimensions import dims_of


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
    entry = context.symbols.find("value", word.name)
    if entry is None:
        context.unknown("E0201", "name", word, lambda: suggest(word.name, context.symbols.names("value"), "declare it"))
    return entry, entry.item.kind if isinstance(entry.item, tree.Definition) else type(entry.item).__name__.lower()


def site(scope: Scope, node: tree.Place, kinds: tuple[str, ...], message: str, hint: str) -> Site:
    """`message` says that the name, put for `{}`, is not of one of the `kinds`."""
    context, name = scope.context, node.name.name
    if name in scope.names and not context.symbols.find("value", name):
        context.fail(
            "E0204",
            f"`{name}` is an argument of this control",
            node.name.span,
            "name what it should change",
        )
    entry, kind = declaration(context, node.name)
    if kind not in kinds:
        context.fail("E0204", message.format(f"`{name}`"), node.name.span, hint)
    members = [each.item.name.name for each in context.symbols.members(name)]  # type: ignore[union-attr]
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
