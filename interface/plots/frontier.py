"""The results of `compare`: cost against effect, with the efficient frontier."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from schisto.dsl import Floats

from .labels import group_thousands, label_points
from .style import INK, MUTED, add_legend, colour, new_figure, plain

_KINDS: dict[str, dict[str, Any]] = {
    "": {"label": "efficient", "color": colour(0), "marker": "o"},
    "extended": {"label": "dominated by a mix of two", "color": colour(1), "marker": "D", "markersize": 5},
    "simple": {"label": "dominated", "color": MUTED, "marker": "o", "markerfacecolor": "white"},
}
_MOST_LABELS = 40


def plot_frontier(results: xarray.Dataset) -> Figure:
    """Draw each scenario's cost against what it averts, with the efficient frontier.

    Programmes that all avert nearly everything would lie on one another, so a second panel shows what they leave.
    """
    results = results.isel(scenario=np.isfinite(results["value"].values))
    value, baseline = results["value"].values, float(results["value"][0])
    of = plain(f"{results.attrs['of']} at {results.attrs['time_unit']} {float(results['time']):g}", 60, 1)
    if not results["cost_high"].any():
        return _bars(results, of)
    close = (value > 0) & (value < baseline / 10)
    close &= close.sum() > 2
    figure, panels = new_figure(1, 1 + int(close.any()), panel=(5.4, 4.6) if close.any() else (6.8, 4.6))
    strokes = [_draw(panels[0], results, baseline, -1)]
    panels[0].set(xlabel=f"averted: {of}", ylabel="cost")
    group_thousands(panels[0].xaxis)
    if close.any():
        panels[1].set(xscale="log", xlabel=f"remaining: {of}")
        panels[1].set_title("Those that avert over 90%", size=10, color=INK)
        strokes.append(_draw(panels[1], results.isel(scenario=close), 0, 1))
        panels[1].invert_xaxis()
    kinds = [kind for name, kind in _KINDS.items() if name in results["dominance"].values]
    handles = [Line2D([], [], linestyle="none", **kind) for kind in kinds]
    if (results["cost_high"] > results["cost_low"]).any():
        handles.append(Line2D([], [], color=MUTED, alpha=0.4, label="low to high prices"))
    add_legend(figure, handles, [handle.get_label() for handle in handles])

    figure.draw_without_rendering()
    efficient, cost = results["efficient"].values, results["cost"].values
    named = efficient | (len(value) <= _MOST_LABELS)
    views = (baseline - value, ~close), (value, close)
    for axes, lines, (x, here) in zip(panels, strokes, views, strict=False):
        points, chosen = np.column_stack([x, cost]), here & named
        texts = [plain(name, 32, 1) for name in results["scenario"].values[chosen]]
        colours = [INK if one else MUTED for one in efficient[chosen]]
        label_points(axes, points[chosen], texts, colours, points if axes is panels[0] else points[close], lines)
    return figure


def _draw(axes: Axes, results: xarray.Dataset, origin: float, sign: int) -> Floats:
    """Draw the scenarios at x = origin + sign * value, and give points along the frontier."""
    x, cost = origin + sign * results["value"].values, results["cost"].values
    axes.vlines(x, results["cost_low"], results["cost_high"], color=MUTED, alpha=0.25, linewidth=1)
    if "averted_low" in results:
        ends = ("averted_low", "averted_high") if sign < 0 else ("value_low", "value_high")
        axes.hlines(cost, results[ends[0]], results[ends[1]], color=MUTED, alpha=0.5, linewidth=1)
    corners = np.column_stack([x, cost])[results["efficient"].values]
    corners = corners[np.argsort(corners[:, 1])]
    # Mixes of two programmes lie on a straight line, which a log scale bends.
    line = np.concatenate([np.linspace(corners[:-1], corners[1:], 200, axis=1).reshape(-1, 2), corners[-1:]])
    axes.plot(*line.T, color=colour(0), linewidth=1.4)
    for name, kind in _KINDS.items():
        chosen = results["dominance"].values == name
        axes.plot(x[chosen], cost[chosen], linestyle="none", zorder=3 + (not name), **kind)
    axes.margins(0.16, 0.14)
    group_thousands(axes.yaxis)
    return line


def _bars(results: xarray.Dataset, of: str) -> Figure:
    """Draw what each scenario averts as a bar, for a model without costs."""
    results = results.isel(scenario=slice(1, None)).sortby("averted")
    rows = np.arange(results.sizes["scenario"])
    figure, (axes,) = new_figure(panel=(6.4, 1.2 + 0.28 * len(rows)))
    axes.barh(rows, results["averted"], 0.65, color=colour(0))
    if "averted_low" in results:
        axes.hlines(rows, results["averted_low"], results["averted_high"], color=INK, linewidth=1.2)
    axes.set_yticks(rows, [plain(name, 40, 1) for name in results["scenario"].values])
    axes.set_xlabel(f"averted: {of}")
    axes.grid(False, axis="y")
    group_thousands(axes.xaxis)
    return figure
