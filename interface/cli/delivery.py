"""Where a command's result goes: standard output or a file, and a plot."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..output import Arrays, Table, provenance_of, render, write, write_picture, write_text
from .options import Invocation


def deliver(call: Invocation, result: Any, plotted: Any = None) -> None:
    """Print or write a Table, Arrays, a Dataset or chunks of them, as the call asks. `--plot` draws `plotted`."""
    if call.out:
        write(call.out, result, call.inputs)
    else:
        render(result, call.format, sys.stdout)
    if isinstance(result, Table) and (call.out or call.format != "table"):
        note(result.notes)
    deliver_plot(call, result, plotted)


def deliver_plot(call: Invocation, result: Any, plotted: Any) -> None:
    """Draw `plotted` if the call asks for a plot, and record in it where `result` came from."""
    if call.plot and plotted is not None:
        from ..plots.results import plot

        figure = plot(plotted.dataset() if isinstance(plotted, Arrays) else plotted)
        write_picture(call.plot, figure, provenance_of(result), call.inputs)


def deliver_text(text: str, out: Path | None, inputs: Sequence[Path]) -> None:
    """Write text to the file `out`, or without one print it."""
    if out is None:
        print(text.rstrip("\n"))
    else:
        write_text(out, text, inputs)


def note(lines: Iterable[str]) -> None:
    """Print lines for people on standard error."""
    for line in lines:
        print(line, file=sys.stderr)
