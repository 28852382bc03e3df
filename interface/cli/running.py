"""`run`."""

from __future__ import annotations

from typing import Any

from .delivery import deliver
from .options import BATCH, TABLE, Call, command


@command(*BATCH, "outputs", "at", "summary", "wrt", *TABLE, "plot")
def run(call: Call) -> None:
    """Simulate, and print the outputs over time."""
    results = call.model.run(**call.options)

    def draw() -> Any:
        from ..plots.runs import plot_runs

        return plot_runs(results)

    deliver(call, results, draw)
