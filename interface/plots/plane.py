"""The diagram of two parameters: curves of bifurcations, and the regions between them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from schisto.dsl import Floats

from .labels import label_points
from .style import INK, MUTED, add_legend, colour, new_figure, plain

if TYPE_CHECKING:
    from schisto.runtime import ParameterRange, PlaneDiagram

_LINES: dict[str, dict[str, Any]] = {
    "threshold": {"color": MUTED},
    "forward threshold": {"color": INK},
    "backward threshold": {"color": INK, "linestyle": (0, (4, 2))},
    "fold": {"color": colour(1)},
    "hopf": {"color": colour(6), "linestyle": (0, (5, 1.2, 1, 1.2))},
    "flip": {"color": colour(7), "linestyle": (0, (1, 1.2))},
}
_SWITCH: dict[str, Any] = {"ls": "none", "marker": "o", "mfc": "white", "mec": INK, "markersize": 7, "zorder": 3}
_USUAL = ["no infection", "endemic", "oscillates", "", "both"]  # these keep their colours from one plot to the next


def draw_plane(diagram: PlaneDiagram, ranges: Sequence[ParameterRange], labels: Sequence[str]) -> Figure:
    """Draw a plane of two parameters, whose `ranges` are in their own units."""

    def placed(positions: Sequence[Floats] | Floats) -> Floats:
        values = [[one.value(at) for one, at in zip(ranges, point, strict=True)] for point in positions]
        return np.reshape(values, (-1, 2))

    figure, (axes,) = new_figure(panel=(6.4, 4.8))
    for name, one, label in zip("xy", ranges, labels, strict=True):
        axes.set(**{f"{name}scale": "log"} if one.logarithmic else {})
        axes.set(**{f"{name}lim": (one.low, one.high), f"{name}label": plain(label, 50)})
    axes.grid(False)
    _shade(axes, diagram)
    handles: dict[str, Line2D] = {}
    for kind, positions, directions in diagram.curves:
        points = placed(positions)
        ways = [here or there for here, there in pairwise(directions)]
        for way, group in groupby(range(len(ways)), ways.__getitem__):
            name, steps = f"{way} {kind}" if way else kind, list(group)
            (handles[name],) = axes.plot(*points[steps[0] : steps[-1] + 2].T, linewidth=1.8, **_LINES[name])
    if diagram.switches:
        (handles["change of direction"],) = axes.plot(*placed(diagram.switches).T, **_SWITCH)
    if handles:
        add_legend(figure, list(handles.values()), list(handles))

    figure.draw_without_rendering()
    narrow, written = [], []
    for part in diagram.regions.parts:
        x, y = part.at
        text = axes.text(x, y, plain(part.label, 22), transform=axes.transAxes, ha="center", va="center", color=INK)
        box = text.get_window_extent().padded(2).transformed(axes.transAxes.inverted()).get_points()
        (left, low), (right, high) = (box * len(diagram.regions.depth)).astype(int)
        if 0 <= box.min() <= box.max() <= 1 and diagram.regions.depth[left:right, low:high].all():
            written += list(np.linspace(box[0], box[1], 12))
        else:
            text.remove()
            narrow.append(part)
    if narrow:
        strokes = [at for curve in diagram.curves for a, b in pairwise(curve.positions) for at in np.linspace(a, b, 4)]
        texts, taken = [plain(part.label, 22) for part in narrow], placed([*written, *diagram.switches])
        label_points(axes, placed([part.at for part in narrow]), texts, [INK] * len(texts), taken, placed(strokes))
    return figure


def _shade(axes: Axes, diagram: PlaneDiagram) -> None:
    """Tint each region, alike wherever the same is stable."""
    labels, order = diagram.regions.labels, list(_USUAL)
    spare = [number for number, name in enumerate(_USUAL) if name not in labels]
    for label in (label for label in labels if label not in _USUAL):
        order[(at := spare.pop(0) if spare else len(order)) : at + 1] = [label]
    tints = np.array([0.8 + 0.2 * np.array(to_rgb(colour(order.index(label)))) for label in labels])
    picture = tints[diagram.regions.pixels.T]
    axes.imshow(picture, origin="lower", extent=(0, 1, 0, 1), transform=axes.transAxes, aspect="auto")
