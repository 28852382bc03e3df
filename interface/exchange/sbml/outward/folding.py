"""Formulas with their numbers worked out, so that a cell's formula holds only what concerns that cell.

A table is `cases` whose conditions are `key < bound`. A function of a table of numbers is again one.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

from schisto.dsl import rounding

from ..formulas import Call, Formula, call, compute, is_ladder, joined, operands, over

Namer = Callable[[Formula], Formula]


class _StepTable(NamedTuple):
    """A step function: the number before the first of the `tests` that holds, or else the last number."""

    tests: Sequence[Formula]
    numbers: list[float]

    def mapped(self, function: Callable[[float], Formula]) -> Formula:
        """Write the table with `function` applied to each number, and equal neighbours merged."""
        values, pieces = [function(number) for number in self.numbers], list[Formula]()
        for value, following, test in zip(values, values[1:], self.tests, strict=False):
            pieces += [value, test] if repr(value) != repr(following) else []
        return call("cases", *pieces, values[-1]) if pieces else values[-1]


def folded(op: str, *args: Formula) -> Formula:
    """Apply an operator to formulas, working out numbers and dropping what changes nothing."""
    numbers = [arg for arg in args if isinstance(arg, float)]
    if op == "cases":
        yes, condition, no = args
        if (found := _as_table(condition)) and len(found.tests) == 1 and found.numbers[0] and not found.numbers[1]:
            condition = found.tests[0]
        return call(op, yes, condition, *operands(no, "cases"))
    if len(numbers) == len(args):
        return compute(op, *numbers)
    if op in ("*", "and") and 0 in numbers:
        return 0.0
    if op == "or" and any(numbers):
        return 1.0
    if len(numbers) == len(args) - 1 and (found := next(filter(None, map(_as_table, args)), None)):
        return found.mapped(lambda number: compute(op, *(arg if isinstance(arg, float) else number for arg in args)))
    others = [arg for arg in args if not isinstance(arg, float)]
    match op:
        case "+":
            return _sum([*others, sum(numbers, 0.0)])
        case "*":
            negated = [arg.args[0] if isinstance(arg, Call) and arg.op == "neg" else None for arg in others]
            factor = math.prod(numbers, start=(-1.0) ** sum(inner is not None for inner in negated))
            size = joined(op, abs(factor), *(inner or arg for inner, arg in zip(negated, others, strict=True)))
            return call("neg", size) if factor < 0 else size
        case "and" | "or":
            return joined(op, *others)
        case "/" if isinstance(args[0], Call) and args[0].op == "neg":
            return call("neg", over(args[0].args[0], args[1]))
        case "/":
            return 0.0 if args[0] == 0 else over(*args)
        case "^" if args[1] in (1, 0.5):
            return args[0] if args[1] == 1 else call("sqrt", args[0])
    return Call(op, args)


def table(key: Formula, bounds: list[float], named: Namer) -> Formula:
    """Make the formula for how many of the bounds are at most `key`. `named` may give the key a name."""

    def count(number: float) -> float:
        return math.nan if math.isnan(number) else float(bisect_right(bounds, number))

    if isinstance(key, float):
        return count(key)
    if found := _as_table(key):
        return found.mapped(count)
    key = named(key)
    return _StepTable([call("<", key, bound) for bound in bounds], list(map(float, range(len(bounds) + 1)))).mapped(
        float
    )


def looked_up(position: Formula, row: Callable[[float], Formula], rows: int, named: Namer) -> Formula:
    """Make the formula that chooses `row(n)` where `position` is n, among `rows` rows and one past each end."""
    if isinstance(position, float):
        return row(position)
    if found := _as_table(position):
        return found.mapped(row)
    off = call("abs", call("-", position, call("floor", call("+", position, 0.5))))
    key = named(call("cases", position, call("<", off, rounding.OF_INDEX), -1.0))
    return _StepTable([call("<", key, n - 0.5) for n in range(rows + 1)], list(map(float, range(-1, rows + 1)))).mapped(
        row
    )


def _as_table(formula: Formula) -> _StepTable | None:
    """Read a formula as a step function of numbers, if it is one."""
    if not isinstance(formula, Call) or formula.op != "cases":
        return None
    values, tests = [*formula.args[:-1:2], formula.args[-1]], formula.args[1::2]
    numbers = [value for value in values if isinstance(value, float)]
    return _StepTable(tests, numbers) if len(numbers) == len(values) and is_ladder(tests) else None


def _sum(terms: list[Formula]) -> Formula:
    """Write a sum as what is added, less what is taken away."""
    added, taken = list[Formula](), list[Formula]()
    for term in terms:
        if isinstance(term, Call) and term.op == "neg":
            taken.append(term.args[0])
        elif isinstance(term, float) and term < 0:
            taken.append(-term)
        else:
            added.append(term)
    total = joined("+", *added)
    if not taken or total == 0:
        return call("neg", joined("+", *taken)) if taken else total
    return call("-", total, joined("+", *taken))
