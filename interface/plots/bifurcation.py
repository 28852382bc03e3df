"""The bifurcation diagram."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import INK, add_legend, colour, new_figure, plain

if TYPE_CHECKING:
    from schisto.runtime import BranchPoint

_LINES: dict[bool, dict[str, Any]] = {
    True: {"color": colour(0), "linewidth": 2},
    False: {"color": colour(1), "linewidth": 1.5, "linestyle": (0, (4, 2))},
}
_MARKERS = {"threshold": "o", "fold": "s", "hopf": "^", "flip": "D", "end": "X"}
_DOT: dict[str, Any] = {"ls": "none", "markerfacecolor": "white", "markeredgecolor": INK, "markersize": 6, "zorder": 3}


def draw_branches(
    branches: Sequence[Sequence[BranchPoint]], names: Sequence[str], label: str, scale: float, limits: Sequence[float]
) -> Figure:
    """Draw branches of equilibria against the parameter in its own unit, with a panel for each of `names`."""
    columns = 1 if len(names) < 2 else 2 if len(names) < 5 else 3
    figure, panels = new_figure(max(1, -(-len(names) // columns)), columns)
    events = {(point.event, point.value): point for points in branches for point in points if point.event}
    for axes, name in zip(panels, names, strict=False):
        for points in branches:
            for stable, group in groupby(pairwise(points), lambda pair: any(p.stability.stable for p in pair)):
                pairs = list(group)
                stretch = [pairs[0][0], *(pair[1] for pair in pairs)]
                axes.plot([p.value / scale for p in stretch], [p.values[name] for p in stretch], **_LINES[stable])
        for point in events.values():
            place = point.value / scale, point.values[name]
            axes.plot(*place, marker=_MARKERS[point.event], **_DOT)
            text = "\n".join(filter(None, [f"{place[0]:.4g}", point.direction]))
            axes.annotate(text, place, (-5, 7), textcoords="offset points", ha="right", size=8, color=INK)
        if limits[0] > 0 and limits[1] >= 100 * limits[0]:
            axes.set_xscale("log")
        axes.set(xlim=tuple(limits), xlabel=plain(label, 50), ylabel=plain(name, 30))
    for axes in panels[max(1, len(names)) :]:
        axes.set_visible(False)
    kinds = list(dict.fromkeys(kind for kind, _ in events))
    handles = [Line2D([], [], **style) for style in _LINES.values()]
    handles += [Line2D([], [], marker=_MARKERS[kind], **_DOT) for kind in kinds]
    add_legend(figure, handles, ["stable", "not stable", *kinds])
    return figure
