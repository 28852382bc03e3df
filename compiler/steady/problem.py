"""The conditions on a model's unknowns, as one system of equations."""

from __future__ import annotations

import random
from collections.abc import Collection

import numpy as np
import sympy

from schisto.dsl import Floats, Term, evaluate, hidden_name, visible_part
from schisto.dsl import model as checked

from ..symbols import ZERO, Expr, Op
from .algebra import AlgebraicSystem, Numbers, SolutionPoint, rational, substitute
from .dynamics import Dynamics
from .expansion import Expansion, NumbersOnly
from .formulation import Settings, SteadyEquations
from .given_r0 import r0_in_unknowns
from .ranking import distance
from .stability import Stability

_R0 = sympy.Symbol(hidden_name("r0"))


class UnknownsProblem:
    """The equations that fix the `?`s: no cell changes at the start, and each `given` holds.

    Where R0 is given and the start need not be at rest, the equations of the cells are 0.

    `sources` has the cell or the `given` behind each equation of `system`, and `wanted` the modeller's unknown cells.
    """

    def __init__(
        self, steady: SteadyEquations, settings: Settings, varied: Collection[str] = (), loose: bool = False
    ) -> None:
        expand = Expansion(steady.equations, settings, None, varied, loose)
        self.model, self.settings = steady.model, settings
        self.dynamics = dynamics = Dynamics(steady, expand)
        cells = expand.each_of(steady.equations.unknowns)
        self.wanted = {expand.symbol(name, at): expand.named(name, at, baseline=True) for name, at in cells}

        conditions = [change if self.model.starts_at_rest else ZERO for change in dynamics.changes.values()]
        self.sources: list[object] = list(dynamics.cells)
        start, known = dict(dynamics.initial), dict[Expr, Expr]()
        for given in steady.equations.givens:
            if given.of_r0:  # its formula reads initial sizes, for which no start must be put in again
                known[_R0] = r0_in_unknowns(steady, settings, self._trial(), expand)
                conditions.append(_R0 - expand(given.right, {}))
                self.sources.append(given)
                continue
            for at in expand.each(given.dims):
                where = expand(given.where, at)
                if where != 0:
                    conditions.append(dynamics.readable(where * (expand(given.left, at) - expand(given.right, at))))
                    self.sources.append(given)
        self.unknowns = dict(expand.unknowns)
        if len(self.unknowns) > 2 * len(dynamics.cells) + 200:
            raise NumbersOnly
        rates = {x for x, cell in self.unknowns.items() if cell.name in self.model.parameters}
        self.infected = [dynamics.initial[x] for x in dynamics.infected]
        self.system = AlgebraicSystem(
            equations=tuple(
                _invertible(dynamics.readable(substitute(e, start).xreplace(known)), rates) for e in conditions
            ),
            unknowns=tuple(self.unknowns),
            values={**expand.parameters, **expand.sizes},
            nonnegative=frozenset(x for x in self.unknowns if not self._is_signed(x)),
            late=frozenset(dynamics.infected) & self.unknowns.keys(),
        )

    def _trial(self) -> dict[str, Floats]:
        """Make values for the unknowns at which nothing vanishes by chance: the guesses, or else arbitrary ones."""
        draw, unknowns = random.Random(0), self.dynamics.expand.unknowns
        return self.dynamics.arrays({x: self._near(x) or draw.randrange(11, 99) / 101 for x in unknowns}, unknowns)

    def _at(self, term: Term, symbol: Expr) -> float:
        """Evaluate a term of the model in the cell that `symbol` stands for."""
        at = self.dynamics.expand.cells[symbol].at
        return float(evaluate(self.model, term, self.settings)[tuple(at[dim] for dim in term.dims)])

    def _near(self, symbol: Expr) -> float | None:
        """Give the modeller's guess for an unknown cell, if there is one."""
        name = visible_part(self.dynamics.expand.cells[symbol].name)
        value = (self.model.parameters.get(name) or self.model.variables[name]).value
        return self._at(value.near, symbol) if isinstance(value, checked.Unknown) and value.near else None

    def _is_signed(self, symbol: Expr) -> bool:
        """Tell whether an unknown may be negative. A parameter may only if its guess or its range says so."""
        parameter = self.model.parameters.get(self.unknowns[symbol].name)
        if parameter is None and self.model.variables[self.unknowns[symbol].name].group:
            return False
        if (self._near(symbol) or 0) < 0:
            return True
        if parameter is None:
            return symbol not in self.dynamics.nonnegative
        return parameter.range is not None and self._at(parameter.range[0], symbol) < 0

    def _numbers(self, point: SolutionPoint) -> Numbers:
        """Make an evaluator of expressions at a solution."""
        return Numbers({**self.system.values, **point.values})

    def values(self, point: SolutionPoint) -> dict[str, float]:
        """Evaluate the modeller's unknown cells at a solution, by name."""
        numbers = self._numbers(point)
        return {symbol.name: float(numbers(expr)) for symbol, expr in self.wanted.items()}

    def is_infected(self, point: SolutionPoint) -> bool:
        """Tell whether any infected cell is not 0 at a solution."""
        return any(map(self._numbers(point), self.infected))

    def stability(self, point: SolutionPoint) -> Stability | None:
        """Classify the stability of the start that a solution gives."""
        numbers = self._numbers(point)
        state = {x: rational(numbers(size)) for x, size in self.dynamics.initial.items()}
        return self.dynamics.stability({**point.values, **state})

    def distance(self, point: SolutionPoint) -> float:
        """Measure how far a solution is from the modeller's guesses."""
        near = np.array([self._near(symbol) for symbol in self.wanted], float)
        return distance(near, np.array(list(self.values(point).values())))


def _invertible(expr: Expr, rates: set[Expr]) -> Expr:
    """Write out each `(1 - exp(-h)) / h` of an unknown rate, since an exponential can be undone by a logarithm."""
    escapes = {x: x.operands[0] for x in expr.atoms(Op) if x.name == "escape" and x.free_symbols & rates}
    return expr.xreplace({x: (1 - sympy.exp(-h)) / h for x, h in escapes.items()})
