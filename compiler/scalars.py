"""The expansion of strata: array expressions rewritten as one scalar expression for each cell.

The symbolic solver and the SBML export both expand by this walk, and differ in the kind of scalar that they build.
A new reduction is a row of `_REDUCTIONS`, and any other operation on arrays is a case of `CellExpander.operation`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from schisto.dsl import Dims, Floats, builtins, rounding

from .equations.ir import Equations
from .symbols import Expr, Op

At: TypeAlias = Mapping[str, int]  # a cell, by its position along each dimension
CellIndex: TypeAlias = tuple[str, tuple[int, ...]]  # a name, and positions along its `CellExpander.dims`
Scalar = TypeVar("Scalar")

# Each with the scalar operation that combines its cells.
_REDUCTIONS: dict[str, builtins.Cellwise] = {"sum": "+", "largest": "max", "smallest": "min"}


class CellExpander(ABC, Generic[Scalar]):
    """Rewrites the expressions of `Equations` for one cell at a time. Subclasses say how a scalar is built.

    A method that takes `baseline` reads its expression with no control active if that is true.
    `definitions` holds each cell of a definition that has been expanded, by its key and `baseline`.
    """

    def __init__(
        self, equations: Equations, settings: Mapping[str, Floats], solved: Mapping[str, Floats] | None, most_nodes: int
    ) -> None:
        self.equations, self.model = equations, equations.model
        self.definitions: dict[tuple[CellIndex, bool], Scalar] = {}
        self._settings, self._solved, self._nodes_left = settings, solved, most_nodes
        self._dims: dict[str, Dims] = {}
        self._origins: dict[object, dict[tuple[int, ...], list[At]]] = {}

    def dims(self, name: str) -> Dims:
        """Give the dimensions of a variable or definition in the order declared, and then any of the compiler's."""
        if name not in self._dims:
            variable = self.equations.variables.get(name)
            holders = (
                self.model.declared(variable.owner if variable else name),
                variable,
                self.equations.definitions.get(name),
            )
            self._dims[name] = tuple(dict.fromkeys(dim for holder in holders if holder for dim in holder.dims))
        return self._dims[name]

    def each(self, dims: Dims) -> Iterator[dict[str, int]]:
        """Yield every cell along these dimensions, with the last changing fastest."""
        for positions in product(*(range(self.equations.sizes[dim]) for dim in dims)):
            yield dict(zip(dims, positions, strict=True))

    def each_of(self, names: Iterable[str]) -> Iterator[tuple[str, At]]:
        """Yield every cell of these variables or definitions, with its name."""
        return ((name, at) for name in names for at in self.each(self.dims(name)))

    def key(self, name: str, at: At) -> CellIndex:
        """Identify the cell of `name` at `at`, ignoring the dimensions that it lacks."""
        return name, tuple(at[dim] for dim in self.dims(name))

    def setting(self, public: str, positions: tuple[int, ...]) -> float:
        """Give the value that the user set for one cell of an input, or NaN if it is left alone."""
        return float(self._settings[public][positions]) if public in self._settings else math.nan

    def __call__(self, expr: Expr, at: At, baseline: bool = False) -> Scalar:
        """Give the scalar that `expr` is in the cell `at`."""
        self._nodes_left -= 1
        if self._nodes_left < 0:
            raise self.too_large()
        if expr.is_Symbol:
            return self.named(expr.name, at, baseline)
        return self.operation(expr, at, baseline) if isinstance(expr, Op) else self.arithmetic(expr, at, baseline)

    def named(self, name: str, at: At, baseline: bool = False) -> Scalar:
        """Expand one cell of a constant array, or of a definition. Subclasses handle all other names first."""
        if name in self.equations.arrays:
            dims, values = self.equations.arrays[name]
            return self.number(float(values[tuple(at[dim] for dim in dims)]))
        if (key := (self.key(name, at), baseline)) not in self.definitions:
            self.definitions[key] = self.define(name, {dim: at[dim] for dim in self.dims(name)}, baseline)
        return self.definitions[key]

    def operation(self, expr: Expr, at: At, baseline: bool) -> Scalar:
        """Expand an `Op`: here if it moves between cells, and otherwise by `cellwise`."""
        notes, operands = expr.notes, expr.operands
        match expr.name:
            case name if name in _REDUCTIONS:
                cells = [self(operands[0], {**at, **inner}, baseline) for inner in self.each(notes)]
                return self.combine(_REDUCTIONS[name], cells)
            case "stack":
                return self(operands[at[notes[0]]], at, baseline)
            case "take":
                picks = [(dim, x, self(x, at, baseline)) for dim, x in zip(notes, operands[1:], strict=True)]
                return self._take(operands[0], picks, at, baseline)
            case "place":
                return self.combine("+", [self(operands[0], x, baseline) for x in self._sources(expr, at, baseline)])
            case "rank":
                return self.rank(self(operands[0], at, baseline), self.equations.arrays[notes[0]][1].tolist(), baseline)
            case "solved" if self._solved is not None:
                positions = tuple(at[dim] for dim in self.equations.unknowns[notes[0]])
                return self.number(float(self._solved[notes[0]][positions]))
        return self.cellwise(expr, at, baseline)

    def _take(self, value: Expr, picks: Sequence[tuple[str, Expr, Scalar]], at: At, baseline: bool) -> Scalar:
        """Index `value` along one dimension after another. A pick is a dimension, its index, and that expanded."""
        if not picks:
            return self(value, at, baseline)
        dim, index, position = picks[0]

        def row(number: float) -> Scalar:
            if 0 <= (whole := _whole(number)) < self.equations.sizes[dim]:
                return self._take(value, picks[1:], {**at, dim: whole}, baseline)
            return self.number(0.0 if self.is_fixed(index, position) else math.nan)

        return self.look_up(position, row, self.equations.sizes[dim], baseline)

    def _sources(self, expr: Expr, at: At, baseline: bool) -> list[At]:
        """List the cells of a `place`'s value that land on the cell `at`."""
        split, indices = expr.notes.index(""), expr.operands[1:]
        kept = {dim: at[dim] for dim in expr.notes[split + 1 :]}
        if (key := (indices, *kept.items(), baseline)) not in self._origins:
            origins = defaultdict[tuple[int, ...], list[At]](list)
            spanned = dict.fromkeys(dim for x in indices if x.is_Symbol for dim in self.dims(x.name) if dim not in kept)
            for cell in (origin | kept for origin in self.each(tuple(spanned))):
                origins[tuple(_whole(self.constant(self(x, cell, baseline), baseline)) for x in indices)].append(cell)
            self._origins[key] = origins
        return self._origins[key].get(tuple(at[dim] for dim in expr.notes[:split]), [])

    def look_up(self, position: Scalar, row: Callable[[float], Scalar], rows: int, baseline: bool) -> Scalar:
        """Give the one of `rows` rows that is at `position`, which must be constant unless a subclass allows more."""
        return row(self.constant(position, baseline))

    @abstractmethod
    def number(self, value: float) -> Scalar:
        """Make the scalar for a number, which may be NaN or infinite."""

    @abstractmethod
    def define(self, name: str, at: At, baseline: bool) -> Scalar:
        """Make what stands for one cell of a definition. It is asked once for each."""

    @abstractmethod
    def arithmetic(self, expr: Expr, at: At, baseline: bool) -> Scalar:
        """Expand a number or an operation of sympy's own, such as a sum, a power or `exp`."""

    @abstractmethod
    def cellwise(self, expr: Expr, at: At, baseline: bool) -> Scalar:
        """Expand an `Op` that acts within a cell, such as `if`, `input` or `min`, or raise if it cannot be."""

    @abstractmethod
    def combine(self, name: builtins.Cellwise, values: Sequence[Scalar]) -> Scalar:
        """Join any number of scalars by `+`, or by a function such as `max`."""

    @abstractmethod
    def rank(self, value: Scalar, bounds: list[float], baseline: bool) -> Scalar:
        """Count the rising `bounds` that are at most `value`."""

    @abstractmethod
    def constant(self, position: Scalar, baseline: bool) -> float:
        """Give the number that an index stands for, or raise if it is not constant."""

    @abstractmethod
    def is_fixed(self, index: Expr, position: Scalar) -> bool:
        """Tell whether an index that is out of range reads 0, as in a cell that the checker excluded, and not NaN."""

    @abstractmethod
    def too_large(self) -> Exception:
        """Make the exception for a model that needs more than `most_nodes` nodes."""


def _whole(number: float) -> int:
    """Round an index to a position, or to -1 if it is no whole number."""
    return round(number) if abs(number - np.round(number)) < rounding.OF_INDEX else -1
