"""The commands that run a model: `run`, `sensitivity`, `compare` and `optimize`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from ...studies.tables import comparison_table, dataset_table, pairs_table, sensitivity_table
from ..declarations import Option, WrongUsage
from ..delivery import deliver, deliver_plot
from ..formulas import deliver_formulas, form_of
from ..options import FORMULAS, PROJECTION, TABLE, Invocation, command

Of = Annotated[str, Option("--of", metavar="NAME", help="The output, or a cell of it such as cases[age=child].")]
Method = Annotated[
    Literal["local", "sobol", "morris", "prcc", "dgsm"],
    Option("--method", help="Gradients, or a global method over the ranges, whose size --samples sets."),
]
Discount = Annotated[
    str | None,
    Option("--discount", metavar="RATE", help="A year's rate, such as 3%, for costs and cumulative effects."),
]
Budget = Annotated[
    str | None, Option("--budget", metavar="COST", help="Find the least output that costs at most this.")
]
Target = Annotated[
    str | None, Option("--target", metavar="VALUE", help="Find the least cost at which the output is at most this.")
]
DiscountFrom = Annotated[
    str | None, Option("--discount-from", metavar="TIME", help="Count only from this time, and discount to it.")
]
Willingness = Annotated[
    str | None,
    Option(
        "--willingness",
        metavar="LO..HI:N",
        help="Net benefit, probability best and EVPI at N prices of a unit averted.",
    ),
]
SaveState = Annotated[
    str | None, Option("--save-state", metavar="FILE.npz", help="Write the state of every run at the end.")
]
Pairs = Annotated[bool, Option("--pairs", help="With runs or samples: test every pair of scenarios instead.")]


@command(*PROJECTION, "outputs", "at", "summary", "wrt", *TABLE, "plot")
def run(call: Invocation, save_state: SaveState = None) -> None:
    """Simulate, and print the outputs over time."""
    from ...methods.running import RunRequest

    outputs, at, summary = call.options.get("outputs"), call.options.get("at"), bool(call.options.get("summary"))
    work = RunRequest(call.study(), outputs, at, summary, save_state)
    if not call.plot and (call.out or call.format != "table"):
        deliver(call, work.in_pieces())
    else:
        deliver(call, results := work.whole(), results)


@command(*PROJECTION, "at", "wrt", *FORMULAS, "plot")
def sensitivity(call: Invocation, of: Of, method: Method = "local") -> None:
    """Rank the parameters by their effect on an output."""
    from ...studies.sensitivity import sensitivity

    at, wrt = call.options.pop("at", None), call.options.pop("wrt", None)
    results: Any = sensitivity(call.model._source, of, at, method, wrt, call.options)
    form, has_formulas = form_of(call), "formula" in results.data
    if form == "table" or (form == "text" and not call.out):
        deliver(call, sensitivity_table(results.for_people() if has_formulas and form == "text" else results), results)
    elif not has_formulas:
        raise WrongUsage("only the elasticities of `--of r0`, at one set of values, are formulas", "--format")
    else:
        deliver_formulas(call, results.typeset)
        deliver_plot(call, results, results)


@command(*PROJECTION, "at", "wrt", *TABLE, "plot")
def compare(
    call: Invocation,
    of: Of,
    discount: Discount = None,
    discount_from: DiscountFrom = None,
    willingness: Willingness = None,
    pairs: Pairs = False,
) -> None:
    """Compare the scenarios by effect and cost, and find the efficient frontier."""
    from ...studies.comparing import compare

    at, wrt = call.options.pop("at", None), call.options.pop("wrt", None)
    if pairs and willingness is not None:
        raise WrongUsage("it and --willingness each give a table of their own", "--pairs")
    results = compare(call.model._source, of, at, discount, wrt, call.options, discount_from, willingness)
    if pairs and "against" not in results.sizes:
        raise WrongUsage("tests need several --runs or --samples", "--pairs")
    deliver(call, pairs_table(results) if pairs else comparison_table(results), results)


@command(*PROJECTION, "at", "wrt", *TABLE, "plot")
def optimize(
    call: Invocation,
    of: Of,
    budget: Budget = None,
    target: Target = None,
    discount: Discount = None,
    discount_from: DiscountFrom = None,
) -> None:
    """Find the best control arguments within a budget, or the cheapest that reach a target."""
    results = call.model.optimize(
        of, budget=budget, target=target, discount=discount, discount_from=discount_from, **call.options
    )
    deliver(call, dataset_table(results, ["value"]), results)
