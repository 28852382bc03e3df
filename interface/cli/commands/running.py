"""`run`."""

from __future__ import annotations

from ..delivery import deliver
from ..options import BATCH, TABLE, Call, command


@command(*BATCH, "outputs", "at", "summary", "wrt", *TABLE, "plot")
def run(call: Call) -> None:
    """Simulate, and print the outputs over time."""
    if not call.plot and (call.out or call.format != "table"):
        deliver(call, call.model.run_in_pieces(**call.options))
    else:
        deliver(call, results := call.model.run(**call.options), results)
