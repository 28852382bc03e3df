"""Choosing the plot for a result, for `schisto.plot` and `--plot`."""

from __future__ import annotations

import xarray
from matplotlib.figure import Figure

from schisto.dsl import error

from .acceptability import plot_acceptability
from .fits import plot_fit
from .frontier import plot_frontier
from .optimum import plot_optimum
from .reproduction import plot_r0
from .runs import plot_runs
from .tornado import plot_sensitivity


def plot(results: xarray.Dataset) -> Figure:
    """Draw a result of `run`, `sensitivity`, `compare`, `optimize`, `fit(predict=True)` or a sweep of `r0`."""
    names, dims = getattr(results, "data_vars", ()), getattr(results, "dims", ())
    if names and "notes" not in results.attrs:  # only a study has notes; a run's outputs may have any name
        if "time" in dims:
            return plot_runs(results)
        if list(names) == ["value"] and "sample" in dims:
            return plot_r0(results)
    elif "estimate" in names:
        if "predicted" in names:
            return plot_fit(results)
    elif "tried" in names:
        return plot_optimum(results)
    elif "probability_best" in names and "willingness" in dims:
        return plot_acceptability(results)
    elif "averted" in names:
        return plot_frontier(results)
    elif names and "parameter" in dims:
        return plot_sensitivity(results)
    hint = "pass the Dataset of `run`, `sensitivity`, `compare`, `optimize`, `r0(sweep=...)` or `fit(predict=True)`"
    raise error("E1552", "this result has no plot", hint=hint)
