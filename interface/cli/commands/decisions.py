"""`compare` and `optimize`."""

from __future__ import annotations

from typing import Annotated

import typer

from ..delivery import deliver
from ..options import BATCH, TABLE, Call, command
from .sensitivity import Of

Discount = Annotated[
    str | None,
    typer.Option("--discount", metavar="RATE", help="A year's rate, such as 3%, for costs and cumulative effects."),
]
Budget = Annotated[
    str | None, typer.Option("--budget", metavar="COST", help="Find the least output that costs at most this.")
]
Target = Annotated[
    str | None,
    typer.Option("--target", metavar="VALUE", help="Find the least cost at which the output is at most this."),
]
Pairs = Annotated[bool, typer.Option("--pairs", help="With runs or samples: test every pair of scenarios instead.")]


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def compare(call: Call, of: Of, discount: Discount = None, pairs: Pairs = False) -> None:
    """Effect, cost and the efficient frontier of the scenarios."""
    from ...studies.tables import comparison_table, pairs_table

    results = call.model.compare(of, discount=discount, **call.options)
    if pairs and "against" not in results.dims:
        raise typer.BadParameter("tests need several --runs or --samples", param_hint="--pairs")
    deliver(call, pairs_table(results) if pairs else comparison_table(results), results)


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def optimize(call: Call, of: Of, budget: Budget = None, target: Target = None, discount: Discount = None) -> None:
    """The best control arguments within a budget, or the cheapest that reach a target."""
    from ...studies.tables import optimum_table

    results = call.model.optimize(of, budget=budget, target=target, discount=discount, **call.options)
    deliver(call, optimum_table(results), results)
