"""A system of equations, and the forms that its solutions take."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from ...symbols import Expr
    from .numbers import Numbers

Kind: TypeAlias = Literal["formula", "polynomial", "equation", "numbers"]


@dataclass(frozen=True)
class AlgebraicSystem:
    """Expressions that must be 0. `values` has an exact number for every symbol that is not an unknown.

    Elimination keeps those symbols, and reads their values only for their signs and to see what vanishes.
    Among equal choices the earlier unknown is eliminated first, and one that is `late` after the others.
    """

    equations: tuple[Expr, ...]
    unknowns: tuple[Expr, ...]
    values: Mapping[Expr, Expr] = field(default_factory=dict)
    nonnegative: frozenset[Expr] = frozenset()
    late: frozenset[Expr] = frozenset()
    decades: tuple[int, int] = (-16, 16)  # in which a root with no formula is looked for


@dataclass(frozen=True)
class SolutionStep:
    """One step of a solution: `symbol` equals `expr` if the kind is `formula`, and else is a root of `expr`."""

    symbol: Expr
    expr: Expr
    kind: Kind = "formula"


@dataclass(frozen=True)
class Branch:
    """One family of solutions: each step reads the given symbols, the `free` unknowns and the steps before it.

    Symbols that the elimination made up have `#` in their names, and `meanings` gives them in the system's own.
    `conditions` are expressions that are 0 at the system's values, and must stay so for the steps to hold.
    """

    steps: tuple[SolutionStep, ...]
    free: tuple[Expr, ...] = ()
    conditions: tuple[Expr, ...] = ()
    meanings: Mapping[Expr, Expr] = field(default_factory=dict)

    @property
    def kind(self) -> Kind:
        """The hardest kind among the steps."""
        kinds = {step.kind for step in self.steps}
        return "equation" if "equation" in kinds else "polynomial" if "polynomial" in kinds else "formula"


@dataclass(frozen=True)
class Premise:
    """A fact about the values that an elimination relied on: an expression's sign or, unless `signed`, if it is 0."""

    expr: Expr
    sign: int | None  # None if it was not finite
    signed: bool = False

    def holds(self, numbers: Numbers) -> bool:
        """Tell whether the fact is still true at these numbers."""
        value = numbers(self.expr)
        sign = 0 if value == 0 else 1 if 0 < value < math.inf else -1 if -math.inf < value < 0 else None
        return (abs(sign) if sign and not self.signed else sign) == self.sign


@dataclass(frozen=True)
class EliminationResult:
    """The branches that were followed to their ends. Others were `stuck`, or `outgrew` the limits on their size.

    It would go the same way at any other values at which its `premises` hold.
    """

    branches: tuple[Branch, ...] = ()
    stuck: bool = False
    outgrew: bool = False
    premises: tuple[Premise, ...] = ()

    @property
    def finished(self) -> bool:
        """Whether every branch was followed to its end."""
        return not (self.stuck or self.outgrew)


@dataclass(frozen=True)
class SolutionPoint:
    """A solution to 60 digits, with the branch that it is on. For a family it is one member."""

    values: Mapping[Expr, Expr]
    branch: Branch


@dataclass(frozen=True)
class Solutions:
    """A system's solutions. If `finished`, every branch was followed; if `complete`, none can have been missed."""

    points: tuple[SolutionPoint, ...]
    finished: bool
    complete: bool


@dataclass(frozen=True)
class Limits:
    """Caps on one polynomial and on all the work, counted in products of terms."""

    terms: int
    degree: int
    bits: int
    work: int


SMALL = Limits(terms=600, degree=24, bits=20_000, work=1_500_000)  # safe where nothing can stop the work
LARGE = Limits(terms=20_000, degree=200, bits=1_000_000, work=60_000_000)


class TooLarge(Exception):
    """The algebra outgrew its limits."""
