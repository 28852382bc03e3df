"""R0 against one swept parameter, or its contours in the plane of two."""

from __future__ import annotations

import numpy as np
import xarray
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from schisto.dsl import Floats, error

from .style import INK, MUTED, add_legend, colour, grid_shape, line_style, new_figure, plain

_R0 = "$R_0$"
_MOST_BANDS = 10  # on each side of 1


def plot_r0(results: xarray.Dataset) -> Figure:
    """Draw a sweep of R0: a curve for each scenario, or with two parameters a panel of contours for each."""
    swept = _swept(results)
    ticks, places = (
        zip(*(np.unique(one, return_inverse=True) for one in swept.values()), strict=True) if swept else ((), ())
    )
    shape = tuple(map(len, ticks))
    is_grid = len(swept) in (1, 2) and len(set(zip(*places, strict=True))) == np.prod(shape) == results.sizes["sample"]
    if not is_grid or results.attrs.keys() & {"critical", "type", "equilibrium"}:
        hint = "ask for R0 itself, over one parameter or two, each with several values, and vary nothing else"
        raise error("E1552", "this batch of R0 has no plot", hint=hint)
    scenarios = [str(name) for name in np.atleast_1d(results["scenario"].values)]
    values = np.empty((len(scenarios), *shape))
    values[:, *places] = results["value"].transpose(..., "sample").values
    if len(swept) == 1:
        return _curves(ticks[0], values, next(iter(swept)), scenarios)
    return _contours(ticks, values, list(swept), scenarios)


def _swept(results: xarray.Dataset) -> dict[str, Floats]:
    """Gives the values of what differs between the samples, by its label. A whole array goes by its first cell."""
    swept: dict[str, Floats] = {}
    for name, coord in results.coords.items():
        if "sample" in coord.dims and name != "sample" and coord.dtype.kind == "f":
            cells, unit = (
                coord.transpose("sample", ...).values.reshape(coord.sizes["sample"], -1),
                coord.attrs.get("units"),
            )
            label = f"{name}{', first cell' * bool(np.ptp(cells, axis=1).any())}{f' ({unit})' if unit else ''}"
            swept |= {plain(label, 50): cells[:, 0]} if np.ptp(cells[:, 0]) else {}
    return swept


def _curves(x: Floats, values: Floats, label: str, scenarios: list[str]) -> Figure:
    figure, (axes,) = new_figure()
    handles = [axes.plot(x, row, **line_style(number))[0] for number, row in enumerate(values)]
    line = axes.axhline(1, color=INK, linewidth=1, linestyle=(0, (4, 2)))
    axes.set(xlabel=label, ylabel=_R0, xlim=(x[0], x[-1]), ylim=(0, None))
    axes.annotate(f"{_R0} = 1", (1, 1), (4, 0), xycoords=line.get_transform(), textcoords="offset points", va="center")
    if scenarios != ["baseline"]:
        add_legend(figure, handles, scenarios)
    return figure


def _contours(ticks: tuple[Floats, ...], values: Floats, labels: list[str], scenarios: list[str]) -> Figure:
    figure, panels = new_figure(*grid_shape(len(scenarios)), sharex=True, sharey=True)
    levels = _levels(values[np.isfinite(values)])
    below, above = int(np.sum(levels < 1)), int(np.sum(levels > 1))
    # Blue is below 1 and orange above, each paler towards the line.
    shades = [(0, share) for share in np.linspace(0.75, 0.12, below + 1)[1:]]
    shades += [(1, share) for share in np.linspace(0.12, 0.95, above + 1)[:-1]]
    colours = [1 - share * (1 - np.array(to_rgb(colour(hue)))) for hue, share in shades]
    for axes, name, grid in zip(panels, scenarios, values, strict=False):
        filled = axes.contourf(*ticks, grid.T, levels, colors=np.array(colours))
        if (grid < 1).any() and (grid > 1).any():
            line = axes.contour(*ticks, grid.T, [1], colors=INK, linewidths=1.8)
            axes.clabel(line, fmt=lambda _: f"{_R0} = 1", fontsize=9)
        axes.set(xlabel=labels[0], ylabel=labels[1], title=plain(name, 40, 1) if scenarios != ["baseline"] else "")
        axes.grid(False)
    for axes in panels[len(scenarios) :]:
        axes.set_visible(False)
    bar = figure.colorbar(filled, ax=panels, label=_R0, ticks=levels, format="%g")
    bar.ax.tick_params(color=MUTED, labelcolor=INK, labelsize=9)
    return figure


def _levels(values: Floats) -> Floats:
    """Chooses round levels that cover the values, with 1 among them if it is within their range."""
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * high:
        low, high = 0.9 * low, 1.1 * high or 1.0
    if not low < 1 < high:
        levels = np.asarray(MaxNLocator(_MOST_BANDS).tick_values(low, high))
        return np.unique(np.maximum(levels, 1) if low >= 1 else np.clip(levels, 0, 1))
    below = np.asarray(MaxNLocator(_MOST_BANDS // 2, steps=[1, 2, 5, 10]).tick_values(low, 1))
    if high > 30:  # ratios, or all but a corner would be one band
        steps = np.outer(10.0 ** np.arange(np.log10(high) + 1), [1, 2, 5] if high < 1e3 else [1]).ravel()
        above = steps[: np.searchsorted(steps, high) + 1]
    else:
        above = np.asarray(MaxNLocator(_MOST_BANDS - 2, steps=[1, 2, 5, 10]).tick_values(1, high))
    return np.concatenate([below[below < 1 - 1e-9], [1], above[above > 1 + 1e-9]])
