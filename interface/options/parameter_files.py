"""`--params`: a list of names and values, or a table with a column for each parameter and a row for each set."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from schisto.dsl import (
    Floats,
    Model,
    ModelError,
    Sheet,
    Span,
    error,
    is_unit,
    need_extra,
    read_sheet,
    read_unit,
    split_unit,
)

from .targets import InputCells

_NAMES, _VALUES = ("parameter", "name"), ("value", "estimate")
_COUNTERS = ("sample", "chain", "draw", "run", "")


class ParameterTable(NamedTuple):
    """The values that a table of parameters gives, and the labels of its rows."""

    values: list[tuple[InputCells, Floats]]  # in each parameter's own unit; for several sets, with a row for each
    labels: dict[str, list[str]]  # columns of text that name the sets, such as a district


def read_params(models: Sequence[Model], params: Any) -> ParameterTable:
    """Read `params`, which is a path, a dict, a DataFrame or a Dataset, as one set of parameters or several."""
    sheet = _sheet(params)
    names = next((column for column in _NAMES if sheet.has(column)), None)
    bare = {split_unit(header)[0].casefold(): header for header in sheet.headers}
    values = next((column if sheet.has(column) else bare[column] for column in _VALUES if column in bare), None)
    if not sheet.length:
        raise error("E0923", "the parameters' table has no rows", Span(sheet.file))
    return _one_set(models, sheet, names, values) if names and values else _many_sets(models, sheet)


def _sheet(params: Any) -> Sheet:
    if not isinstance(params, str | os.PathLike):
        return Sheet.from_columns(_columns(params), "params", params)
    path, origin = Path(params), None
    try:
        match path.suffix.lower():
            case ".json":
                data = json.loads(path.read_bytes())
                rows = [data] if isinstance(data, dict) else data
                columns = {name: [row.get(name) for row in rows] for name in rows[0]}
            case ".parquet":
                columns = need_extra("pyarrow.parquet", "files").read_table(path).to_pydict()
            case ".nc":
                import xarray

                need_extra("h5netcdf", "files")
                columns = _columns(origin := xarray.load_dataset(path, engine="h5netcdf"))
            case _:
                return read_sheet(path, (*_NAMES, *_VALUES))
    except (OSError, ValueError, TypeError, AttributeError, LookupError, RecursionError) as failure:
        hint = "it should be a result that was saved with `-o`, or a table"
        raise error("E0923", f"cannot read the parameters: {failure}", Span(str(path)), hint) from None
    return Sheet.from_columns(columns, str(path), origin)


def _columns(data: Any) -> Any:
    if hasattr(data, "data_vars"):
        data = data[["estimate", "parameter"]] if {"estimate", "parameter"} <= set(data.variables) else data  # of a fit
        data = data[["value"]] if "value" in data and "name" in data.dims else data  # of an optimum
        frame = data.to_dataframe()
        return frame.reset_index(drop=not set(frame.index.names) & {*_NAMES}).to_dict("list")
    return {name: np.atleast_1d(value) for name, value in data.items()} if isinstance(data, dict) else data


def _one_set(models: Sequence[Model], sheet: Sheet, names: str, values: str) -> ParameterTable:
    """Read one set of parameters from a sheet with a row for each, in the columns `names` and `values`."""
    found: dict[str, tuple[InputCells, Floats]] = {}
    cells, texts = sheet.values(values), sheet.texts(values)
    units = sheet.units(values, also=sheet.holding_units()) or [""] * sheet.length
    for row, (name, cell, unit) in enumerate(zip(_inputs_among(models, sheet, names), cells, units, strict=False)):
        given = _located(sheet.span(row, names), InputCells.named, models, _spelling(models, name or ""))
        cell = texts[row] if given.target.is_label else cell
        if given.text in found or cell is None:
            cause = "is given twice" if given.text in found else "has no value"
            raise error("E0923", f"`{given.text}` {cause}", sheet.span(row, values))
        cell = _located(sheet.span(row, values), _in_unit, given, cell, unit)
        found[given.text] = given, _located(sheet.span(row, values), given.read, cell)
    return ParameterTable(list(found.values()), {})


def _in_unit(given: InputCells, cell: float | str, unit: str) -> float | str:
    """Write a cell with its unit, for the language to read.

    The language has only units of time and `%`. Any other, such as `people`, is a remark on a plain number.
    """
    own, measure = given.target.unit.text, read_unit(unit)
    if unit in ("", "-", own) or given.target.is_label:
        return cell
    if isinstance(cell, str) and re.search(rf"\b(?:{'|'.join(given.model.time.lengths)})", cell):
        return cell  # it names its own
    if measure is None or measure.multiple != 1 or (own and not measure.time and not measure.is_percent):
        hint = f"write it as `{own or f'per {given.model.time.unit}'}`, or in another unit of time"
        hint = "give the number itself, not a multiple of it" if measure and measure.multiple != 1 else hint
        raise error("E0923", f"the unit of `{given.text}` is not understood: `{unit}`", hint=hint)
    cell = f"({cell}) / 100" if measure.is_percent else cell
    return f"({cell}) {'*' if measure.power > 0 else '/'} (1 {measure.time})" if measure.time else cell


def _inputs_among(models: Sequence[Model], sheet: Sheet, column: str) -> Sequence[str | None]:
    """Give a column's names, less those with which a saved optimum ends: the output that it achieves, and its cost."""
    names = sheet.texts(column)
    if len(names) < 3 or names[-1] != "cost":
        return names
    output = (names[-2] or "").partition("[")[0]
    if any(output == parameter.public for model in models for parameter in model.parameters.values()):
        return names
    if any("cost" in model.parameters for model in models):
        if any(output in model.variables for model in models):
            message = f"`{names[-2]}` and `cost` may be values to set, or what a saved optimum achieves"
            hint = "to set them, put `cost` first; for an optimum, delete these two rows"
            raise error("E0923", message, sheet.span(len(names) - 2, column), hint)
        if not any(model.declared(output) for model in models):
            return names
    return names[:-2]


def _many_sets(models: Sequence[Model], sheet: Sheet) -> ParameterTable:
    """Read a sheet with a column for each parameter and a row for each set. Columns of text label the sets."""
    inputs, labels = _inputs_and_labels(models, sheet)
    # A column `unit` may instead label the rows, as with a hospital's wards.
    named = [header for header in sheet.unit_columns("") if all(map(_is_measure, filter(None, labels.get(header, ()))))]
    values, loose = [], [header for header in (*named, *sheet.holding_units()) if header in labels]
    if loose and len(inputs) > 1:
        message = f"the units in the column `{loose[0]}` may be those of any parameter"
        hint = f"name the column for its parameter, as in `{next(iter(inputs))} unit`"
        raise error("E0923", message, sheet.span(-1, loose[0]), hint)
    for header, given in inputs.items():
        plain = sheet.is_numeric(header) and not given.target.is_label
        cells: Any = (
            sheet.numbers(header) if plain else (sheet.texts if given.target.is_label else sheet.values)(header)
        )
        if len(empty := np.flatnonzero([cell is None or cell != cell for cell in cells])):
            raise error("E0923", f"`{header}` has no value in this row", sheet.span(int(empty[0]), header))
        units = sheet.units(header, shared=False, also=loose)
        if set(units) - {"", given.target.unit.text}:
            pairs = enumerate(zip(list(cells), units, strict=True))
            cells, plain = [_located(sheet.span(row, header), _in_unit, given, *pair) for row, pair in pairs], False
        if plain:
            cells = _located(sheet.span(-1, header), given.read, cells)
        else:
            cells = [_located(sheet.span(row, header), given.read, cell) for row, cell in enumerate(cells)]
        column = np.array([np.broadcast_to(cell, given.shape) for cell in cells]) if given.shape or not plain else cells
        values.append((given, column if sheet.length > 1 else np.asarray(column[0])))
    if not values:
        raise error("E0923", "no column is a parameter", Span(sheet.file), "or head two columns `name` and `value`")
    return ParameterTable(values, labels if sheet.length > 1 else {})


def _inputs_and_labels(models: Sequence[Model], sheet: Sheet) -> tuple[dict[str, InputCells], dict[str, list[str]]]:
    """Sort a sheet's columns into those that name an input and those of text that label its rows, by header."""
    inputs: dict[str, InputCells] = {}
    labels, headers = {}, dict[str, str]()
    for header in sheet.headers:
        try:
            given = _located(sheet.span(-1, header), _input_of, models, header)
        except ModelError:
            texts = [text or "" for text in sheet.texts(header)]
            if header.casefold() in _COUNTERS or not any(texts):
                continue
            has_numbers = sheet.is_numeric(header) or any(text[:1].isdigit() and not is_unit(text) for text in texts)
            if has_numbers or len(sheet.headers) == 1:
                raise
            labels[header] = texts
            continue
        if (first := headers.setdefault(given.text, header)) != header:
            raise error("E0923", f"`{given.text}` is given twice, as `{first}` and `{header}`", sheet.span(-1, header))
        inputs[header] = given
    units = {column for header in inputs for column in sheet.unit_columns(header)}
    return inputs, {header: texts for header, texts in labels.items() if header not in units}


def _input_of(models: Sequence[Model], header: str) -> InputCells:
    name, unit = split_unit(header)
    given = InputCells.named(models, _spelling(models, name))
    # After an array, as in `size[2]` or `size (child)`, what looks like a remark may be meant to choose a cell.
    is_doubtful = unit and given.shape and not _is_measure(unit)
    return InputCells.named(models, header) if is_doubtful else given


def _is_measure(unit: str) -> bool:
    """Tell whether a unit scales a value, and is not just a remark such as `people`."""
    return read_unit(unit) != read_unit("") or bool(re.search(r"\bper\b|^1?/", unit))


def _spelling(models: Sequence[Model], written: str) -> str:
    """Correct the case of a name to that of its parameter, where that leaves no doubt."""
    names = {name for model in models for name in (*model.parameters, *model.variables)}
    alike = [name for name in names if name.casefold() == written.casefold()]
    return alike[0] if len(alike) == 1 else written


def _located(span: Span, function: Any, *args: Any) -> Any:
    """Call a function, and move any error that it raises to a place in the table."""
    try:
        return function(*args)
    except ModelError as failure:
        first = failure.diagnostics[0]
        raise error(first.code, first.message, span, first.hint) from None
