"""Results as CSV and JSON, at full precision."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from .display import display
from .flatten import Result, tables_of
from .table import Table, TypedColumn

_BLOCK_ROWS = 2**17
_WORTH_ARROW = 50_000  # numbers; fewer do not repay importing it
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_LIKE_A_FORMULA = re.compile(r"(?![+-]\d+(?:\.\d+)?(?:[eE][+-]?\d+)?\Z)\s*[-=+@]")


def render(result: Result, format: str, stream: TextIO) -> None:
    """Print a result as a `table` for people, or as `csv` or `json`."""
    tables = tables_of(result)
    if format == "table":
        display(tables, stream)
    elif format == "csv":
        write_csv(tables, stream, verbatim=("formula",))
    elif format == "json":
        write_json(tables, stream)
    else:
        raise ValueError(f"the format is `table`, `csv` or `json`, not `{format}`")


def write_csv(tables: Iterator[Table], stream: TextIO, verbatim: tuple[str, ...] = ()) -> None:
    """Write tables as CSV. Outside the `verbatim` columns, text that a spreadsheet would compute gets an apostrophe."""
    first = next(tables)
    stream.write(",".join(map(_csv_guarded, first.columns)) + "\n")
    empty = '""' if len(first.columns) == 1 else ""  # or the row would be an empty line
    for block in _blocks(chain([first], tables)):
        columns = [
            _spell(cells, _csv_text if name in verbatim else _csv_guarded, empty, _csv_number)
            for name, cells in block.items()
        ]
        stream.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def write_json(tables: Iterator[Table], stream: TextIO) -> None:
    """Write tables as one JSON array, with an object for each row. NaN and infinities are `null`."""
    opening = "[\n"
    for block in _blocks(tables):
        template = "  {" + ", ".join(json.dumps(name).replace("%", "%%") + ": %s" for name in block) + "}"
        columns = [_spell(cells, json.dumps, "null", _json_number) for cells in block.values()]
        stream.write(opening + ",\n".join(map(template.__mod__, zip(*columns, strict=True))))
        opening = ",\n"
    stream.write("[]\n" if opening == "[\n" else "\n]\n")


def _blocks(tables: Iterable[Table]) -> Iterator[dict[str, TypedColumn]]:
    for table in tables:
        columns = table.cells()
        for start in range(0, table.length, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            yield {name: TypedColumn(values[rows], empty[rows]) for name, (values, empty) in columns.items()}


def _csv_text(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _csv_guarded(text: str) -> str:
    return _csv_text("'" + text if _LIKE_A_FORMULA.match(text) else text)


def _csv_number(value: float) -> str:
    return "NaN" if value != value else repr(value).removesuffix(".0")


def _json_number(value: float) -> str:
    return repr(value).removesuffix(".0") if math.isfinite(value) else "null"


def _spell(cells: TypedColumn, text: Callable[[str], str], empty: str, number: Callable[[float], str]) -> list[str]:
    """Write each cell of a column with `text` or `number`, or as `empty`. A value that repeats is written only once."""

    def spell(value: Any) -> str:
        if isinstance(value, bool):
            return "true" if value else "false"
        return text(value) if isinstance(value, str) else number(value)

    has_gaps = cells.empty.any()
    values = cells.values[~cells.empty] if has_gaps else cells.values
    if values.dtype.kind == "O":
        items = values.tolist()
        known = {item: spell(item) for item in dict.fromkeys(items)}
        # True and 1 are one key, so only text can be looked up.
        words = list(map(known.__getitem__ if set(map(type, known)) == {str} else spell, items))
    elif values.dtype.kind == "f" and len(np.unique(values[:4096])) > 2048:
        words = _spell_floats(values, number)
    else:  # times, samples and counts repeat; floats are told apart by their bits, as -0 is not 0
        distinct, places = np.unique(values.view("i8") if values.dtype.kind == "f" else values, return_inverse=True)
        words = np.array([spell(value) for value in distinct.view(values.dtype).tolist()], object)[places].tolist()
    if not has_gaps:
        return words
    column = np.full(len(cells.empty), empty, object)
    column[~cells.empty] = np.array(words, object)
    return list(column)


def _spell_floats(values: NDArray[Any], number: Callable[[float], str]) -> list[str]:
    """Write floats with their shortest digits. Arrow, if installed, finds those of Python several times as fast."""
    if len(values) >= _WORTH_ARROW:
        with suppress(ImportError):
            import pyarrow

            words = pyarrow.array(values).cast(pyarrow.string()).to_numpy(zero_copy_only=False)
            size = np.abs(values)
            placed_otherwise = ~np.isfinite(size) | ((size >= 1e-9) & (size < 1e-4)) | ((size >= 1e10) & (size < 1e16))
            words[placed_otherwise] = np.array(list(map(number, values[placed_otherwise].tolist())), object)
            return list(words.tolist())
    return list(map(number, values.tolist()))
