"""`plot`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from schisto.dsl import error

from .fits import plot_fit
from .frontier import plot_frontier
from .optimum import plot_optimum
from .runs import plot_runs
from .tornado import plot_sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(results: Any) -> Figure:
    """What `--plot` draws, for a result of `run`, `sensitivity`, `compare`, `optimize` or `fit(predict=True)`."""
    names, dims = getattr(results, "data_vars", ()), getattr(results, "dims", ())
    if names and "notes" not in results.attrs:  # only a study has notes; a run's outputs may have any name
        if "time" in dims:
            return plot_runs(results)
    elif "estimate" in names:
        if "predicted" in names:
            return plot_fit(results)
    elif "tried" in names:
        return plot_optimum(results)
    elif "averted" in names:
        return plot_frontier(results)
    elif names and "parameter" in dims:
        return plot_sensitivity(results)
    hint = "pass the Dataset of `run`, `sensitivity`, `compare`, `optimize`, or of `fit` with `predict=True`"
    raise error("E1552", "this result has no plot", hint=hint)
