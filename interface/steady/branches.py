"""The result of `steady --vary`: the branches of equilibria along one parameter, and their bifurcations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby
from typing import TYPE_CHECKING

import sympy

from schisto import compiler, runtime
from schisto.dsl import error

from ..options.keywords import Wrt
from ..options.study import Study
from ..output import Table, number_text
from .axes import read_axes
from .direction import as_inequality, condition_at, condition_blocks
from .display import Block, Relation, Result
from .equilibria import resting_outputs

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MEANINGS = {
    "threshold": "A threshold, where two branches cross",
    "fold": "A fold, where two equilibria meet and vanish",
    "hopf": "A Hopf point, where oscillations begin or end",
    "flip": "A flip, where the state begins or ceases to alternate",
    "end": "The last point that could be reached on a branch",
}
_DIRECTIONS = {
    "forward": "It is forward: the new branch lies on the side where the state that it leaves can be invaded.",
    "backward": "It is backward: the new branch lies on the side where the state that it leaves resists invasion.",
}
_MOST_SHOWN = 6


@dataclass(frozen=True)
class Bifurcation:
    """A point at which a branch of equilibria turns, ends or changes its stability.

    `kind` is `threshold`, `fold`, `hopf` or `flip`; or `end`, where a branch could be followed no further.
    A threshold's `direction` is `forward` or `backward`. It is None for other kinds, and where no one branch leaves.
    """

    kind: str
    at: float  # in the parameter's own unit
    values: Mapping[str, float]
    direction: str | None = None
    _derive: Callable[[], compiler.steady.Direction | None] = field(default=lambda: None, repr=False, compare=False)

    @cached_property
    def _condition(self) -> compiler.steady.Direction | None:
        return self._derive()

    @property
    def condition(self) -> sympy.Basic | None:
        """The inequality among the parameters under which a threshold is backward, or None if none was derived."""
        return as_inequality(self._condition)


class Branches(Result):
    """The equilibria along `parameter`. Each of `branches` is a Dataset along `point`; `bifurcations` are in order."""

    def __init__(self, study: Study, case: runtime.Case, vary: Wrt, outputs: str | Sequence[str] | None) -> None:
        model, (one,) = case.model, read_axes(case, vary)
        names = resting_outputs(model, outputs)
        self.parameter, self.unit, self.range = one.name, one.unit, one.ends
        diagram = runtime.follow_branches(case, one.range, [name for name in names if name not in model.variables])
        self._axis = one
        self._points = diagram.branches
        self._scale, self._provenance, self._chosen = one.scale, study.provenance(vary=vary), bool(outputs)
        cells = list(self._points[0][0].values) if self._points else []
        shown = (
            names
            if outputs or set(names) - set(model.variables)
            else [n for n in names if n in model.infected] or names
        )
        self._cells, self._shown = cells, [cell for name in shown for cell in cells if cell.partition("[")[0] == name]
        self._notes = [
            "Branches were looked for at five values and beside each threshold; one between them would be missed."
        ]
        if populations := " and ".join(diagram.in_proportions):
            self._notes.insert(0, f"These are proportions of {populations}, scaled to the size at the start.")
        if runtime.moving_cells(case, [one.range.cells]):
            self._notes.insert(
                0, "The unknowns are solved again at each value; `--hold` keeps them at the file's values."
            )
        found: dict[tuple[str, float], Bifurcation] = {}
        for point in (point for points in self._points for point in points if point.event):
            at = point.value / one.scale
            derive = partial(condition_at, case, one, point, self._points)
            found.setdefault((point.event, at), Bifurcation(point.event, at, point.values, point.direction, derive))
        self.bifurcations = sorted(found.values(), key=lambda point: point.at)

    @property
    def branches(self) -> list[xarray.Dataset]:
        """Gives each branch as a Dataset along `point`, with the parameter, `stable`, `event` and the like."""
        import xarray

        def dataset(points: Sequence[runtime.BranchPoint]) -> xarray.Dataset:
            columns = {
                self.parameter: [point.value / self._scale for point in points],
                "stable": [point.stability.stable for point in points],
                "eigenvalue": [point.stability.leading for point in points],
                "event": [point.event for point in points],
            }
            if "direction" not in (self.parameter, *self._cells):
                columns["direction"] = [point.direction or "" for point in points]
            values = {cell: ("point", [p.values[cell] for p in points]) for cell in self._cells if cell not in columns}
            return xarray.Dataset(values, {name: ("point", each) for name, each in columns.items()}, self._provenance)

        return list(map(dataset, self._points))

    def plot(self) -> Figure:
        """Draws the bifurcation diagram."""
        from ..plots.bifurcation import draw_branches

        return draw_branches(self._points, self._shown[:_MOST_SHOWN], self._axis.label, self._scale, self.range)

    def _blocks(self) -> Iterator[Block]:
        low, high = map(number_text, self.range)
        count = {0: "No branch", 1: "One branch"}.get(len(self._points), f"{len(self._points)} branches")
        yield f"{count} of equilibria for {self.parameter} from {low} to {high} {self.unit}".rstrip() + "."
        for position, points in enumerate(self._points, 1):
            infected = ", with infection" if any(point.infected for point in points) else ""
            yield f"Branch {position}{infected}: {'; '.join(self._stretches(points))}."
        for point in self.bifurcations:
            yield f"{_MEANINGS[point.kind]}:"
            values = (
                Relation(cell, None, point.values[cell]) for cell in self._shown[:_MOST_SHOWN] if cell != self.parameter
            )
            yield [Relation(self.parameter, None, point.at, self.unit), *values]
            yield _DIRECTIONS.get(point.direction or "", "")
            yield from condition_blocks(point._condition) if point._condition else ()
        yield " ".join(self._notes)

    def _stretches(self, points: Sequence[runtime.BranchPoint]) -> Iterator[str]:
        plain = [n for n, point in enumerate(points) if point.event in ("", "end")]
        for stable, group in groupby(plain, lambda n: points[n].stability.stable):
            numbers = list(group)
            ends = max(numbers[0] - 1, 0), min(numbers[-1] + 1, len(points) - 1)
            first, last = (number_text(value / self._scale) for value in sorted(points[n].value for n in ends))
            yield f"{'stable' if stable else 'not stable'} from {first} to {last}"

    @property
    def _table(self) -> Table:
        names = "equilibrium", self.parameter, "stable", "eigen_real", "eigen_imag", "name", "value", "event"
        if len(set(names)) < len(names):
            raise error("E0930", f"results have a column `{self.parameter}` of their own", hint="rename the parameter")
        rows = [
            (n, at, p.stability.stable, z.real, z.imag, cell, p.values[cell], p.event or None, p.direction)
            for n, points in enumerate(self._points, 1)
            for p in points
            for at, z in [(p.value / self._scale, p.stability.leading)]
            for cell in (self._shown if self._chosen else self._cells)
        ]
        last = "direction_" if self.parameter == "direction" else "direction"
        return Table.from_rows((*names, last), rows, self._notes, self._provenance)
