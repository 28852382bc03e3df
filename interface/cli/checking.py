"""The work of `check`. An editor may run it at every save, so it needs nothing that is slow to import."""

from __future__ import annotations

import sys
from typing import Literal

from schisto.dsl import ModelError

from ..loading import read

_COLUMNS = ("severity", "code", "file", "line", "column", "message", "hint")


def check_model(model: str, format: Literal["table", "csv", "json"] = "table") -> tuple[bool, list[str]]:
    """Prints the diagnostics. Gives whether there are errors, and the files that were read."""
    try:
        source = read(model)
        found, files = source.diagnostics(), source.files
    except ModelError as failure:
        found, files = failure.diagnostics, ()
    errors = sum(diagnostic.severity == "error" for diagnostic in found)
    if format == "table":
        for diagnostic in found:
            print(diagnostic, end="\n\n", file=sys.stderr)
        counts = [
            f"{n} {kind}{'s' * (n > 1)}" for kind, n in (("error", errors), ("warning", len(found) - errors)) if n
        ]
        print(f"{model}: {', '.join(counts) or 'ok'}")
    else:
        from ..output import Table, render

        rows = [[getattr(diagnostic, column) or None for column in _COLUMNS] for diagnostic in found]
        render(Table.from_rows(_COLUMNS, rows), format, sys.stdout)
    return errors > 0, [*files, *(one.file for one in found if one.file)]
