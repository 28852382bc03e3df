"""`dim` statements, their labels, and the dimensions that a declaration has."""

from __future__ import annotations

from ..core import model
from ..core.terms import Dims
from ..diagnostics import suggest
from ..formulas import indexing
from ..formulas.context import Context, Failed, Scope
from ..limits import MAX_COORDINATES
from ..syntax import tree
from ..variants import Entry
from .constants import constant_scope, exact

BUILT_IN_TIMES = ("t", "dt")


def check_dimensions(context: Context) -> None:
    dims = {e.item.name.name: e.item for e in context.symbols.entries.values() if isinstance(e.item, tree.Dim)}
    known: dict[str, range | tuple[str, ...] | None] = {}
    for name, dim in dims.items():
        if not dim.like:
            known[name] = None
            with context.attempt():
                known[name] = _whole_numbers(context, dim.range) if dim.range else _labels(context, dim)
    for name in dims:
        chain = {name: None}
        with context.attempt():
            while (like := dims[last := next(reversed(chain))].like) and last not in known:
                if like.name in chain:
                    context.fail("E0203", f"`{like.name}` is like itself", like.span, "give one its coordinates")
                if like.name not in dims:
                    hint = suggest(like.name, dims, "declare it with `dim`")
                    context.unknown("E0404", "dimension", like, hint.__str__)
                chain[like.name] = None
        known |= dict.fromkeys(chain, known.get(next(reversed(chain))))
        if coordinates := known[name]:
            context.dims[name] = model.Dimension(name, coordinates)
        else:
            context.values[name] = None


def declared_dims(context: Context, words: tuple[tree.Word, ...]) -> Dims:
    dims = tuple(context.each(lambda word: indexing.dimension(Scope(context, ""), word), words))
    for at, word in enumerate(words):
        if word.name in dims[:at]:
            hint = f"for a second axis over the same coordinates, declare `dim other like {word.name}`"
            context.fail("E0404", f"`{word.name}` is named twice", word.span, hint)
    if words:
        context.join(words[-1].span, dims)
    return dims


def dims_of(context: Context, entry: Entry) -> Dims:
    """Of a parameter, variable, group or let: those declared, and then those of `stratify`."""
    holder = context.symbols.find("value", entry.group) if entry.group else entry
    if holder is None or not isinstance(holder.item, tree.Definition | tree.Compartments):
        raise Failed
    if entry.group and not isinstance(holder.item, tree.Compartments):
        raise Failed
    return declared_dims(context, holder.item.dims + tuple(stratum.dim for stratum in holder.strata))


def strata_of(context: Context, entry: Entry) -> dict[str, int]:
    """The layer that added each of its strata."""
    holder = (entry.group and context.symbols.find("value", entry.group)) or entry
    return {stratum.dim.name: stratum.layer for stratum in holder.strata}


def _whole_numbers(context: Context, bounds: tree.Range) -> range:
    scope = constant_scope(context.symbols, context.files, context.time)
    scope.context.diagnostics, scope.context.tables = context.diagnostics, context.tables
    low, high = context.each(lambda end: exact(scope, end, 0, "a coordinate"), (bounds.low, bounds.high))
    if low.denominator != 1 or high.denominator != 1 or low > high:
        hint = "write whole numbers, the lower first, as in `0..79`"
        context.fail("E0208", "a dimension runs upwards over whole numbers", bounds.span, hint)
    if high - low >= MAX_COORDINATES or max(abs(low), abs(high)) > 2**53:
        hint = f"a dimension may have at most {MAX_COORDINATES:,} coordinates, each below 9e15"
        context.fail("E0705", "this dimension is too large", bounds.span, hint)
    return range(int(low), int(high) + 1)


def _labels(context: Context, dim: tree.Dim) -> tuple[str, ...]:
    found: dict[str, None] = {}
    for label in dim.labels:
        clash = context.symbols.find("value", label.name)
        if label.name in found or label.name in BUILT_IN_TIMES or clash:
            cause = f"is also declared on line {clash.item.span.line}" if clash else "is already taken"
            context.report("E0202", f"the label `{label.name}` {cause}", label.span, "rename one of them")
            context.values[label.name] = None
        found[label.name] = None
        context.labels.setdefault(label.name, len(context.labels))
    return tuple(found)
