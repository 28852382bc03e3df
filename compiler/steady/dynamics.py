"""The change of each cell of a small model, with its conserved totals and the stability of its states."""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from math import prod

import numpy as np
import sympy

from schisto.dsl import Floats

from ..equations.ir import Update
from ..symbols import DT, Expr, Op, reads
from .algebra import Numbers, size, substitute
from .expansion import Expansion, NumbersOnly
from .formulation import SteadyEquations
from .results import Cell
from .stability import Motion, Stability, classify_stability
from .totals import Law, conserved

MOST_CELLS = 120
_LONGEST_CHANGE = 20_000  # written out, for definitions that share others may double it at each level


class Dynamics:
    """The scalar dynamics of a small model. Building them raises `NumbersOnly` if algebra cannot take it.

    `changes` has each cell's derivative, or else its change in a step, with every history constant.
    `opening` and `closing` are the updates of a step that come before and after `rhs` is integrated.
    """

    def __init__(self, steady: SteadyEquations, expand: Expansion) -> None:
        equations = steady.equations
        self.steady, self.expand = steady, expand
        variables = {name: v for name, v in equations.variables.items() if v.role != "held"}
        if not suits_algebra(steady):
            raise NumbersOnly
        self.cells = [expand.symbol(name, at) for name, at in expand.each_of(variables)]
        self.infected = [x for x in self.cells if self.owner(x) in steady.model.infected]
        self.initial = {x: expand.named(*expand.cells[x], baseline=True) for x in self.cells}
        self.rhs = self._by_cell(equations.rhs)
        self.opening = self._by_cell(equations.opening)
        self.closing = self.after({x: x for x in self.cells}, equations.phases)
        held = dict(self.opening)
        self.changes_with_history = {x: self.rhs.get(x, substitute(self.closing[x], held) - x) for x in self.cells}
        self.changes = {x: self.readable(change) for x, change in self.changes_with_history.items()}

    @property
    def step(self) -> dict[Expr, Expr]:
        """The symbol `dt` with its value, if the model has a step."""
        return {x: value for x, value in self.expand.parameters.items() if x == DT}

    def owner(self, cell: Expr) -> str:
        """Give the modeller's name for the variable that a cell belongs to."""
        return self.steady.equations.variables[self.expand.cells[cell].name].owner

    def readable(self, expr: Expr) -> Expr:
        """Make each history in `expr` constant, and raise `NumbersOnly` if algebra still cannot read it."""
        if size(expr) > _LONGEST_CHANGE:
            raise NumbersOnly
        if self.steady.equations.histories:
            expr = expr.replace(
                lambda x: isinstance(x, Op) and x.name in ("delay", "window"),
                lambda x: x.operands[0] * (x.operands[1] if x.name == "window" else 1),
            )
        strange = reads(expr) - self.expand.cells.keys() - self.expand.parameters.keys()
        if strange or expr.has(sympy.zoo, sympy.nan, sympy.I) or any(x.name == "missing" for x in expr.atoms(Op)):
            raise NumbersOnly
        return expr

    def _by_cell(self, update: Update) -> dict[Expr, Expr]:
        """Expand an update into a new value for the symbol of each cell."""
        expand = self.expand
        return {expand.symbol(name, at): expand(update[name], at) for name, at in expand.each_of(update)}

    def after(self, state: Mapping[Expr, Expr], updates: Iterable[Update]) -> dict[Expr, Expr]:
        """Apply each of the updates in turn to a state, in symbols."""
        now = dict(state)
        for update in updates:
            known = dict(now)
            now |= {x: substitute(value, known) for x, value in self._by_cell(update).items()}
        return now

    def declared_cells(self, names: Iterable[str]) -> dict[Expr, Expr]:
        """Give each cell of the modeller's variables or groups as a sum of `cells`, such as its stages."""
        expand = self.expand
        return {expand.symbol(name, at): expand.named(name, at) for name, at in expand.each_of(names)}

    def arrays(self, values: Mapping[Expr, Expr], cells: Mapping[Expr, Cell]) -> dict[str, Floats]:
        """Gather values by cell into arrays by name, with axes in the order of the equations' dimensions."""
        sizes, arrays = self.steady.equations.sizes, {}
        for symbol, (name, at) in cells.items():
            dims = [dim for dim in sizes if dim in at]
            if name not in arrays:
                arrays[name] = np.zeros([sizes[dim] for dim in dims])
            arrays[name][tuple(at[dim] for dim in dims)] = float(values.get(symbol, 0))
        return arrays

    @cached_property
    def laws(self) -> list[Law]:
        """The conservation laws that hold at the parameters' values."""
        return conserved(self.changes_with_history, self.expand.parameters)

    @cached_property
    def nonnegative(self) -> frozenset[Expr]:
        """The cells taken never to be negative: compartments, the infected, and states not seen to fall below 0."""
        variables, expand = self.steady.equations.variables, self.expand
        states = [x for x in self.cells if variables[expand.cells[x].name].role == "state" and x not in self.infected]
        start = Numbers({**dict.fromkeys(expand.unknowns, 1), **expand.parameters, **expand.sizes})
        signed = {x for x in states if start(self.initial[x]) < 0}
        draw, calm = random.Random(0), 0
        while calm < 24 and len(signed) < len(states):
            point = {x: 10 ** draw.uniform(-4, 6) for x in (*expand.unknowns, *self.cells)}
            point |= {x: point[x] * draw.choice((-1, 1)) for x in states if x in signed}
            falling = {x for x in states if Numbers({**expand.parameters, **point, x: 0})(self.changes[x]) < 0}
            calm = calm + 1 if falling <= signed else 0
            signed |= falling
        return frozenset(self.cells) - signed

    @cached_property
    def motion(self) -> Motion | None:
        """The equations that decide stability, or None if it depends on histories."""
        if self.steady.equations.histories:
            return None
        step = float(self.expand.parameters[DT]) if self.steady.equations.on_grid else 0.0
        if not (step and self.rhs):
            return Motion(self.changes, step, (), {}, ())
        rhs = tuple(self.rhs.get(x, sympy.S.Zero) for x in self.cells)
        return Motion(self.changes, step, rhs, self.opening, tuple(self.closing.values()))

    def stability(
        self, point: Mapping[Expr, Expr], free: int = 0, among: Sequence[Expr] = (), laws: Sequence[Law] | None = None
    ) -> Stability | None:
        """Classify a state's stability against disturbances that keep the totals, or give None if it is unknown.

        `laws` are the totals, if not all; `among` the cells to disturb, if not all.
        The `free` most neutral directions are left out.
        """
        if self.motion is None:
            return None
        cells, step, laws = self.cells, self.motion.step, self.laws if laws is None else laws
        matrix = self.motion.matrix(Numbers({**self.expand.parameters, **point}))
        basis, firsts = np.eye(len(cells)), [cells.index(next(iter(law))) for law in laws]
        weights = np.array([[float(law.get(x, 0)) for x in cells] for law in laws]).reshape(len(laws), len(cells))
        basis[firsts] = -np.linalg.solve(weights[:, firsts], weights)
        kept = [at for at, x in enumerate(cells) if at not in firsts and (not among or x in among)]
        if not np.all(np.isfinite(matrix)):
            return None
        return classify_stability(np.linalg.eigvals((matrix @ basis)[np.ix_(kept, kept)]) / (step or 1), step, free)


def suits_algebra(steady: SteadyEquations) -> bool:
    """Tell whether the steady state is a point and the model is small. If not, it is always solved numerically."""
    sizes, variables = steady.equations.sizes, steady.equations.variables.values()
    cells = sum(prod(sizes[d] for d in v.dims) for v in variables if v.role != "held")
    return steady.kind == "point" and cells <= MOST_CELLS
