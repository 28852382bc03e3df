"""`models`, `check` and `equations`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

from ...loading import bundled, read
from ..checking import check_model
from ..declarations import Option
from ..options import CASE, FORMULAS, Format, Invocation, ModelName, command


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
    watch: Annotated[bool, Option("--watch", help="Check again each time a file is saved.")] = False,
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
    raise SystemExit(once())


@command(*CASE, *FORMULAS)
def equations(call: Invocation) -> None:
    """Print the difference or differential equations, as text or with --format latex."""
    from ...methods.listing import equations
    from ..formulas import deliver_derived

    deliver_derived(call, study := call.study(), ("equations",), lambda: equations(study))
