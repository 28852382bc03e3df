"""`sensitivity`."""

from __future__ import annotations

from typing import Annotated, Literal

import typer

from ..delivery import deliver
from ..options import BATCH, TABLE, Call, command

Of = Annotated[str, typer.Option("--of", metavar="NAME", help="The output, or a cell of it such as cases[age=child].")]
Method = Annotated[
    Literal["local", "sobol", "morris", "prcc", "dgsm"],
    typer.Option("--method", help="Gradients, or a global method over the ranges, whose size --samples sets."),
]


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def sensitivity(call: Call, of: Of, method: Method = "local") -> None:
    """Rank the parameters by their effect on an output."""
    from ...studies.tables import sensitivity_table

    results = call.model.sensitivity(of, method=method, **call.options)
    deliver(call, sensitivity_table(results), results)
