"""`models`, `check` and `equations`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from ...api.loading import bundled, read
from ..checking import check_model
from ..options import CASE, FORMULAS, Call, Format, ModelName, command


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


@command(*CASE, *FORMULAS)
def equations(call: Call) -> None:
    """Print the difference or differential equations, as text or with --format latex."""
    from ..delivery import deliver_formulas

    deliver_formulas(call, call.model.equations(**call.options))
