"""The result of `steady` with `--vary` twice: the curves of bifurcations in a plane, and the regions between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from schisto import runtime
from schisto.dsl import Floats, error

from ..options.keywords import Wrt
from ..options.study import Study
from ..output import Table, number_text
from .axes import read_axes
from .display import Block, Relation, Result

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_PLURALS = {"threshold": "thresholds", "fold": "folds", "hopf": "Hopf points", "flip": "flips"}
_MEANINGS = {
    "both": "both the state without infection and an endemic one are stable",
    "oscillates": "no equilibrium is stable, and a disturbance swings ever wider",
}


@dataclass(frozen=True)
class Region:
    """A part of the plane. `stable` says in a few words what is stable there, and `at` is a point well within it."""

    stable: str
    at: Mapping[str, float]


class Plane(Result):
    """The bifurcations as two `parameters` vary: their `curves`, and the `regions` between them.

    `switches` are the points at which a threshold changes its direction. Values are in the parameters' own units.
    """

    def __init__(self, study: Study, case: runtime.Case, vary: Wrt) -> None:
        self._axes = first, second = read_axes(case, vary)
        self._diagram = diagram = runtime.follow_curves(case, first.range, second.range)
        self.parameters, self._provenance = (first.name, second.name), study.provenance(vary=vary)
        self.switches = [self._named(at) for at in diagram.switches]
        self.regions = [Region(part.label, self._named(part.at)) for part in diagram.regions.parts]
        self._notes = ["Curves were looked for on three lines each way; a small loop between them could be missed."]
        if populations := " and ".join(diagram.in_proportions):
            self._notes.insert(0, f"These are the equilibria of the proportions of {populations}.")
        if runtime.moving_cells(case, [first.range.cells, second.range.cells]):
            self._notes.insert(0, "The unknowns are solved again at each point; `--hold` keeps the file's values.")

    def _named(self, positions: Floats) -> dict[str, float]:
        return {axis.name: axis.value(at) for axis, at in zip(self._axes, positions, strict=True)}

    def _refuse_clash(self, *own: str) -> None:
        if clash := next((name for name in self.parameters if name in own), None):
            raise error("E0930", f"results have a column `{clash}` of their own", hint="rename the parameter")

    @property
    def curves(self) -> list[xarray.Dataset]:
        """Gives each curve as a Dataset along `point`, with the parameters and `direction`, and its `kind`."""
        import xarray

        self._refuse_clash("point", "kind", "direction")
        datasets = []
        for kind, positions, directions in self._diagram.curves:
            values = {name: ("point", [self._named(at)[name] for at in positions]) for name in self.parameters}
            coords = {"kind": kind, "direction": ("point", [way or "" for way in directions])}
            datasets.append(xarray.Dataset(values, coords, self._provenance | {"kind": kind}))
        return datasets

    def plot(self) -> Figure:
        """Draws the curves, and labels each region with what is stable there."""
        from ..plots.plane import draw_plane

        ranges = [one.range._replace(low=one.ends[0], high=one.ends[1]) for one in self._axes]
        return draw_plane(self._diagram, ranges, [one.label for one in self._axes])

    def _point(self, positions: Floats) -> str:
        return f"({', '.join(map(number_text, self._named(positions).values()))})"

    def _blocks(self) -> Iterator[Block]:
        curves = self._diagram.curves
        count = {0: "No curve", 1: "One curve"}.get(len(curves), f"{len(curves)} curves")
        ranges = (
            f"{one.name} from {' to '.join(map(number_text, one.ends))} {one.unit}".rstrip() for one in self._axes
        )
        yield f"{count} of bifurcations for {', and '.join(ranges)}. A point is ({', '.join(self.parameters)})."
        for number, (kind, positions, directions) in enumerate(curves, 1):
            first, last = self._point(positions[0]), self._point(positions[-1])
            is_loop = len(positions) > 1 and np.array_equal(positions[0], positions[-1])
            course = f"a loop through {first}" if is_loop else f"from {first} to {last}"
            ways = ", then ".join(way for way, _ in groupby(filter(None, directions)))
            yield f"Curve {number}, of {_PLURALS[kind]}: {'; '.join(filter(None, [course, ways]))}."
        for switch in self.switches:
            yield "A threshold changes its direction at:"
            yield [Relation(one.name, None, switch[one.name], one.unit) for one in self._axes]
        for number, part in enumerate(self._diagram.regions.parts, 1):
            yield f"Region {number}, around {self._point(part.at)}: {_MEANINGS.get(part.label, part.label)}."
        yield " ".join(self._notes)

    @property
    def _table(self) -> Table:
        self._refuse_clash("curve", "kind")
        rows = [
            (number, curve.kind, *self._named(at).values())
            for number, curve in enumerate(self._diagram.curves, 1)
            for at in curve.positions
        ]
        switches = [f"A threshold changes its direction at {self._point(at)}." for at in self._diagram.switches]
        return Table.from_rows(("curve", "kind", *self.parameters), rows, [*switches, *self._notes], self._provenance)
