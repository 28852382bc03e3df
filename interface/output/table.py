"""A result as named columns."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = "1"

Column = NDArray[Any] | Sequence[Any]


class TypedColumn(NamedTuple):
    """A column as one array of booleans, integers, floats or objects, with a mask of its empty cells."""

    values: NDArray[Any]
    empty: NDArray[np.bool_]

    def as_text(self) -> list[str]:
        """Write each cell as text, for a format that cannot mix text with other things in a column."""
        items = self.values.tolist()
        if set(map(type, items)) <= {str}:
            return list(items)
        return [item if isinstance(item, str) else repr(item).lower().removesuffix(".0") for item in items]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, in order. `None` or a masked entry is an empty cell, which NaN is not."""

    columns: Mapping[str, Column]
    notes: tuple[str, ...] = ()  # for people; the formats for programs leave them out
    provenance: Mapping[Any, Any] = field(default_factory=dict)  # kept as text

    def __post_init__(self) -> None:
        lengths = {name: len(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns of a table differ in length: {lengths}")
        texts = {str(name): as_text(value) for name, value in self.provenance.items()}
        object.__setattr__(self, "provenance", texts | {"format_version": FORMAT_VERSION})

    @classmethod
    def from_rows(
        cls,
        names: Sequence[str],
        rows: Iterable[Sequence[Any]],
        notes: Iterable[str] = (),
        provenance: Mapping[str, str] | None = None,
    ) -> Table:
        """Make a table from the names of its columns and a sequence of rows."""
        columns = list(zip(*rows, strict=True)) or [()] * len(names)
        return cls(dict(zip(names, map(list, columns), strict=True)), tuple(notes), provenance or {})

    @property
    def length(self) -> int:
        """The number of rows."""
        return len(next(iter(self.columns.values()), ()))

    def cells(self) -> dict[str, TypedColumn]:
        """Give each column as one array of a single type."""
        return {name: _cells(column) for name, column in self.columns.items()}


def as_text(value: object) -> str:
    """Write a value as JSON, unless it is a string already."""

    def simpler(other: Any) -> object:
        return other.tolist() if hasattr(other, "tolist") else str(other)

    return value if isinstance(value, str) else json.dumps(value, default=simpler, ensure_ascii=False, skipkeys=True)


def _cells(column: Column) -> TypedColumn:
    if not hasattr(column, "dtype"):
        return _from_objects(np.fromiter(column, object, len(column)), np.zeros(len(column), bool))
    values, empty = np.asarray(column), np.ma.getmaskarray(np.asanyarray(column))
    if values.dtype.kind in "biuf":
        return TypedColumn(values.astype(float, copy=False) if values.dtype.kind == "f" else values, empty)
    return _from_objects(values.astype(str if values.dtype.kind in "SM" else object, copy=False).astype(object), empty)


def _from_objects(values: NDArray[Any], empty: NDArray[np.bool_]) -> TypedColumn:
    """Convert a column of Python objects to booleans or numbers if all are such, and else keep them as objects."""
    if set(map(type, values)) <= {str}:
        return TypedColumn(values, empty)
    items = [None if hidden else _plain(value) for value, hidden in zip(values, empty, strict=True)]
    empty, kinds = np.array([item is None for item in items], bool), set(map(type, items)) - {type(None)}
    if kinds == {bool} or (kinds and kinds <= {int, float}):
        dtype = float if float in kinds else kinds.pop()
        return TypedColumn(np.array([False if item is None else item for item in items], dtype), empty)
    return TypedColumn(np.array(["" if item is None else item for item in items], object), empty)


def _plain(value: Any) -> bool | int | float | str | None:
    if value is None or value is np.ma.masked:
        return None
    if getattr(value, "shape", None) == ():
        value = value.item()
    return value if type(value) in (bool, float) or (type(value) is int and abs(value) < 2**63) else str(value)
