"""Checks what a statement acts on: a name or some of its cells, and the ends of a flow or move."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from ..core import model, terms
from ..core.terms import Dims, Term
from ..diagnostics import suggest
from ..formulas import fitting, indexing
from ..formulas.context import Context, Scope
from ..syntax import tree
from ..variants.layers import Entry, kind_of
from .dimensions import dims_of

VARIABLE_KINDS = ("state", "compartment", "compartments")


class Site(NamedTuple):
    """A checked place, which may still be a group."""

    node: tree.Place
    entry: Entry
    kind: str  # `compartments` for a group, `flow`, `dim`, `data`, or that of a definition
    members: tuple[str, ...]
    dims: Dims
    picks: tuple[terms.Pick, ...]

    @property
    def kept(self) -> Dims:
        """The dimensions that are not indexed."""
        return tuple(dim for dim in self.dims if all(pick.dim != dim for pick in self.picks))

    @property
    def cells(self) -> list[str]:
        """The dimensions that the place ranges over: those kept, and those of its indices."""
        return [*self.kept, *(dim for pick in self.picks for dim in pick.position.dims)]


def declaration(context: Context, word: tree.Word) -> tuple[Entry, str]:
    """Return the entry of a name and the kind of its declaration, or fail if it is unknown."""
    entry = context.symbols.find("value", word.name)
    if entry is None:
        context.unknown("E0201", "name", word, lambda: suggest(word.name, context.symbols.names("value"), "declare it"))
    return entry, kind_of(entry.item)


def check_site(scope: Scope, node: tree.Place | tree.Word, kinds: tuple[str, ...], message: str, hint: str) -> Site:
    """Check a name that is acted on, and its indices.

    Unless it is of one of the `kinds`, this fails with `message`, in which `{}` stands for the name.
    """
    node = tree.Place(node, (), None, node.span) if isinstance(node, tree.Word) else node
    context, name = scope.context, node.name.name
    if name in scope.names and not context.symbols.find("value", name):
        context.fail("E0204", f"`{name}` is an argument of this control", node.name.span, "name what it should change")
    entry, kind = declaration(context, node.name)
    if kind not in kinds:
        context.fail("E0204", message.format(f"`{name}`"), node.name.span, hint)
    if kind in ("let", "output"):
        scope._replace(names={}).value(node.name)
    dims = context.lets[name].dims if kind in ("let", "output") else dims_of(context, entry)
    picks = indexing.picks(scope, node.keys, dims, f"`{name}`")
    return Site(node, entry, kind, context.symbols.members(name) if kind == "compartments" else (name,), dims, picks)


class CheckedEnds(NamedTuple):
    """The ends of a flow or move, with one route for each member of a group."""

    routes: tuple[model.Route, ...]
    dims: Dims
    sites: list[Site]

    @property
    def declared_dims(self) -> Dims:
        """The same dimensions in the order of the compartments' declarations, which is that of a list."""
        return tuple(dict.fromkeys(dim for each in self.sites for dim in each.cells))


def check_ends(scope: Scope, node: tree.Ends) -> CheckedEnds:
    """Check the sources and targets of a flow or move, and pair them into routes."""
    context, parties = scope.context, node.sources + node.targets
    hint = "flows and moves join compartments; a `state` has a `next` or `change` rule"
    kinds = ("compartment", "compartments")
    sites = context.each(lambda place: check_site(scope, place, kinds, "{} is not a compartment", hint), parties)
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
    return CheckedEnds(routes, context.join(node.span, *[each.cells for each in sites]), sites)


def check_where(scope: Scope, where: tree.Expr | None, sites: list[Site], dims: Dims) -> tuple[Scope, Term | None]:
    """Check any `where`, and that the indices of the places are in range under it; return its scope and condition."""
    condition = None
    if where:
        condition = fitting.within(scope.context, scope.number(where).term, dims, "the statement", where.span)
    scope = scope.given(condition)
    for each in sites:
        indexing.prove(scope, each.picks, each.node.keys)
    return scope, condition


def is_one_to_one(node: tree.Ends) -> bool:
    """Tell whether one individual leaves one place, for at most one other."""
    single = all(not party.times or party.times.value == 1 for party in node.sources + node.targets)
    return single and len(node.sources) == 1 and len(node.targets) <= 1
