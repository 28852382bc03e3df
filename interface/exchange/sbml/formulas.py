"""Scalar formulas as plain trees, in the order that their author wrote them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from schisto.dsl import builtins, hidden_name, in_numpy, rounding


class Call(NamedTuple):
    """An operation on formulas. `op` is a key of `OPERATIONS`, `time`, `@` and the name of a function, or `cases`.

    The operands of `cases` are a value and its condition, as often as needed, and then the value otherwise.
    """

    op: str
    args: tuple[Formula, ...] = ()


Formula: TypeAlias = float | str | Call

TIME = Call("time")
CLOCK = hidden_name("time")  # stands for `TIME` among the names that a formula reads
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CONDITIONS = (*builtins.CONDITIONS, ">", ">=")
ROUNDED = (*builtins.ROUNDED, ">", ">=")
# The language's operations, and those that only SBML has.
OPERATIONS: dict[str, builtins.Builtin] = {
    **{str(name): builtin for name, builtin in builtins.BUILTINS.items()},
    ">": builtins.Builtin(formula=lambda xp, a, b, within: rounding.below(xp, b, a, within), rounded=True, sbml="gt"),
    ">=": builtins.Builtin(
        formula=lambda xp, a, b, within: rounding.at_most(xp, b, a, within), rounded=True, sbml="geq"
    ),
    **dict.fromkeys(("arcsin", "arccos", "arctan"), builtins.Builtin()),
}


def call(op: str, *args: Formula) -> Call:
    """Make the formula that applies `op` to these operands."""
    return Call(op, args)


def number(value: float) -> str:
    """Write a number in its shortest form, such as `3` or `1e-7`."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else re.sub(r"e\+?(-?)0?", r"e\1", repr(value))


def compute(op: str, *numbers: float, within: float = rounding.UNDER_ODE) -> float:
    """Apply an operation to numbers as a run does. Other tools allow for no rounding, as with `within` at 0."""
    with np.errstate(all="ignore"):
        return float(OPERATIONS[op].apply(in_numpy.NUMPY, op, numbers, within))


def operands(formula: Formula, op: str) -> tuple[Formula, ...]:
    """List the operands of a formula that applies `op`, such as the terms of a sum. Anything else is its only term."""
    return formula.args if isinstance(formula, Call) and formula.op == op else (formula,)


def joined(op: str, *parts: Formula) -> Formula:
    """Make a flat sum, product, `and` or `or`, without the parts that change nothing."""
    idle = 1.0 if op in ("*", "and") else 0.0
    flat = tuple(each for part in parts for each in operands(part, op) if each != idle)
    if len(flat) == 1 and op in ("and", "or"):
        return truth(flat[0])
    return Call(op, flat) if len(flat) > 1 else flat[0] if flat else idle


def times(*factors: Formula) -> Formula:
    """Multiply formulas, leaving out factors of 1."""
    return joined("*", *factors)


def over(top: Formula, bottom: Formula) -> Formula:
    """Divide one formula by another, unless that is 1."""
    return top if bottom == 1 else call("/", top, bottom)


def is_condition(formula: Formula) -> bool:
    """Tell whether a formula is a comparison or a logical operation."""
    return isinstance(formula, Call) and formula.op in CONDITIONS


def is_ladder(conditions: Sequence[Formula]) -> bool:
    """Tell whether conditions are all `key < bound`, or all `<=`, for one key and rising bounds.

    Each then implies the next.
    """
    tests = [(each.op, *each.args) for each in conditions if isinstance(each, Call) and each.op in ("<", "<=")]
    bounds = [bound for op, key, bound in tests if isinstance(bound, float) and (op, key) == tests[0][:2]]
    return len(bounds) == len(conditions) and bounds == sorted(bounds)


def truth(formula: Formula) -> Formula:
    """Turn a formula into the condition that it is not 0, unless it is one already. A number becomes 1 or 0."""
    if isinstance(formula, float):
        return float(formula != 0)
    return formula if is_condition(formula) else call("!=", formula, 0.0)


def walk(formula: Formula) -> Iterator[Formula]:
    """Yield a formula and all its parts, each before its operands."""
    pending = [formula]
    while pending:
        yield (part := pending.pop())
        pending += reversed(part.args) if isinstance(part, Call) else ()


def reads(formula: Formula) -> list[str]:
    """List the names that a formula reads, in order, with the functions that it calls and `CLOCK`."""
    found = (
        part if isinstance(part, str) else CLOCK if part.op == "time" else part.op
        for part in walk(formula)
        if isinstance(part, str) or (isinstance(part, Call) and (part.op == "time" or part.op.startswith("@")))
    )
    return list(dict.fromkeys(found))


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """Replace names in a formula by their `values`, and the time by that of `CLOCK`."""
    if isinstance(formula, Call):
        if formula.op == "time":
            return values.get(CLOCK, formula)
        return Call(formula.op, tuple([substituted(arg, values) for arg in formula.args]))
    return values.get(formula, formula) if isinstance(formula, str) else formula


def divided_by(formula: Formula, name: str) -> Formula | None:
    """Take the factor `name` out of a formula, or give None if it has no such factor."""
    if not isinstance(formula, Call):
        return 1.0 if formula == name else None
    op, args = formula
    if op in ("+", "-", "neg"):
        terms = [rest for arg in args if (rest := divided_by(arg, name)) is not None]
        return Call(op, tuple(terms)) if len(terms) == len(args) else None
    for at, arg in enumerate(args if op == "*" else args[:1] if op == "/" else ()):
        if (rest := divided_by(arg, name)) is not None:
            return times(*args[:at], rest, *args[at + 1 :]) if op == "*" else over(rest, args[1])
    return None
