"""The commands `models`, `check` and `equations`. An editor may run `check` at every save, so it imports little."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

from schisto.dsl import Diagnostic, ModelError

from ...loading import bundled, read
from ..declarations import Option
from ..options import CASE, FORMULAS, Format, Invocation, ModelName, command

_COLUMNS = ("severity", "code", "file", "line", "column", "message", "hint")


def models(format: Format = "table") -> None:
    """List the bundled models."""
    from ...output import Table, render

    rows = [(name, read(name).description) for name in bundled()]
    render(Table.from_rows(("name", "description"), rows), format, sys.stdout)


def check(
    model: ModelName,
    format: Format = "table",
    watch: Annotated[bool, Option("--watch", help="Check again each time a file is saved.")] = False,
) -> None:
    """Report every error and warning at once."""
    files = [Path(model)]

    def once() -> bool:
        try:
            source = read(model)
            found, files_read = source.diagnostics(), source.files
        except ModelError as failure:
            found, files_read = failure.diagnostics, ()
        files[:] = dict.fromkeys([*files, *map(Path, files_read), *(Path(one.file) for one in found if one.file)])
        _print_diagnostics(model, found, format)
        return any(one.severity == "error" for one in found)

    if watch:
        from .. import watching

        watching.watch(once, files)
    raise SystemExit(once())


def _print_diagnostics(model: str, found: list[Diagnostic], format: str) -> None:
    if format == "table":
        for diagnostic in found:
            print(diagnostic, end="\n\n", file=sys.stderr)
        counts = {kind: sum(one.severity == kind for one in found) for kind in ("error", "warning")}
        summary = ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
        print(f"{model}: {summary or 'ok'}")
    else:
        from ...output import Table, render

        rows = [[getattr(diagnostic, column) or None for column in _COLUMNS] for diagnostic in found]
        render(Table.from_rows(_COLUMNS, rows), format, sys.stdout)


@command(*CASE, *FORMULAS)
def equations(call: Invocation) -> None:
    """Print the difference or differential equations, as text or with --format latex."""
    from ...methods.listing import equations
    from ...options.study import resolve
    from ..formulas import deliver_derived

    study = resolve(call.model._source, call.options)
    deliver_derived(call, study, ("equations",), lambda: equations(study))
