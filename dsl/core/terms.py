"""Checked expressions: names resolved, functions inlined, units converted, and dimensions known.

Terms compare by identity and form a graph, so a pass remembers the terms that it has seen.
`dims` always follows the order of `Model.dims`, and operands broadcast by dimension name.
Every value is a real number: true is 1, a label is its index in `Model.labels`, and a time is in the model's unit.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..builtins import Cellwise
from ..diagnostics import NOWHERE, Span

Dims: TypeAlias = tuple[str, ...]
Floats: TypeAlias = NDArray[np.float64]
OfDistribution: TypeAlias = Literal["pdf", "cdf", "quantile"]
Operation: TypeAlias = Cellwise | OfDistribution
Reducer: TypeAlias = Literal["sum", "largest", "smallest"]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Node:
    """What every term has: its dimensions, and its place in the file."""

    dims: Dims = ()
    span: Span = NOWHERE


@dataclass(frozen=True, eq=False)
class Number(_Node):
    """A constant without dimensions, as an exact fraction."""

    value: Fraction


@dataclass(frozen=True, eq=False)
class Cells(_Node):
    """A constant array with one axis for each of `dims`: a table's values, or a dimension's coordinates."""

    values: Floats


@dataclass(frozen=True, eq=False)
class Name(_Node):
    """A parameter, variable, group, let, flow, cost output or data column; `t` or `dt`; or a `Root`'s unknown."""

    name: str


@dataclass(frozen=True, eq=False)
class Call(_Node):
    """An operator or function of `builtins`, applied in each cell.

    `pdf`, `cdf` and `quantile` take a point or probability, and then the arguments of the distribution `family`.
    """

    op: Operation
    args: tuple[Term, ...]
    family: str = ""


@dataclass(frozen=True, eq=False)
class Reduction(_Node):
    """The sum, largest or smallest of `value` over the dimensions `over`, to which it is first broadcast.

    A `where` has become an `if`, and a `mean` a quotient of sums.
    """

    value: Term
    over: Dims
    op: Reducer = "sum"


@dataclass(frozen=True, eq=False)
class Stack(_Node):
    """One item for each coordinate of `dim`. No item has that dimension."""

    items: tuple[Term, ...]
    dim: str


@dataclass(frozen=True, eq=False)
class Pick:
    """An index: `position` counts from 0 along `dim`, and `text` is the coordinate as the modeller wrote it."""

    dim: str
    position: Term
    text: str


@dataclass(frozen=True, eq=False)
class Take(_Node):
    """Some cells of `value`, indexed by all the picks at once.

    A position that depends on dimensions alone is a `Number` or `Cells`. It may be out of range in cells that the
    checker has shown to be excluded, and there reads 0. Any other position that is out of range reads NaN.
    """

    value: Term
    picks: tuple[Pick, ...]


@dataclass(frozen=True, eq=False)
class Rank(_Node):
    """How many of the increasing `bounds` are at most `value`. With `Take` it makes a table lookup."""

    value: Term
    bounds: Floats


@dataclass(frozen=True, eq=False)
class Missing(_Node):
    """NaN, with the reason to give if it is ever used: a table has no such row, say."""

    reason: str


@dataclass(frozen=True, eq=False)
class Shown(_Node):
    """`value`, to be printed as `text`: a label, a dimension, a `table`, `bands` or `interpolate`."""

    value: Term
    text: str


@dataclass(frozen=True, eq=False)
class Root(_Node):
    """In each cell, the value of `unknown` between `low` and `high` at which `residual` is 0.

    `unknown` is a name unique in the model: the written one, `#`, and a number. It has this term's `dims`.
    """

    unknown: str
    low: Term
    high: Term
    residual: Term


@dataclass(frozen=True, eq=False)
class Draw(_Node):
    """A distribution as a value, with one draw for each cell of `dims`.

    `stream` names its random numbers. It is unique in the model, the same in every scenario, and free of line numbers.
    """

    family: str
    args: tuple[Term, ...]
    stream: str


@dataclass(frozen=True, eq=False)
class Past(_Node):
    """A `delay` or `window`, which reads earlier values of `value`.

    `length` depends on parameters alone, and `before` is read at the start.
    """

    kind: Literal["delay", "window"]
    value: Term
    length: Term
    before: Term | None


@dataclass(frozen=True, eq=False)
class Tally(_Node):
    """A running total of `value` over time: `cumulative`, `incidence` or `integral`.

    But for `integral`, `value` is a weighted sum of flows, directly or through lets.
    """

    kind: Literal["cumulative", "incidence", "integral"]
    value: Term


@dataclass(frozen=True, eq=False)
class Extra(_Node):
    """`extra(flows)`, of a weighted sum of flows."""

    value: Term


Term: TypeAlias = (
    Number
    | Cells
    | Name
    | Call
    | Reduction
    | Stack
    | Take
    | Rank
    | Missing
    | Shown
    | Root
    | Draw
    | Past
    | Tally
    | Extra
)
