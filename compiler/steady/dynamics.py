"""The change of each cell of a small model, with its conserved totals and the stability of its states."""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import flint
import numpy as np
import sympy

from schisto.dsl import Floats

from ..algebra import Numbers, parts, size, substitute
from ..equations import Update
from ..symbols import DT, Expr, Op, reads
from .expansion import Expansion, NumbersOnly
from .rest import Rest
from .results import Cell, Stability
from .stability import Motion, judge

MOST_CELLS = 120
_LONGEST_CHANGE = 20_000  # written out, for definitions that share others may double it at each level


class Dynamics:
    """`changes` are by cell, in a unit of time for a slope and otherwise in a step, with histories at rest."""

    def __init__(self, rest: Rest, expand: Expansion) -> None:
        equations = rest.equations
        self.rest, self.expand = rest, expand
        variables = {name: v for name, v in equations.variables.items() if v.role != "held"}
        if not suits_algebra(rest):
            raise NumbersOnly
        self.cells = [expand.symbol(name, at) for name in variables for at in expand.each(expand.dims(name))]
        self.infected = [x for x in self.cells if self.owner(x) in rest.model.infected]
        self.initial = {x: expand(sympy.Symbol(expand.cells[x].name), expand.cells[x].at, True) for x in self.cells}
        self.slopes = self._by_cell(equations.slopes)
        self.opening = self._by_cell(equations.opening)
        self.closing = self.after({x: x for x in self.cells}, equations.phases)
        held = dict(self.opening)
        self.remembering = {x: self.slopes.get(x, substitute(self.closing[x], held) - x) for x in self.cells}
        self.changes = {x: self.checked(change) for x, change in self.remembering.items()}

    def owner(self, cell: Expr) -> str:
        return self.rest.equations.variables[self.expand.cells[cell].name].owner

    def checked(self, expr: Expr) -> Expr:
        """`expr` with its histories at rest, if algebra can read it."""
        if size(expr) > _LONGEST_CHANGE:
            raise NumbersOnly
        if self.rest.equations.histories:
            expr = expr.replace(
                lambda x: isinstance(x, Op) and x.name in ("delay", "window"),
                lambda x: x.operands[0] * (x.operands[1] if x.name == "window" else 1),
            )
        strange = reads(expr) - self.expand.cells.keys() - self.expand.parameters.keys()
        if strange or expr.has(sympy.zoo, sympy.nan, sympy.I) or any(x.name == "missing" for x in expr.atoms(Op)):
            raise NumbersOnly
        return expr

    def _by_cell(self, update: Update) -> dict[Expr, Expr]:
        expand = self.expand
        cells = ((name, at) for name in update for at in expand.each(expand.dims(name)))
        return {expand.symbol(name, at): expand(update[name], at) for name, at in cells}

    def after(self, state: Mapping[Expr, Expr], updates: Iterable[Update]) -> dict[Expr, Expr]:
        """A state after each of the updates in turn."""
        now = dict(state)
        for update in updates:
            known = dict(now)
            now |= {x: substitute(value, known) for x, value in self._by_cell(update).items()}
        return now

    def whole(self, names: Iterable[str]) -> dict[Expr, Expr]:
        """The cells of the modeller's variables or groups, each as a sum of ours."""
        expand = self.expand
        cells = ((name, at) for name in names for at in expand.each(expand.dims(name)))
        return {expand.symbol(name, at): expand(sympy.Symbol(name), at) for name, at in cells}

    def arrays(self, values: Mapping[Expr, Expr], cells: Mapping[Expr, Cell]) -> dict[str, Floats]:
        """Values by cell as arrays, with axes in the order of the equations' dimensions."""
        sizes, arrays = self.rest.equations.sizes, {}
        for symbol, (name, at) in cells.items():
            dims = [dim for dim in sizes if dim in at]
            if name not in arrays:
                arrays[name] = np.zeros([sizes[dim] for dim in dims])
            arrays[name][tuple(at[dim] for dim in dims)] = float(values.get(symbol, 0))
        return arrays

    @cached_property
    def laws(self) -> list[dict[Expr, Expr]]:
        """The weights of the conserved totals. Each has the weight 1 at its first cell, which no other has."""
        return conserved(self.remembering, self.expand.parameters)

    @cached_property
    def nonnegative(self) -> frozenset[Expr]:
        """Compartments, and the states that are infected or were not seen to fall from 0 at any of some points."""
        variables, expand = self.rest.equations.variables, self.expand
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
        """None where stability depends on histories."""
        if self.rest.equations.histories:
            return None
        step = float(self.expand.parameters[DT]) if self.rest.equations.on_grid else 0.0
        if not (step and self.slopes):
            return Motion(self.changes, step, (), {}, ())
        slopes = tuple(self.slopes.get(x, sympy.S.Zero) for x in self.cells)
        return Motion(self.changes, step, slopes, self.opening, tuple(self.closing.values()))

    def stability(self, point: Mapping[Expr, Expr], free: int = 0, among: Sequence[Expr] = ()) -> Stability | None:
        """Within the totals, against all cells or those `among`; the `free` most neutral directions are left out."""
        if self.motion is None:
            return None
        cells, step = self.cells, self.motion.step
        matrix = self.motion.matrix(Numbers({**self.expand.parameters, **point}))
        basis = np.eye(len(cells))
        firsts = [cells.index(next(iter(law))) for law in self.laws]
        for first, law in zip(firsts, self.laws, strict=True):
            basis[first] = [-float(law.get(x, 0)) for x in cells]
        kept = [at for at, x in enumerate(cells) if at not in firsts and (not among or x in among)]
        if not np.all(np.isfinite(matrix)):
            return None
        return judge(np.linalg.eigvals((matrix @ basis)[np.ix_(kept, kept)]) / (step or 1), step, free)


def suits_algebra(rest: Rest) -> bool:
    """If not, it is left to numbers whatever its values."""
    sizes, variables = rest.equations.sizes, rest.equations.variables.values()
    return (
        rest.kind == "point"
        and sum(prod(sizes[d] for d in v.dims) for v in variables if v.role != "held") <= MOST_CELLS
    )


def conserved(changes: Mapping[Expr, Expr], values: Mapping[Expr, Expr]) -> list[dict[Expr, Expr]]:
    """The weighted sums of changes that are 0 everywhere, found exactly from random points."""
    known, cells, draw = dict(values), list(changes), random.Random(0)
    exprs = [substitute(change, known) for change in changes.values()]
    opaque: dict[object, Any] = {}

    def at(expr: Expr, point: dict[Expr, Any]) -> Any:
        if expr not in point:
            name, operands = parts(expr)
            inner = [at(operand, point) for operand in operands]
            if expr.is_Rational:
                point[expr] = flint.fmpq(expr.p, expr.q)
            elif expr.is_Add or expr.is_Mul:
                point[expr] = sum(inner) if expr.is_Add else prod(inner)
            elif expr.is_Pow and expr.exp.is_Integer:
                point[expr] = inner[0] ** expr.exp.p if inner[0] else inner[0]
            else:
                # Any other function may as well be a random one.
                key = (expr.args[:2] if isinstance(expr, Op) else name, *inner) if expr.free_symbols else expr
                fresh = flint.fmpq(draw.randrange(1, 2**16))
                point[expr] = fresh if expr.is_Symbol else opaque.setdefault(key, fresh)
        return point[expr]

    # With the columns reversed, the null space comes out with each law's own cell first.
    points: list[dict[Expr, Any]] = [{} for _ in range(len(cells) + 3)]
    rows = [[at(expr, point) for expr in reversed(exprs)] for point in points]
    if not cells:
        return []
    echelon, rank = flint.fmpq_mat(rows).rref()
    table = [row[::-1] for row in echelon.tolist()[:rank]]
    pivots = {max(column for column, x in enumerate(row) if x): row for row in table}
    laws = []
    for own in (column for column in range(len(cells)) if column not in pivots):
        weights = {column: -row[own] for column, row in sorted(pivots.items()) if row[own]}
        laws.append(
            {cells[own]: sympy.S.One} | {cells[c]: sympy.Rational(int(w.p), int(w.q)) for c, w in weights.items()}
        )
    return laws
