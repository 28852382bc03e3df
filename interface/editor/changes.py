"""What `diff` gives, and how it prints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeAlias

from ..output import Table, number_text

Value: TypeAlias = float | str | None

_WRITTEN = ("declarations", "equations")  # these print as the lines taken out and put in
_MOST_CELLS = 8  # of one array, shown to people


class ModelChange(NamedTuple):
    """`before` or `after` is None where that model has no such thing."""

    part: str  # `declarations`, `parameters`, `initial values`, `unknowns`, `equations`, `steady states` or `R0`
    section: str  # of the equations, or which equilibrium
    name: str
    before: Value
    after: Value
    unit: str = ""


@dataclass(frozen=True, repr=False)
class Difference:
    """It prints for people, and is false if nothing differs. `notes` say what could not be compared, and why."""

    changes: tuple[ModelChange, ...]
    notes: tuple[str, ...]
    unchanged: tuple[str, ...]  # the parts that were compared and are the same

    def __bool__(self) -> bool:
        return bool(self.changes)

    @property
    def _table(self) -> Table:
        rows = [[None if cell == "" else cell for cell in change] for change in self.changes]
        return Table.from_rows(ModelChange._fields, rows, self.notes)

    def __repr__(self) -> str:
        blocks = []
        for (part, section), changes in groupby(self.changes, lambda change: change[:2]):
            lines = (_written if part in _WRITTEN else _valued)(changes)
            blocks.append("\n".join([part[0].upper() + part[1:] + f" ({section})" * bool(section), *lines]))
        same = [f"The same in both: {', '.join(self.unchanged)}."] * bool(self.unchanged)
        return "\n\n".join([*blocks, *filter(None, ["\n".join([*same, *self.notes])])])


def _written(changes: Iterable[ModelChange]) -> Iterator[str]:
    for change in changes:
        left = f"{change.name} = " * (change.part == "equations")
        yield from (f"  {sign} {left}{text}" for sign, text in zip("-+", change[3:5], strict=True) if text is not None)


def _valued(changes: Iterable[ModelChange]) -> Iterator[str]:
    rows, cut = [], []
    for array, group in groupby(changes, lambda change: change.name.partition("[")[0]):
        cells = list(group)
        rows += cells[:_MOST_CELLS]
        if len(cells) > _MOST_CELLS:
            cut.append(f"  ... and {len(cells) - _MOST_CELLS:,} more cells of {array}; `--format csv` lists them")
    sides = [_sides(row) for row in rows]
    names = max(len(row.name) for row in rows)
    width = max((len(before) for before, _ in sides if len(before) < 30), default=0)
    for row, (before, after) in zip(rows, sides, strict=True):
        yield f"  {row.name:{names}}  {before:>{width}} -> {after} {row.unit}".rstrip() + _relative(row)
    yield from cut


def _sides(change: ModelChange) -> tuple[str, str]:
    """With as many digits as tell them apart."""
    for digits in range(6, 18):
        before, after = (_show(value, digits) for value in (change.before, change.after))
        if before != after:
            break
    return before, after


def _show(value: Value, digits: int) -> str:
    if isinstance(value, float):
        return number_text(value, digits)
    return "none" if value is None else value


def _relative(change: ModelChange) -> str:
    if isinstance(change.before, float) and isinstance(change.after, float) and change.before > 0:
        percent = 100 * (change.after / change.before - 1)
        return f"  ({percent:+,.0f}%)" if abs(percent) >= 100 else f"  ({percent:+.3g}%)"
    return ""
