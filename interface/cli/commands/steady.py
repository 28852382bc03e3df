"""`solve`, `steady` and `r0`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ...output import whole_file
from ..delivery import deliver, deliver_text
from ..options import VALUES, Call, command

_DELIVERY = ("format_or_latex", "out", "watch")


@command(*VALUES, *_DELIVERY)
def solve(call: Call) -> None:
    """Derive each `?` as a formula and a number."""
    _deliver(call, call.model.solve(**call.options))


@command(*VALUES, "outputs", *_DELIVERY, "plot")
def steady(
    call: Call,
    vary: Annotated[
        str | None, typer.Option("--vary", metavar="NAME=LO..HI", help="Follow the equilibria along a parameter.")
    ] = None,
) -> None:
    """List all feasible equilibria with their stability, or follow them as a parameter varies."""
    scenario = call.options.get("scenario", "")
    if call.plot and (vary is None or scenario == "all" or not isinstance(scenario, str)):
        raise typer.BadParameter("a bifurcation diagram needs --vary, and one scenario", param_hint="--plot")
    result = call.model.equilibria(vary=vary, **call.options)
    _deliver(call, result)
    if call.plot:
        with whole_file(call.plot, call.inputs) as partial:
            result.plot().savefig(partial, dpi=150)


@command(*VALUES, "sweep", "samples", "wrt", "seed", *_DELIVERY)
def r0(call: Call) -> None:
    """Derive the reproduction number; under a scenario, the controlled one."""
    result = call.model.r0(**call.options)
    if not hasattr(result, "data_vars"):
        _deliver(call, result)
    elif call.format == "latex":
        raise typer.BadParameter("a batch has no formula to typeset", param_hint="--format")
    else:
        deliver(call, result)


def _deliver(call: Call, result: Any) -> None:
    """People read formulas; a file goes by its extension."""
    if call.out.suffix in (".tex", ".txt") if call.out else call.format in ("table", "latex"):
        deliver_text(call, str(result), result.latex)
    else:
        deliver(call, result.table)
