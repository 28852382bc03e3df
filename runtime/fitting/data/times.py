"""The `time` column of the data, as values of `t` and as the targets of a stepper."""

from __future__ import annotations

from calendar import isleap, monthrange
from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np

from schisto.dsl import Floats, Model, Sheet, limits, warn
from schisto.dsl import model as checked

from ...timing import is_off_grid, step_of
from .rows import name_cell, row_error, warn_of_unit

_ROUNDING = 1e-6  # of a step
_CALENDAR_YEARS = (1000, 3000)
_NUMBERED_DATES = {"a spreadsheet's count of days": (18_264, 73_050), "`yyyymmdd`": (1900_01_01, 2099_12_31)}


def read_times(model: Model, sheet: Sheet) -> Floats:
    """Reads the `time` column, of numbers or dates, as values of `t`, with NaN for an empty cell."""
    times = _from_dates(model.time, sheet) if sheet.is_dates("time") else _from_numbers(model.time, sheet)
    start, step = float(model.time.start), step_of(model.time)
    _refuse_numbered_dates(model.time, sheet, times)
    if (early := times < start - _ROUNDING * (step or 1e-6)).any():
        hint = f"times are values of `t`, in {model.time.unit}s; set `from` in the `time` block to start sooner"
        raise row_error("E1257", sheet, early, "time", f"comes before the start, at {start:g}", hint)
    if step and (late := (times - start) / step > limits.MAX_STEPS).any():
        hint = f"the limit is {limits.MAX_STEPS:,} steps; times are values of `t`, in {model.time.unit}s"
        raise row_error("E1257", sheet, late, "time", "is too far from the start", hint)
    return np.maximum(times, start)


def targets_of(model: Model, sheet: Sheet, times: Floats) -> Floats:
    """Converts times to a stepper's targets: numbers of steps, or under `ode` the times themselves."""
    if (step := step_of(model.time)) is None:
        return times
    steps = np.ceil((times - float(model.time.start)) / step - _ROUNDING) + 0.0
    if (between := is_off_grid(model.time, times, _ROUNDING)).any():
        row, count = int(np.argmax(between)), np.count_nonzero(between)
        read = f"so it reads the next step, at {time_at(model, steps[row]):.10g} ({count:,} such rows)"
        message = f"the time in {name_cell(sheet, row, 'time')} falls between steps, {read}"
        warn("W1258", message, sheet.span(row, "time"), "give times on the grid, or use a shorter `--step`")
    return steps


def time_at(model: Model, targets: Floats) -> Floats:
    """Converts a stepper's targets, which are numbers of steps unless under `ode`, to values of `t`."""
    step, start = model.time.step, float(model.time.start)
    return start + targets * step.numerator / step.denominator if step and step_of(model.time) else targets


def _refuse_numbered_dates(time: checked.Time, sheet: Sheet, times: Floats) -> None:
    """Refuses dates that have lost their format and become numbers.

    Read as a time, it would be far outside the model's run.
    """
    given = ~np.isnan(times)
    if not given.any() or sheet.is_dates("time"):
        return
    first, last = times[given].min(), times[given].max()
    outside = last < time.start or first > (time.until or 2 * time.start)
    for form, (least, most) in _NUMBERED_DATES.items():
        if outside and least <= first <= last <= most:
            hint = "write dates as `2020-01-15`; if these are values of `t`, set `from` and `until` to cover them"
            raise row_error("E1257", sheet, given, "time", f"is outside the run, and looks like a date as {form}", hint)


def _from_numbers(time: checked.Time, sheet: Sheet) -> Floats:
    """Reads times that are numbers, converting those that the file gives a unit."""
    times, units = sheet.numbers("time"), np.array(sheet.units("time", shared=False), object)
    for unit, measure in sheet.measures("time", shared=False).items():
        if measure and measure.power == 1:
            times[units == unit] *= float(measure.scale(time.lengths))
        else:
            warn_of_unit(sheet, "time", unit, f"they count as {time.unit}s; to convert them, name one unit of time")
    return times


def _from_dates(time: checked.Time, sheet: Sheet) -> Floats:
    """Converts dates to values of `t`. The model's years and months are all equally long, and the calendar's are not.

    A date counts as a share of its year or, where the unit is shorter than a month, in days since the start.
    Another count is taken only if it puts every row on the grid, as shares of months do for monthly steps.
    """
    days, year = [_moment(day) for day in sheet.dates("time")], float(time.lengths["year"])
    first = float(time.start) / year
    if not _CALENDAR_YEARS[0] <= first <= _CALENDAR_YEARS[1]:
        earliest = min(day.year for day in days if day)
        written = f"from {earliest}" + ("" if time.unit == "year" else " years")
        hint = f"write `{written}` in the `time` block, or give the times as numbers of {time.unit}s"
        dated = np.arange(sheet.length) == next(row for row, day in enumerate(days) if day)
        raise row_error(
            "E1259", sheet, dated, "time", "is a date, but the model does not start in a calendar year", hint
        )
    origin = datetime(int(first), 1, 1) + timedelta(first % 1 * (365 + isleap(int(first))))

    def by_year(day: datetime) -> float:
        return year * (day.year + (day - datetime(day.year, 1, 1)) / timedelta(365 + isleap(day.year)))

    def by_month(day: datetime) -> float:
        share = (day - datetime(day.year, day.month, 1)) / timedelta(monthrange(day.year, day.month)[1])
        return year * (day.year + (day.month - 1 + share) / 12)

    def by_day(day: datetime) -> float:
        return float(time.start) + (day - origin) / timedelta(1) * float(time.lengths["day"])

    def counted(count: Callable[[datetime], float]) -> Floats:
        return np.array([count(day) if day else np.nan for day in days])

    ways = (by_day, by_year, by_month) if time.lengths["month"] > 1 else (by_year, by_month, by_day)
    on_grid = (times for times in map(counted, ways) if not is_off_grid(time, times, _ROUNDING).any())
    return next(on_grid, counted(ways[0]))


def _moment(day: date | None) -> datetime | None:
    return day if day is None or isinstance(day, datetime) else datetime(day.year, day.month, day.day)
