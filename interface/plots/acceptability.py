"""The results of `compare --willingness`: the acceptability curves, and the value of perfect information."""

from __future__ import annotations

import xarray
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .labels import group_thousands
from .style import INK, add_legend, line_style, new_figure, plain


def plot_acceptability(results: xarray.Dataset) -> Figure:
    """Draw each scenario's probability of being best against the price of a unit averted, with the EVPI beside it."""
    prices = results["willingness"].values
    is_uncertain, marker = bool(results["evpi"].any()), "o" if len(prices) == 1 else None
    figure, panels = new_figure(1, 1 + is_uncertain, panel=(5.0, 3.8) if is_uncertain else None)
    handles = [
        panels[0].plot(prices, shares, marker=marker, clip_on=False, **line_style(number))[0]
        for number, shares in enumerate(results["probability_best"].values.T)
    ]
    panels[0].set(ylabel="probability of being best", ylim=(0, 1))
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    if is_uncertain:
        panels[1].plot(prices, results["evpi"].values, color=INK, linewidth=1.6, marker=marker)
        panels[1].set(ylabel="expected value of perfect information", ylim=(0, None))
        group_thousands(panels[1].yaxis)
    for axes in panels:
        axes.set_xlabel(plain(f"willingness to pay for one unit of {results.attrs['of']} averted", 60, 1))
        axes.margins(x=0)
        group_thousands(axes.xaxis)
    add_legend(figure, handles, list(results["scenario"].values))
    return figure
