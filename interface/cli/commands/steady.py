"""`solve`, `steady` and `r0`."""

from __future__ import annotations

from typing import Annotated

import typer

from ...output import write_picture
from ..delivery import deliver, deliver_formulas
from ..options import BATCH, CASE, FORMULAS, Call, command


@command(*CASE, *FORMULAS)
def solve(call: Call) -> None:
    """Derive each `?` as a formula and a number."""
    deliver_formulas(call, call.model.solve(**call.options))


@command(*CASE, "outputs", *FORMULAS, "plot")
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
    deliver_formulas(call, result)
    if call.plot:
        write_picture(call.plot, result.plot(), result._table.provenance, call.inputs)


@command(*BATCH, "wrt", *FORMULAS)
def r0(call: Call) -> None:
    """Derive the reproduction number; under a scenario, the controlled one."""
    result = call.model.r0(**call.options)
    if not hasattr(result, "data_vars"):
        deliver_formulas(call, result)
    elif call.format == "latex":
        raise typer.BadParameter("a batch has no formula to typeset", param_hint="--format")
    else:
        deliver(call, result)
