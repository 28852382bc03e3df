"""Spelling out the language's rules that SBML lacks, in the formulas whose values at the start depend on them."""

from __future__ import annotations

from schisto.dsl import rounding

from ..formulas import ROUNDED, Call, Formula, call, compute
from ..system import FlatSystem, InitialValues


def guard(system: FlatSystem) -> None:
    """Rewrite in place each formula that another tool would evaluate differently at the start, so that it agrees.

    Here 0 / 0 is 0, as in an empty stratum; and comparisons and `floor` allow for rounding, as in `floor(0.3 / 0.1)`.
    """
    start = InitialValues(system)

    def guarded(formula: Formula) -> Formula:
        if not isinstance(formula, Call):
            return formula
        op, args = formula.op, tuple([guarded(arg) for arg in formula.args])
        if op in ("/", "mod") and start(formula.args[1]) == 0:
            return call("cases", 0.0, call("==", args[0], 0.0), Call(op, args))
        if op in ROUNDED and abs(start(formula) - compute(op, *map(start, formula.args), within=0.0)) > 0:
            return _lenient(op, *args)
        return Call(op, args)

    for flow in system.flows.values():
        flow.value = guarded(flow.value)
    for quantity in system.quantities.values():
        quantity.value, quantity.change = guarded(quantity.value), quantity.change and guarded(quantity.change)
    for event in system.events:
        event.sets = {name: guarded(x) for name, x in event.sets.items()}
        event.when = event.when and guarded(event.when)


def _lenient(op: str, a: Formula, b: Formula = 0.0) -> Formula:
    """Write a comparison, `floor`, `ceil` or `mod` with its allowance for rounding spelt out."""

    def error(x: Formula) -> Formula:
        return call("*", rounding.UNDER_ODE, call("abs", x))

    match op:
        case "floor" | "ceil":
            return call(op, call("+" if op == "floor" else "-", a, call("min", error(a), rounding.MOST_LIFT)))
        case "mod":
            ratio = call("/", a, b)
            return call("cases", 0.0, call("<=", _lenient("ceil", ratio), _lenient("floor", ratio)), call(op, a, b))
        case "==" | "!=":
            return call("<=" if op == "==" else ">", call("abs", call("-", a, b)), error(a))
    return call(op, a, call("+" if op in ("<=", ">") else "-", b, error(b)))
