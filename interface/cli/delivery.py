"""Where a command's result goes: standard output or a file, and a plot."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..output import (
    PICTURE_EXTENSIONS,
    TABLE_EXTENSIONS,
    Arrays,
    Table,
    check_destination,
    provenance_of,
    render,
    write,
    write_picture,
    write_text,
)

if TYPE_CHECKING:
    from .options import Invocation

_TEXT_EXTENSIONS = ("tex", "txt")


def check_destinations(call: Invocation, may_be_text: bool) -> None:
    """Before the work starts."""
    if call.out:
        check_destination(call.out, call.inputs, TABLE_EXTENSIONS + _TEXT_EXTENSIONS * may_be_text)
    if call.plot:
        check_destination(call.plot, [*call.inputs, *filter(None, [call.out])], PICTURE_EXTENSIONS)


def deliver(call: Invocation, result: Any, plotted: Any = None) -> None:
    """`result` is a Table, Arrays, a Dataset or chunks of them. `plotted` is what `--plot` draws."""
    if call.out:
        write(call.out, result, call.inputs)
    else:
        render(result, call.format, sys.stdout)
    if isinstance(result, Table) and (call.out or call.format != "table"):
        note(result.notes)
    if call.plot and plotted is not None:
        from ..plots.results import plot

        figure = plot(plotted.dataset() if isinstance(plotted, Arrays) else plotted)
        write_picture(call.plot, figure, provenance_of(result), call.inputs)


def deliver_text(text: str, out: Path | None, inputs: Sequence[Path]) -> None:
    if out is None:
        print(text.rstrip("\n"))
    else:
        write_text(out, text, inputs)


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)
