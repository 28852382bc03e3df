"""The units that a table of data states. Times are converted; what an observation means, only its writer knows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from schisto.dsl import Floats, Model, Sheet, warn


def times_in_model_unit(model: Model, sheet: Sheet) -> Floats:
    times, units = sheet.numbers("time"), np.array(sheet.units("time", shared=False), object)
    for unit, measure in sheet.measures("time", shared=False).items():
        if measure and measure.power == 1:
            times[units == unit] *= float(measure.scale(model.time.lengths))
        else:
            _warn(sheet, "time", unit, f"they count as {model.time.unit}s; to convert them, name one unit of time")
    return times


def warn_of_units(model: Model, sheet: Sheet, columns: Iterable[str]) -> None:
    for column in columns:
        for unit, measure in sheet.measures(column).items():
            if measure is None or measure.scale(model.time.lengths) != 1:
                _warn(sheet, column, unit, "see that `observe` gives them in that unit, and then drop it from the file")


def _warn(sheet: Sheet, column: str, unit: str, hint: str) -> None:
    message = f"`{sheet.file}` gives `{column}` the unit `{unit}`, but its numbers are taken as they stand"
    warn("W0811", message, sheet.span(-1, column), hint)
