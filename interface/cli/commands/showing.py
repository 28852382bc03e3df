"""The commands `diagram` and `report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

from schisto.dsl import error

from ...output import check_destination
from ...pages.documents import Dot, Report, Svg
from ..declarations import Option
from ..options import BATCH, Invocation, command


@command("scenario", "watch")
def diagram(
    call: Invocation,
    file: Annotated[str | None, Option("-o", "--out", metavar="FILE", help="Write to a file: svg or dot.")] = None,
    form: Annotated[Literal["svg", "dot"] | None, Option("--format", help="By default svg.")] = None,
) -> None:
    """Draw the compartments, flows and influences."""
    if file is None:
        print(call.model.diagram(form or "svg", **call.options))
        return
    extension = check_destination(Path(file), call.inputs, Svg._extensions + Dot._extensions)
    chosen: Literal["svg", "dot"] = "svg" if extension in Svg._extensions else "dot"
    if form not in (None, chosen):
        raise error("E1552", f"`{file}` cannot hold a diagram as {form}", hint="leave out `--format`")
    call.model.diagram(chosen, **call.options).save(file)


@command(*BATCH, "outputs", "watch")
def report(
    call: Invocation,
    file: Annotated[str | None, Option("-o", "--out", metavar="FILE", help="Write to an html file.")] = None,
    of: Annotated[str | None, Option("--of", metavar="NAME", help="The output to rank and compare by.")] = None,
) -> None:
    """Write one page with the diagram, equations, steady states, scenarios, sensitivities and costs."""
    if file is None:
        print(call.model.report(of=of, **call.options), end="")
        return
    check_destination(Path(file), call.inputs, Report._extensions)
    call.model.report(of=of, **call.options).save(file)
