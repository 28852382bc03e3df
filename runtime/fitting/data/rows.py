"""The rows of a table of data: which observation and cell each belongs to, and whether its values are possible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from schisto.dsl import Floats, Model, ModelError, Sheet, Span, distributions, error, suggest, warn

from ...batch.samples import Integers
from .observed import ObservationModel

Flags: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of data that belong to one observation.

    An empty one has NaN for its value, and only restarts `incidence`.
    """

    numbers: Integers  # in the sheet
    positions: Mapping[str, Integers]  # along each dimension
    values: Floats
    columns: Mapping[str, Floats]

    @property
    def filled(self) -> Flags:
        """Which rows have a value."""
        return ~np.isnan(self.values)


def name_cell(sheet: Sheet, row: int, column: str) -> str:
    """Names a cell of the data for a message, by its row, column and file."""
    return f"row {sheet.span(row, column).line}, column `{column}` of `{sheet.file}`"


def row_error(code: str, sheet: Sheet, rows: Flags, column: str, cause: str, hint: str) -> ModelError:
    """Makes the error for the first of the flagged rows, with a count of the others."""
    row, others = int(np.argmax(rows)), int(np.count_nonzero(rows)) - 1
    text = sheet.texts(column)[row]
    subject = "the cell" if text is None else f"`{text}`"
    more = f" (and likewise {others:,} more)" if others else ""
    return error(code, f"{subject} in {name_cell(sheet, row, column)} {cause}{more}", sheet.span(row, column), hint)


def warn_of_unit(sheet: Sheet, column: str, unit: str, hint: str) -> None:
    """Warns that a column's numbers are not converted from the unit that the file gives them."""
    message = f"`{sheet.file}` gives `{column}` the unit `{unit}`, but its numbers are taken as they stand"
    warn("W0811", message, sheet.span(-1, column), hint)


def observed_in(model: Model, sheet: Sheet) -> list[ObservationModel]:
    """Lists the model's observations that the sheet has a column for, and warns of the others."""
    if not model.observations:
        hint = "say how the data arise, as in `observe cases ~ poisson(incidence(infection))`"
        raise error("E1250", "the model has no `observe`", Span(model.file), hint)
    found = [ObservationModel.of(model, one) for one in model.observations if sheet.has(one.name)]
    if not found:
        sheet.texts(model.observations[0].name)  # the reader's own error, which lists the columns
    for one in model.observations:
        if not sheet.has(one.name):
            hint = suggest(one.name, sheet.headers, "add the column if you have those data")
            warn("W1251", f"`{sheet.file}` has no column `{one.name}`, so this is left out", one.span, hint)
    return found


def read_rows(model: Model, sheet: Sheet, observed: Sequence[ObservationModel], kept: Flags) -> list[Rows]:
    """Reads and checks each observation's rows among those `kept`, and fails if none has a value."""
    used = {dim for one in observed for dim in one.dims}
    positions = {dim: _positions(model, sheet, dim) for dim in model.dims if dim in used}
    read = {name for one in observed for name in (one.name, *dict(one.columns))}
    for dim in model.dims:
        if dim not in used | read and sheet.has(dim) and len(set(sheet.texts(dim)) - {None}) > 1:
            message = f"nothing observed depends on `{dim}`, so rows that differ in it count as repeats"
            warn("W1252", message, sheet.span(-1, dim), f"observe a value for each `{dim}`, or add the rows up")
    found = [_rows_of(sheet, one, positions, kept) for one in observed]
    for column in sorted(read):  # what an observation means, only its writer knows, so it is not converted
        for unit, measure in sheet.measures(column).items():
            if measure is None or measure.scale(model.time.lengths) != 1:
                hint = "see that `observe` gives them in that unit, and then drop it from the file"
                warn_of_unit(sheet, column, unit, hint)
    if not any(rows.filled.any() for rows in found):
        hint = "an empty cell is skipped, and so is a row that lacks one of the `data` columns"
        raise error("E1253", f"`{sheet.file}` has no value to compare the model with", Span(sheet.file), hint)
    return found


def _positions(model: Model, sheet: Sheet, dim: str) -> Integers:
    """Reads a dimension's column as positions along it, with -1 for an empty cell."""
    coordinates = model.dims[dim].coordinates
    if not sheet.has(dim):
        hint = f"add that column, or observe a sum over `{dim}`"
        message = f"`{sheet.file}` has no column `{dim}`, and the observation has a value for each"
        raise error("E1254", message, Span(sheet.file), hint)
    if isinstance(coordinates, range):
        offsets = sheet.numbers(dim) - coordinates.start
        known = (offsets >= 0) & (offsets < len(coordinates)) & (offsets == np.floor(offsets))
        found, empty = np.where(known, offsets, -1).astype(np.int64), np.isnan(offsets)
        listing = f"the whole numbers {coordinates[0]}..{coordinates[-1]}"
    else:
        found, empty = sheet.match(dim, coordinates), np.array([text is None for text in sheet.texts(dim)], bool)
        listing = ", ".join(coordinates[:12]) + ", …" * (len(coordinates) > 12)
    if (unknown := (found < 0) & ~empty).any():
        raise row_error("E1254", sheet, unknown, dim, f"is not a coordinate of `{dim}`", f"`{dim}` has {listing}")
    return found


def _rows_of(sheet: Sheet, one: ObservationModel, positions: Mapping[str, Integers], kept: Flags) -> Rows:
    """Reads and checks one observation's rows among those `kept`. One that lacks a `data` column loses its value."""
    values = sheet.numbers(one.name)
    columns = {name: sheet.numbers(name) for name, _ in one.columns}
    _check(sheet, one, values, columns)
    placed, exactly = np.ones(sheet.length, bool), np.ones(sheet.length, bool)
    for dim, position in positions.items():
        exactly &= (position >= 0) == (dim in one.dims)
        if dim in one.dims:
            if (lost := (position < 0) & ~np.isnan(values)).any():
                raise row_error("E1254", sheet, lost, dim, "is empty", f"`{one.name}` has a value for each `{dim}`")
            placed &= position >= 0
    # Where observations differ in their dimensions, the rows of one are not empty rows of another.
    own = np.flatnonzero(kept & (exactly | ~np.isnan(values) if exactly.any() else placed))
    for name, column in columns.items():
        if (lacking := np.isnan(column) & ~np.isnan(values) & kept).any():
            row, count = int(np.argmax(lacking)), np.count_nonzero(lacking)
            message = f"{name_cell(sheet, row, name)} is empty, so its `{one.name}` is skipped ({count:,} in all)"
            warn("W1255", message, sheet.span(row, name), f"fill it in, or empty `{one.name}` too")
            values = np.where(lacking, np.nan, values)
    places = {dim: positions[dim][own] for dim in one.dims}
    return Rows(own, places, values[own], {name: column[own] for name, column in columns.items()})


def _check(sheet: Sheet, one: ObservationModel, values: Floats, columns: Mapping[str, Floats]) -> None:
    """Raises an error at the first observed value that its distribution cannot give, such as a negative count."""

    def refuse(rows: Flags, column: str, cause: str, hint: str) -> None:
        if rows.any():
            raise row_error("E1256", sheet, rows, column, cause, hint)

    counts = {one.name: values} if distributions.FAMILIES[one.family].discrete else {}
    for name, count in (counts | ({one.total: columns[one.total]} if one.total else {})).items():
        refuse(count < 0, name, "is a negative count", "leave the cell empty if the value is missing")
        hint = f"`{one.family}` is for counts; for a measurement use `normal`, `lognormal` or `gamma`"
        refuse(np.abs(count - np.round(count)) > 0, name, "is not a whole number", hint)
    if one.total:
        refuse(values > columns[one.total], one.name, f"is more than its `{one.total}`", "are the columns swapped?")
    if distributions.FAMILIES[one.family].positive:
        refuse(values <= 0, one.name, "is not positive", f"`{one.family}` gives only positive values")
    if one.family == "beta":
        refuse((values <= 0) | (values >= 1), one.name, "is not between 0 and 1", "`beta` gives only such values")
