"""Results as a workbook: the rows on one sheet, and their provenance on another."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from schisto.dsl import error, need_extra

from .table import Table

MOST_ROWS, MOST_COLUMNS, MOST_LETTERS = 1_048_575, 16_384, 32_767  # what a sheet holds under its header
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_xlsx(chunks: Iterable[Table], path: Path) -> None:
    """Write tables as a workbook. It is an error if they do not fit on one sheet."""
    openpyxl, tables = need_extra("openpyxl", "files"), _all_that_fit(chunks)
    book = openpyxl.Workbook(write_only=True)

    def append(sheet: Any, values: Iterable[Any]) -> None:
        sheet.append([_cell(openpyxl, sheet, value) for value in values])

    results = book.create_sheet("results")
    results.freeze_panes = "A2"
    for position, name in enumerate(tables[0].columns, 1):
        results.column_dimensions[openpyxl.utils.get_column_letter(position)].width = max(12, min(40, len(name) + 2))
    append(results, tables[0].columns)
    for table in tables:
        columns = []
        for values, empty in table.cells().values():
            columns.append(values.astype(object))
            columns[-1][empty] = None
        for row in zip(*columns, strict=True):
            append(results, row)
    about = book.create_sheet("provenance")
    for row in [("name", "value"), *tables[0].provenance.items(), *(("note", note) for note in tables[0].notes)]:
        append(about, row)
    book.save(path)


def _all_that_fit(chunks: Iterable[Table]) -> list[Table]:
    """Collect the tables in a list, or raise an error as soon as they exceed what one xlsx sheet holds."""
    tables, rows = [], 0
    for table in chunks:
        rows += table.length
        texts = (text for cells in table.cells().values() if cells.values.dtype.kind == "O" for text in cells.as_text())
        for size, limit, things in (
            (rows, MOST_ROWS, "rows"),
            (len(table.columns), MOST_COLUMNS, "columns"),
            (max(map(len, texts), default=0), MOST_LETTERS, "letters in a cell"),
        ):
            if size > limit:
                message = f"the result has more than {limit:,} {things}, which is all that an xlsx sheet holds"
                hint = "write .csv, .parquet or .nc, or ask for less with --summary or --at"
                raise error("E0823", message, hint=hint)
        tables.append(table)
    return tables


def _cell(openpyxl: Any, sheet: Any, value: Any) -> Any:
    if isinstance(value, str):
        text, kind = _NOT_IN_XML.sub("\ufffd", value), "s"  # a string cell, even if it begins with `=`
    elif isinstance(value, float) and not math.isfinite(value):
        text, kind = repr(value).replace("nan", "NaN"), "s"
    elif isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        text, kind = repr(value), "n"  # openpyxl would keep 16 digits, one too few
    else:
        return value
    cell = openpyxl.cell.WriteOnlyCell(sheet, text)
    cell.data_type = kind
    return cell
