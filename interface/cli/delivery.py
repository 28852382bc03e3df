"""Where a command's result goes: standard output or a file, and a plot."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import Any

from ..output import Table, check_destination, render, whole_file, write
from .options import Call

PICTURES = ("png", "svg", "pdf")


def check_destinations(call: Call, may_be_text: bool) -> None:
    """Before the work starts."""
    if call.out and not (may_be_text and call.out.suffix in (".tex", ".txt")):
        check_destination(call.out, call.inputs)
    if call.plot:
        check_destination(call.plot, [*call.inputs, *filter(None, [call.out])], PICTURES)


def deliver(call: Call, result: Any, draw: Callable[[], Any] | None = None) -> None:
    """`result` is a Table, a Dataset or chunks of them. `draw` gives a matplotlib Figure."""
    if call.out:
        write(call.out, result, call.inputs)
    else:
        render(result, call.format, sys.stdout)
    if isinstance(result, Table) and (call.out or call.format != "table"):
        note(result.notes)
    if call.plot and draw:
        with whole_file(call.plot, call.inputs) as partial:
            draw().savefig(partial, dpi=150)


def deliver_text(call: Call, text: str, latex: str) -> None:
    chosen = latex if call.format == "latex" or (call.out and call.out.suffix == ".tex") else text
    if call.out is None:
        print(chosen)
        return
    check_destination(call.out, call.inputs, ("tex", "txt"))
    with whole_file(call.out, call.inputs) as partial:
        partial.write_text(chosen + "\n", encoding="utf-8")


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)
