"""`run`."""

from __future__ import annotations

from ..delivery import deliver
from ..options import BATCH, TABLE, Invocation, command


@command(*BATCH, "outputs", "at", "summary", "wrt", *TABLE, "plot")
def run(call: Invocation) -> None:
    """Simulate, and print the outputs over time."""
    from ...methods.running import RunRequest

    work = RunRequest(
        call.study(), **{name: call.options[name] for name in ("outputs", "at", "summary") if name in call.options}
    )
    if not call.plot and (call.out or call.format != "table"):
        deliver(call, work.in_pieces())
    else:
        deliver(call, results := work.whole(), results)
