"""`compare` and `optimize`."""

from __future__ import annotations

from typing import Annotated

from ...output import Arrays
from ..declarations import Option, WrongUsage
from ..delivery import deliver
from ..options import BATCH, TABLE, Invocation, command
from .sensitivity import Of

Discount = Annotated[
    str | None,
    Option("--discount", metavar="RATE", help="A year's rate, such as 3%, for costs and cumulative effects."),
]
Budget = Annotated[
    str | None, Option("--budget", metavar="COST", help="Find the least output that costs at most this.")
]
Target = Annotated[
    str | None,
    Option("--target", metavar="VALUE", help="Find the least cost at which the output is at most this."),
]
Pairs = Annotated[bool, Option("--pairs", help="With runs or samples: test every pair of scenarios instead.")]


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def compare(call: Invocation, of: Of, discount: Discount = None, pairs: Pairs = False) -> None:
    """Effect, cost and the efficient frontier of the scenarios."""
    from ...studies import comparing
    from ...studies.tables import comparison_table, pairs_table

    at, wrt = call.options.pop("at", None), call.options.pop("wrt", None)
    results = comparing.compare(call.model._source, of, at, discount, wrt, call.options)
    if pairs and "against" not in results.sizes:
        raise WrongUsage("tests need several --runs or --samples", "--pairs")
    deliver(call, pairs_table(results) if pairs else comparison_table(results), results)


@command(*BATCH, "at", "wrt", *TABLE, "plot")
def optimize(call: Invocation, of: Of, budget: Budget = None, target: Target = None, discount: Discount = None) -> None:
    """The best control arguments within a budget, or the cheapest that reach a target."""
    from ...studies.tables import optimum_table

    results = call.model.optimize(of, budget=budget, target=target, discount=discount, **call.options)
    deliver(call, optimum_table(Arrays.of(results)), results)
