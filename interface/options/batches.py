"""From `params`, `set`, `sweep` and `samples` to the values of each case, and the samples that a batch runs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from schisto import runtime
from schisto.compiler import CellKey
from schisto.dsl import Floats, Model, error

from .keywords import Wrt, whole
from .ranges import ADD_A_RANGE, prior_of, read_bounds, read_wrt, uncertain
from .targets import InputCells

Given = Sequence[tuple[InputCells, Floats]]  # each in its own unit


class Sampling:
    """Applies `params`, `set`, `sweep` and `samples` to cases, in that order. `wrt` chooses what `samples` draws.

    A single value goes into `cases`. An input with several is listed in `varied`, and its values are in `samples`.
    The inputs that a saved state sets are named in `saved`, and like those of `set` are not drawn.
    """

    def __init__(
        self,
        cases: Sequence[runtime.Case],
        options: Mapping[str, Any],
        wrt: Wrt | None,
        seed: int,
        saved: Collection[str] = (),
    ) -> None:
        self.cases, self.varied, self.factors = tuple(cases), list[InputCells](), list[runtime.ParameterSets]()
        models, labels = [case.model for case in cases], dict[str, list[str]]()
        filed: Given = []
        if (params := options.get("params")) is not None:
            from .parameter_files import read_params

            filed, labels = read_params(models, params)
        assigned = (options.get("set") or {}).items()
        given = [(one := InputCells.named(models, name), one.read(value)) for name, value in assigned]
        paired = self._assign([*filed, *given])
        self.labels = labels if paired else {}
        for name, grid in (options.get("sweep") or {}).items():
            self._vary({(one := InputCells.named(models, name)): _grid(one, grid)}, {})
        if options.get("samples") is not None:
            fixed = [*self.varied, *(one for one, _ in (*filed, *given))]
            fixed += [InputCells.named(models, name) for name in saved if any(name in m.parameters for m in models)]
            drawn = self._draw(whole("samples", options["samples"]), wrt, fixed, seed)
            for one, numbers in given:  # a cell that is set stays so, though the rest of its parameter is drawn
                if one not in paired and any(other.cells != one.cells and covers(other, one) for other in drawn):
                    self.factors.append(runtime.ListedSets({one.cells: one.in_model_unit(numbers)[0][None]}))
        cells = [one.cells for one in self.varied]
        if len(set(cells)) < len(cells):
            twice = next(one for one in self.varied if cells.count(one.cells) > 1)
            hint = "sweep it, draw it or list it: one of them"
            raise error("E0922", f"`{twice.text}` is varied in two ways", hint=hint)

    @property
    def samples(self) -> runtime.Samples:
        """The parameter sets: every combination of the listed, swept and drawn values."""
        return runtime.Samples(tuple(self.factors))

    def _assign(self, given: Given) -> Mapping[InputCells, Floats]:
        """Put single values into the cases, and give the inputs that have a row for each sample."""
        paired: dict[InputCells, Floats] = {}
        for one, numbers in given:
            values, sampled = one.in_model_unit(numbers)
            paired = {other: rows for other, rows in paired.items() if not covers(one, other)}
            if sampled:
                paired[one] = values
                continue
            self.cases = tuple(
                case.with_values({one.cells: _converted_for(case.model, one, values)}) if case.has(one.cells) else case
                for case in self.cases
            )
            # Lanes replace whole inputs, so a cell that is set afterwards must go with them.
            if rows := next((len(rows) for other, rows in paired.items() if other.cells[0] == one.cells[0]), 0):
                paired[one] = np.broadcast_to(values, (rows, *values.shape))
        if len({len(rows) for rows in paired.values()}) > 1:
            counts = ", ".join(f"`{one.text}` {len(rows)}" for one, rows in paired.items())
            hint = "arrays are paired, one entry a sample; for a grid use `sweep`"
            raise error("E0922", f"the numbers of samples differ: {counts}", hint=hint)
        if paired:
            last = dict(given)
            self._vary(paired, {one.cells: last[one] for one, rows in paired.items() if last[one].shape == rows.shape})
        return paired

    def _vary(self, together: Mapping[InputCells, Floats], given: Mapping[CellKey, Floats]) -> None:
        self.varied += together
        self.factors.append(runtime.ListedSets({one.cells: rows for one, rows in together.items()}, given))

    def _draw(self, count: int, wrt: Wrt | None, fixed: Sequence[InputCells], seed: int) -> list[InputCells]:
        """Add `count` sets drawn from the priors of `wrt`, or else of all uncertain inputs not `fixed`; list those."""
        if wrt:
            drawn = read_wrt(self.cases, wrt)
        else:
            drawn = [one for one in uncertain(self.cases) if not any(covers(other, one.input) for other in fixed)]
        if not drawn:
            raise error("E0925", "no parameter has a range or a prior to draw samples from", hint=ADD_A_RANGE)
        self.varied += (inputs := [one.input for one in drawn])
        priors = {one.input.cells: prior_of(self.cases, one) for one in drawn}
        self.factors.append(runtime.DrawnSets(priors, count, seed))
        return inputs


def covers(one: InputCells, other: InputCells) -> bool:
    """Tell whether all the cells of `other` are among those of `one`."""
    (name, index), (other_name, other_index) = one.cells, other.cells
    return name == other_name and all(at in (-1, theirs) for at, theirs in zip(index, other_index, strict=True))


def _converted_for(model: Model, one: InputCells, values: Floats) -> Floats:
    """Convert a value for another scenario, where the parameter may have another unit, or labels other codes."""
    if model is one.model:
        return values
    there = InputCells.named([model], one.text)
    return there.in_model_unit(there.read(one.in_own_unit(values)))[0]


def _grid(one: InputCells, grid: tuple[float | str, float | str, int] | str) -> Floats:
    """Read a sweep, `LO..HI:N` or a tuple, as evenly spaced values in the model's unit."""
    if isinstance(grid, str):
        bounds, _, count = grid.rpartition(":")
        ends = read_bounds(one, bounds or grid, ordered=False)
        points = int(count) if count.strip().isdecimal() else count
    else:
        ends, points = read_bounds(one, (grid[0], grid[1]), ordered=False), grid[-1]
    return np.linspace(*ends, whole(f"the number of values of `{one.text}`", points, 1, 10**8)) * one.scale
