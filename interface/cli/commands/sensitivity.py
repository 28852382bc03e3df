"""`sensitivity`."""

from __future__ import annotations

from typing import Annotated, Literal

from ..declarations import Option
from ..delivery import deliver
from ..options import BATCH, TABLE, Invocation, command

Of = Annotated[str, Option("--of", metavar="NAME", help="The output, or a cell of it such as cases[age=child].")]
Method = Annotated[
    Literal["local", "sobol", "morris", "prcc", "dgsm"],
    Option("--method", help="Gradients, or a global method over the ranges, whose size --samples sets."),
]


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def sensitivity(call: Invocation, of: Of, method: Method = "local") -> None:
    """Rank the parameters by their effect on an output."""
    from ...studies.sensitivity import sensitivity
    from ...studies.tables import sensitivity_table

    at, wrt = call.options.pop("at", None), call.options.pop("wrt", None)
    results = sensitivity(call.model._source, of, at, method, wrt, call.options)
    deliver(call, sensitivity_table(results), results)
