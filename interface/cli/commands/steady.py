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
        list[str] | None,
        Option("--vary", metavar="NAME=LO..HI", help="Follow the equilibria along a parameter. Two give their plane."),
    ] = None,
    final: Annotated[bool, Option("--final", help="Where an epidemic in a closed population ends.")] = False,
) -> None:
    """List all feasible equilibria with their stability, or follow them as a parameter varies."""
    scenario = call.options.get("scenario", "")
    if call.plot and (not vary or scenario == "all" or not isinstance(scenario, str)):
        raise WrongUsage("a bifurcation diagram needs --vary, and one scenario", "--plot")
    study, outputs = call.study(), call.options.get("outputs")
    varied = vary[0] if vary and len(set(vary)) == 1 else vary

    def derive() -> Any:
        from ...steady.questions import steady

        return steady(study, varied if vary else None, outputs, final=final)

    if call.plot:
        deliver_formulas(call, result := derive())
        write_picture(call.plot, result.plot(), result._table.provenance, call.inputs)
    else:
        deliver_derived(call, study, ("steady", vary, outputs, final), derive)


@command(*BATCH, "wrt", *FORMULAS, "plot")
def r0(
    call: Invocation,
    critical: Annotated[
        str | None, Option("--critical", metavar="NAME", help="The value of NAME at which R0 is 1.")
    ] = None,
    type: Annotated[
        str | None, Option("--type", metavar="NAME", help="The type reproduction number of a variable.")
    ] = None,
    equilibrium: Annotated[
        int | None, Option("--equilibrium", metavar="N", help="The invasion number at that equilibrium of `steady`.")
    ] = None,
) -> None:
    """Derive the reproduction number; under a scenario, the controlled one."""
    study = call.study()
    if call.plot and (critical, type, equilibrium) != (None, None, None):
        raise WrongUsage("only R0 itself is drawn", "--plot")
    if call.plot and not 1 <= len(call.options.get("sweep", ())) == len(study.varied) <= 2:
        raise WrongUsage("R0 is drawn against one --sweep or two, with nothing else varied", "--plot")

    def derive() -> Any:
        from ...steady.reproduction import r0

        return r0(study, critical, type, equilibrium)

    if not study.varied:
        deliver_derived(call, study, ("r0", critical, type, equilibrium), derive)
    elif call.format == "latex":
        raise WrongUsage("a batch has no formula to typeset", "--format")
    else:
        deliver(call, result := derive(), result)
