"""The commands for steady states: `solve`, `steady` and `r0`."""

from __future__ import annotations

from typing import Annotated, Any

from ...output import write_picture
from ..declarations import Option, WrongUsage
from ..delivery import deliver
from ..formulas import deliver_derived, deliver_formulas
from ..options import BATCH, CASE, FORMULAS, Invocation, command


@command(*CASE, *FORMULAS)
def solve(call: Invocation) -> None:
    """Derive each `?` as a formula and a number."""
    study = call.study()

    def derive() -> Any:
        from ...steady.unknowns import solve

        return solve(study)

    deliver_derived(call, study, ("solve",), derive)


@command(*CASE, "outputs", *FORMULAS, "plot")
def steady(
    call: Invocation,
    vary: Annotated[
        str | None, Option("--vary", metavar="NAME=LO..HI", help="Follow the equilibria along a parameter.")
    ] = None,
) -> None:
    """List all feasible equilibria with their stability, or follow them as a parameter varies."""
    scenario = call.options.get("scenario", "")
    if call.plot and (vary is None or scenario == "all" or not isinstance(scenario, str)):
        raise WrongUsage("a bifurcation diagram needs --vary, and one scenario", "--plot")
    study, outputs = call.study(), call.options.get("outputs")

    def derive() -> Any:
        from ...steady.branches import branches
        from ...steady.equilibria import equilibria

        return equilibria(study, outputs) if vary is None else branches(study, vary, outputs)

    if call.plot:
        deliver_formulas(call, result := derive())
        write_picture(call.plot, result.plot(), result._table.provenance, call.inputs)
    else:
        deliver_derived(call, study, ("steady", vary, outputs), derive)


@command(*BATCH, "wrt", *FORMULAS)
def r0(call: Invocation) -> None:
    """Derive the reproduction number; under a scenario, the controlled one."""
    study = call.study()

    def derive() -> Any:
        from ...steady.reproduction import r0

        return r0(study)

    if not study.varied:
        deliver_derived(call, study, ("r0",), derive)
    elif call.format == "latex":
        raise WrongUsage("a batch has no formula to typeset", "--format")
    else:
        deliver(call, derive())
