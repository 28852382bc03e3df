"""`sensitivity`."""

from __future__ import annotations

from typing import Annotated

import typer

from ..output import Table
from .delivery import deliver
from .options import BATCH, TABLE, Call, command


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def sensitivity(call: Call, of: Annotated[str, typer.Option("--of", metavar="NAME", help="The output.")]) -> None:
    """Rank the parameters by their effect on an output."""
    results = call.model.sensitivity(of, **call.options)
    dims = results["gradient"].dims
    frame = results.to_dataframe(dim_order=dims).reset_index()
    columns = {str(name): frame[name].to_numpy() for name in (*dims, "value", "gradient", "elasticity")}
    deliver(call, Table(columns, tuple(results.attrs["notes"].splitlines()), results.attrs))
