"""The equations while they are being written."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import prod

import sympy

from schisto.dsl import Dims, Floats, Model, Term, error, hidden_name, limits

from ..symbols import Expr
from .ir import ArrayExpr, History, Role, StateVariable, Transfer


@dataclass(frozen=True)
class Dwell:
    """The stages of the compartments that one `after` flow empties."""

    dim: str
    fixed: bool  # a conveyor, whose cell 0 holds those who entered during this step
    phase: int


@dataclass
class Draft:
    """The parts of `Equations` that the passes add to, with the counters that make hidden names unique."""

    model: Model
    shapes: dict[tuple[str, Term], tuple[int, ...]]
    sizes: dict[str, int] = field(default_factory=dict)
    dwells: dict[str, Dwell] = field(default_factory=dict)
    arrays: dict[str, tuple[Dims, Floats]] = field(default_factory=dict)
    definitions: dict[str, ArrayExpr] = field(default_factory=dict)
    variables: dict[str, StateVariable] = field(default_factory=dict)
    unknowns: dict[str, Dims] = field(default_factory=dict)
    histories: dict[str, History] = field(default_factory=dict)
    transfers: list[Transfer] = field(default_factory=list)
    channels: dict[str, ArrayExpr] = field(default_factory=dict)
    shortfalls: list[ArrayExpr] = field(default_factory=list)
    draws: dict[str, Expr] = field(default_factory=dict)  # by the variable that holds one for a step
    marks: dict[str, Expr] = field(default_factory=dict)
    origins: dict[str, Term] = field(default_factory=dict)
    counts: list[tuple[str, Expr]] = field(default_factory=list)  # a tally, and the weighted flows that it counts
    accruals: list[tuple[str, Expr]] = field(default_factory=list)  # a tally, and its growth in a unit of time
    _used: Counter[str] = field(default_factory=Counter)

    def fresh(self, kind: str, of: str = "") -> str:
        """Make a hidden name that is not yet in use, such as `draw#2`, or `S#taken#1` for something `of` S."""
        stem = hidden_name(kind, of=of) if of else kind
        self._used[stem] += 1
        return hidden_name(self._used[stem], of=stem)

    def order(self, *groups: Iterable[str]) -> Dims:
        """Merge groups of dimensions into one, in the order that all arrays follow."""
        wanted = {dim for group in groups for dim in group}
        return tuple(dim for dim in self.sizes if dim in wanted)

    def define(self, name: str, dims: Iterable[str], value: Expr, shown: str = "") -> Expr:
        """Add a definition, and return its symbol."""
        self.definitions[name] = ArrayExpr(self.order(dims), value, shown)
        return sympy.Symbol(name)

    def declare(self, name: str, dims: Iterable[str], role: Role, initial: Expr, owner: str = "") -> Expr:
        """Add a state variable, and return its symbol."""
        self.variables[name] = StateVariable(self.order(dims), role, initial, owner or name)
        self.check_size(owner or name, self.variables[name].dims)
        return sympy.Symbol(name)

    def constant(self, dims: Dims, values: Floats) -> Expr:
        """Add a constant array, and return its symbol."""
        name = self.fresh("array")
        self.arrays[name] = dims, values
        return sympy.Symbol(name)

    def store(self, compartment: str) -> str:
        """Name the state variable that holds a compartment: itself, or its stages if it has a dwell time."""
        return hidden_name("stages", of=compartment) if compartment in self.dwells else compartment

    def check_size(self, name: str, dims: Dims, copies: int = 1) -> None:
        """Raise E1002 if so many copies of an array over `dims` would have too many cells."""
        cells = copies * prod(self.sizes[dim] for dim in dims)
        if cells > limits.MAX_CELLS:
            declared = self.model.declared(name)
            span = declared.span if declared else self.model.time.span
            hint = f"the limit is {limits.MAX_CELLS:,}: use fewer strata or stages, or a longer step"
            raise error("E1002", f"`{name}` needs {cells:,} cells", span, hint)
