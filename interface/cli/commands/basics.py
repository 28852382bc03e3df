"""`models`, `check` and `equations`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ...api.loading import bundled, read
from ..checking import check_model
from ..options import Call, ModelName, command

Format = Annotated[Literal["table", "csv", "json"], typer.Option("--format", help="Of standard output.")]


def models(format: Format = "table") -> None:
    """List the bundled models."""
    from ...output import Table, render

    render(
        Table.from_rows(("name", "description"), [(name, read(name).description) for name in bundled()]),
        format,
        sys.stdout,
    )


def check(
    model: ModelName,
    format: Format = "table",
    watch: Annotated[bool, typer.Option("--watch", help="Check again each time a file is saved.")] = False,
) -> None:
    """Report every error and warning at once."""
    files = [Path(model)]

    def once() -> bool:
        failed, read_files = check_model(model, format)
        files[:] = dict.fromkeys([*files, *map(Path, read_files)])
        return failed

    if watch:
        from .. import watching

        watching.watch(once, files)
    raise typer.Exit(once())


@command("scenario", "set", "params", "scheme", "step", "stochastic", "format_or_latex", "out", "watch")
def equations(call: Call) -> None:
    """Print the difference or differential equations, as text or with --format latex."""
    from ...output import Table
    from ..delivery import deliver, deliver_text

    listing = call.model.equations(**call.options)
    if call.format in ("csv", "json"):
        rows = [(section.title, line.left, line.right) for section in listing._sections for line in section.lines]
        deliver(call, Table.from_rows(("section", "name", "formula"), rows))
    else:
        deliver_text(call, listing, listing.latex)
