"""The language's operations that sympy must not rewrite, as opaque sympy functions.

Arithmetic, `exp`, `log`, `sin`, `cos` and `pi` are sympy's own. Every symbol is plain, without assumptions.
An expression's dimensions are those of its symbols; an operand that lacks one is the same all along it.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import Any, Literal, TypeAlias, cast

import sympy
from sympy.core.symbol import Str

from schisto.dsl import terms

Expr: TypeAlias = Any  # sympy ships no types
OpName: TypeAlias = terms.Operation | terms.Reducer | Literal[
    "escape", "stack", "take", "place", "rank", "missing", "root", "draw", "delay", "window", "input", "solved",
    "uncontrolled", "initial", "cumulative", "incidence", "integral", "rt", "new", "per head",
]  # fmt: skip

T, DT = sympy.Symbol("t"), sympy.Symbol("dt")
ZERO, ONE = sympy.S.Zero, sympy.S.One


class Op(sympy.Expr):  # type: ignore[misc]
    """An operation that sympy leaves alone: `Op(name, notes, *operands)`, where the notes are strings.

    Build one with `op`.

    | name | notes | operands |
    |---|---|---|
    | those of `dsl.builtins` | | as in the language |
    | `< <= == != floor ceil mod`, once expanded | any relative error to allow for | |
    | `/`, `^`, `log` | | kept whole where sympy would cancel `x / x`, or give a huge or complex number |
    | `pdf`, `cdf`, `quantile` | the family | the point or probability, then the family's arguments |
    | `escape` | | h: `(1 - exp(-h)) / h`, and 1 at 0 |
    | `sum`, `largest`, `smallest` | the dimensions reduced | the value |
    | `stack` | the dimension | the items |
    | `take` | the dimensions indexed | the value, then a position from 0 for each |
    | `place` | the dimensions indexed, `""`, those kept | as `take`, of which it is the transpose: it adds into cells |
    | `rank` | the name of the bounds in `Equations.arrays` | the value: how many bounds are at most it |
    | `missing` | the reason | none: NaN |
    | `root` | the dimensions | the unknown, low, high, the residual |
    | `draw` | the family (then the dimensions that it splits), the stream, the dimensions | the family's arguments |
    | `delay`, `window` | the name in `Equations.histories` | the value now, the length |
    | `input` | the name that sets it | its value unless the user sets it |
    | `solved` | the name of a `?` | none: its value at rest |
    | `uncontrolled` | | the value with no control active |
    | `initial` | | the value at the start, with no control active |
    | `rt` | the kind and the length of each stage of a step | `dt`, then each variable and its value in each stage |
    | `new`, `per head` | | the value, marked for `rt` as new infections or as a rate for each of the infected |
    | `cumulative`, `incidence`, `integral` | | only in labels, as in the language |
    """

    is_commutative = True
    is_number = False

    @property
    def name(self) -> OpName:
        """Which operation this is."""
        return cast("OpName", self.args[0].name)

    @property
    def notes(self) -> tuple[str, ...]:
        """The strings that qualify it, such as the dimensions of a sum."""
        return tuple(note.name for note in self.args[1])

    @property
    def operands(self) -> tuple[Expr, ...]:
        """The expressions that it acts on."""
        return tuple(self.args[2:])


def op(name: OpName, *operands: Expr, notes: Iterable[str] = ()) -> Expr:
    """Build an `Op`, converting Python's integers and strings to sympy's."""
    numbers = (sympy.Integer(x) if isinstance(x, int) else x for x in operands)
    return Op(Str(name), sympy.Tuple(*map(Str, notes)), *numbers)


def choose(condition: Expr, yes: Expr, no: Expr) -> Expr:
    """Build `yes if condition else no`, or pick one now if the condition is a number or they are the same."""
    if condition.is_Number:
        return no if condition == 0 else yes
    return yes if yes == no else op("if", condition, yes, no)


def both(*conditions: Expr) -> Expr:
    """Build the conjunction of some conditions, leaving out those that are 1."""
    left = [condition for condition in conditions if condition != 1]
    return op("and", *left) if len(left) > 1 else left[0] if left else ONE


def total(value: Expr, over: Iterable[str]) -> Expr:
    """Build the sum of a value over some dimensions."""
    dims = tuple(over)
    return op("sum", value, notes=dims) if dims and value != 0 else value


def reads(value: Expr) -> set[Expr]:
    """Collect the symbols that an expression reads, other than the unknowns of its roots."""
    return set(value.free_symbols) - {each.operands[0] for each in value.atoms(Op) if each.name == "root"}


def in_order(values: Mapping[str, Expr], wanted: Iterable[str], known: Container[str] = ()) -> list[str]:
    """Sort the `wanted` names and all of `values` that they read, each after what it reads, but for the `known`.

    It does not recurse, since a chain of definitions may be thousands long. A cycle raises `graphlib.CycleError`.
    """
    reads: dict[str, list[str]] = {}
    pending = [name for name in wanted if name in values and name not in known]
    while pending:
        if (name := pending.pop()) not in reads:
            names = sorted(symbol.name for symbol in values[name].free_symbols)
            reads[name] = [read for read in names if read in values and read not in known]
            pending += reads[name]
    return list(TopologicalSorter(reads).static_order())
