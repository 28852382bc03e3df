"""`table(...)`: a search for one row, done now as far as the keys depend on dimensions alone, and else left as terms.

The search takes the keys one at a time. After each, every row has a whole number that stands for its keys so far, and
a term gives the number that is sought. `Rank` is all that this needs, and its arrays are as long as the table.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import terms
from ..core.evaluation import Evaluator, align
from ..core.terms import Floats, Term
from ..diagnostics import quoted_list, suggest
from ..syntax import show, tree
from . import algebra, fitting, indexing, needs, table_units
from .context import Context, Failed, Scope, Value

if TYPE_CHECKING:
    from ..tables import Sheet

_SLACK = 1e-12  # relative; a key that is computed, such as `t / 1 year`, may be off by a rounding


class _Key(NamedTuple):
    """A column of a table, and the value that is sought in it."""

    column: str
    exact: bool
    value: Value | tree.Text


class _Search(NamedTuple):
    """The state of a search for a row, after some of the keys."""

    rows: NDArray[np.intp]  # those that may still be found
    marks: NDArray[np.intp]  # each one's number
    sought: Term
    size: int  # of numbers that may be sought


def table(node: tree.Apply, scope: Scope) -> Value:
    """Check a call of `table`: read its file, and build the term for the value in the row that its keys find."""
    context, span = scope.context, node.span
    file, column = (_text(arg, scope) for arg in node.args[:2])
    rest = list(node.args[2:])
    default = rest.pop() if rest and isinstance(rest[-1], tree.Default) else None
    keys = context.each(lambda arg: _key(arg, scope), rest)
    otherwise = scope.value(default.value) if isinstance(default, tree.Default) else None
    path, sheet = context.files.sheet(file, [column.value, *(key.column for key in keys)])
    context.tables[path] = None
    for name, at in [
        (column.value, column.span),
        *((key.column, arg.span) for key, arg in zip(keys, rest, strict=True)),
    ]:
        if not sheet.has(name):
            hint = suggest(name, sheet.headers, "its columns are " + ", ".join(sheet.headers[:12]))
            context.fail("E0806", f"`{file.value}` has no column `{name}`", at, hint)
    values, is_label = _cells(context, sheet, column.value)
    if scope.columns and not keys:
        values = values[~np.isnan(values)]
        whole = terms.Cells(values, dims=(context.made_up(len(values)),), span=span)
        table_units.check_values(context, whole, sheet, column.value, range(0 if is_label else sheet.length))
        return Value(whole, is_label=is_label)

    search = _Search(np.arange(sheet.length), np.zeros(sheet.length, np.intp), algebra.number(0, span), 1)
    for key in sorted(keys, key=lambda key: (not key.exact, key.exact and _is_changing(context, key))):
        search = _narrow(context, search, key, sheet)
        if isinstance(key.value, Value):
            table_units.check_key(context, key.value, sheet, key.column)
    _refuse_repeats(context, search, sheet, node, keys[0].column if keys else column.value)
    answers = np.full(search.size, np.nan)
    answers[search.marks] = values[search.rows]
    absent = np.isnan(answers)

    fallback = (
        otherwise.term if otherwise else terms.Missing(f"`{file.value}` has no row for `{show(node)}`", span=span)
    )
    lacks = algebra.look_up(context, absent.astype(float), search.sought)
    if otherwise is None:
        indexing.forbid(scope, lacks, lambda gap: gap != 0, lambda *found: _no_row(context, node, file, keys, *found))
    filler = float(fallback.value) if isinstance(fallback, terms.Number) else 0.0
    term = algebra.look_up(context, np.where(absent, filler, answers), search.sought)
    # Where keys on dimensions alone find no row, the cell is excluded or has been reported.
    if not isinstance(fallback, terms.Number) and (otherwise or context.needs[lacks]):
        term = algebra.call(context, "if", [lacks, fallback, term], span)
    value = Value(terms.Shown(term, show(node, scope.spell), dims=term.dims, span=span), is_label=is_label)
    table_units.check_values(context, value.term, sheet, column.value, [] if is_label else search.rows)
    if otherwise and default:
        context.later.append(lambda evaluate: _warn_of_unmatched(context, node, sheet, keys, search, evaluate))
        if otherwise.known and otherwise.power:
            hint = "put the unit after the call, as in `table(..., else 0) per day`"
            context.fail("E0301", "a table holds bare numbers, and so must its `else`", default.span, hint)
        fitting.common(context, term, (value, otherwise), (span, default.span))
    return value


def _as_text(node: tree.Expr, scope: Scope) -> tree.Text | None:
    if isinstance(node, tree.Word) and node.name in scope.names:
        if (bound := scope.names[node.name].value) is None:
            raise Failed
        return bound if isinstance(bound, tree.Text) else None
    return node if isinstance(node, tree.Text) else None


def _text(node: tree.Expr, scope: Scope) -> tree.Text:
    hint = 'write `table("file.csv", "column", keys)`'
    return _as_text(node, scope) or scope.context.fail("E0205", "this must be text in quotes", node.span, hint)


def _key(node: tree.Expr, scope: Scope) -> _Key:
    """Check one key of a `table` call, and give its column, whether it must match exactly, and the value sought."""
    match node:
        case tree.Word(column):
            exact, written = True, node
        case tree.Key(tree.Word(column), written):
            exact = True
        case tree.Chain(("<=" | "==" as op,), (tree.Word(column), written)):
            exact = op == "=="
        case _:
            hint = "write `column = x`, `column <= x` or a lone name, and last of all `else x`"
            scope.context.fail("E0205", "this is not a key of a table", node.span, hint)
    value = (_as_text(written, scope) or scope.value(written)) if exact else scope.number(written)
    return _Key(column, exact, value)


def _is_changing(context: Context, key: _Key) -> bool:
    return isinstance(key.value, Value) and bool(context.needs[key.value.term])


def _cells(context: Context, sheet: Sheet, column: str) -> tuple[Floats, bool]:
    """Read a column as numbers or as the codes of labels, and tell which.

    One with any number in it must be all numbers.
    """
    texts = [] if sheet.is_numeric(column) else sheet.texts(column)
    if not texts or any(text and text.lstrip("+-−.<>~ ")[:1].isdigit() for text in set(texts)):
        return sheet.numbers(column), False
    codes = sheet.match(column, list(context.labels)).astype(float)
    spelt: dict[str, str] = {}
    for row in np.flatnonzero(codes < 0):
        text = texts[row] and spelt.setdefault(str(texts[row]).casefold(), str(texts[row]))
        codes[row] = context.labels.setdefault(text, len(context.labels)) if text else np.nan
    return codes, True


def _narrow(context: Context, search: _Search, key: _Key, sheet: Sheet) -> _Search:
    """Give a table's search narrowed by one more key: the rows still possible, and the term that picks among them."""
    span = search.sought.span
    if isinstance(key.value, tree.Text):
        cells, point = (
            sheet.match(key.column, [key.value.value]).astype(float),
            algebra.constant(np.array(0.0), (), span),
        )
    elif key.value.is_label:
        cells, point = sheet.match(key.column, list(context.labels)).astype(float), key.value.term
        cells[cells < 0] = np.nan
    else:
        cells, point = sheet.numbers(key.column), key.value.term
    present = ~np.isnan(cells[search.rows])
    rows, marks = search.rows[present], search.marks[present]
    distinct = np.unique(cells[rows])
    finite = np.isfinite(distinct)
    quarter = np.min(np.diff(distinct[finite] / 4), initial=np.inf)  # of the least gap
    slack = np.where(finite, np.minimum(_SLACK * np.maximum(np.abs(distinct), 4 * min(quarter, 0.25)), quarter), 0)
    bounds = np.unique(np.concatenate([distinct - slack, distinct + slack] if key.exact else [distinct - slack]))
    ranks, sought, count = (
        np.searchsorted(bounds, cells[rows], "right"),
        algebra.rank(context, point, bounds),
        len(bounds) + 1,
    )
    if search.size > 1:
        pairs = marks * count + ranks
        stops = pairs + 1 if key.exact else (marks + 1) * count
        bounds = np.unique(np.concatenate([pairs, stops])) - 0.5
        before = algebra.folded(context, algebra.call(context, "*", [search.sought, algebra.number(count, span)], span))
        sought = algebra.rank(context, algebra.call(context, "+", [before, sought], span), bounds)
        ranks, count = np.searchsorted(bounds, pairs, "right"), len(bounds) + 1
    if not context.needs[sought]:
        numbers = np.nan_to_num(context.numbers(sought))
        reached = np.isin(ranks, numbers)
        rows, ranks, sought = rows[reached], ranks[reached], algebra.constant(numbers, sought.dims, span)
    return _Search(rows, ranks, sought, max(count, 2))


def _refuse_repeats(context: Context, search: _Search, sheet: Sheet, node: tree.Apply, column: str) -> None:
    repeated = np.bincount(search.marks, minlength=1)[search.marks] > 1
    if repeated.any():
        rows = search.rows[search.marks == search.marks[repeated][0]]
        first, second = (sheet.span(int(row), column).line for row in rows[:2])
        message = f"rows {first} and {second} of `{sheet.file}` both match"
        context.fail("E0407", message, node.span, "add a key that tells them apart, or remove one row")


def _warn_of_unmatched(
    context: Context, node: tree.Apply, sheet: Sheet, keys: list[_Key], search: _Search, evaluate: Evaluator
) -> None:
    """Warn of an `else` that hides a slip, and does not just serve a table with gaps.

    It is a slip if the model and the file each have labels that the other lacks, or if no row matches.
    """
    labels, count = list(context.labels), len(context.diagnostics)
    for key in keys:
        if isinstance(key.value, tree.Text):
            known, sought = [key.value.value], {0} if not len(search.rows) else set()
        elif key.value.is_label and not context.needs[key.value.term] & (needs.DATA | needs.ROOT):
            known, sought = labels, {int(code) for code in np.unique(evaluate(key.value.term)) if code >= 0}
        else:
            continue
        codes = sheet.match(key.column, known)
        strangers = dict.fromkeys(x for x, code in zip(sheet.texts(key.column), codes, strict=True) if x and code < 0)
        if strangers and (lacking := [known[code] for code in sorted(sought - set(codes.tolist()))]):
            message = f"no row of `{sheet.file}` has {quoted_list(lacking)} in `{key.column}`, so `else` is used"
            hint = f"its {quoted_list(strangers)} match no label: spell them alike, or add the rows"
            context.report("W0409", message, node.span, hint)
    if sheet.length and not len(search.rows) and len(context.diagnostics) == count:
        message = f"no row of `{sheet.file}` matches these keys, so `else` is always used"
        context.report("W0409", message, node.span, f"check the values in {quoted_list(key.column for key in keys)}")


def _no_row(
    context: Context, node: tree.Apply, file: tree.Text, keys: list[_Key], cell: indexing.Cell, evaluate: Evaluator
) -> None:
    """Report that a table has no row for the values that its keys have in this cell."""

    def said(key: _Key) -> str:
        if isinstance(key.value, tree.Text):
            return f"{key.column} = {key.value.value}"
        values = align(evaluate(key.value.term), key.value.dims, tuple(cell))
        found = values[tuple(at if dim in key.value.dims else 0 for dim, at in cell.items())]
        shown = list(context.labels)[int(found)] if key.value.is_label and found >= 0 else f"{found:g}"
        return f"{key.column} {'=' if key.exact else '<='} {shown}"

    wanted = " for " + " and ".join(map(said, keys)) if keys else ""
    hint = "add that row, or end the call with a default: `else 0`"
    context.report("E0406", f"`{file.value}` has no value{wanted}", node.span, hint)
