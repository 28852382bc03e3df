"""`models`, `check` and `equations`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from schisto.dsl import ModelError

from ..api.loading import bundled, read
from .options import Call, ModelName, command

Format = Annotated[Literal["table", "csv", "json"], typer.Option("--format", help="Of standard output.")]
_DIAGNOSTIC_COLUMNS = ("severity", "code", "file", "line", "column", "message", "hint")


def models(format: Format = "table") -> None:
    """List the bundled models."""
    from ..output import Table, render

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
        try:
            source = read(model)
            found = source.diagnostics()
        except ModelError as failure:
            found = failure.diagnostics
        errors = sum(diagnostic.severity == "error" for diagnostic in found)
        if watch:
            read_files = (
                [diagnostic.file for diagnostic in found if diagnostic.file] if errors else source.model().files
            )
            files[:] = dict.fromkeys([*files, *map(Path, read_files)])
        if format == "table":
            for diagnostic in found:
                print(diagnostic, end="\n\n", file=sys.stderr)
            counts = [
                f"{n} {kind}{'s' * (n > 1)}" for kind, n in (("error", errors), ("warning", len(found) - errors)) if n
            ]
            print(f"{model}: {', '.join(counts) or 'ok'}")
        else:
            from ..output import Table, render

            rows = [[getattr(diagnostic, column) or None for column in _DIAGNOSTIC_COLUMNS] for diagnostic in found]
            render(Table.from_rows(_DIAGNOSTIC_COLUMNS, rows), format, sys.stdout)
        return errors > 0

    if watch:
        from . import watching

        watching.watch(once, files)
    raise typer.Exit(once())


@command("scenario", "set", "params", "scheme", "step", "stochastic", "format_or_latex", "out", "watch")
def equations(call: Call) -> None:
    """Print the difference or differential equations, as text or with --format latex."""
    from ..output import Table
    from .delivery import deliver, deliver_text

    listing = call.model.equations(**call.options)
    if call.format in ("csv", "json"):
        rows = [(section.title, line.left, line.right) for section in listing._sections for line in section.lines]
        deliver(call, Table.from_rows(("section", "name", "formula"), rows))
    else:
        deliver_text(call, listing, listing.latex)
