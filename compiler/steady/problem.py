"""The conditions on a model's unknowns, as one system of equations."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import sympy

from schisto.dsl import Term, evaluate, visible_part
from schisto.dsl import model as checked

from ..symbols import Expr, Op
from .algebra import AlgebraicSystem, Numbers, SolutionPoint, rational, substitute
from .dynamics import Dynamics
from .expansion import Expansion, NumbersOnly
from .formulation import Settings, SteadyEquations
from .ranking import distance
from .stability import Stability


class UnknownsProblem:
    """The equations that fix the `?`s: no cell changes at the start, and each `given` holds.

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

        conditions = list(dynamics.changes.values())
        self.sources: list[object] = list(dynamics.cells)
        for given in steady.equations.givens:
            for at in expand.each(given.dims):
                where = expand(given.where, at)
                if where != 0:
                    conditions.append(dynamics.readable(where * (expand(given.left, at) - expand(given.right, at))))
                    self.sources.append(given)
        start = dict(dynamics.initial)
        self.unknowns = dict(expand.unknowns)
        if len(self.unknowns) > 2 * len(dynamics.cells) + 200:
            raise NumbersOnly
        rates = {x for x, cell in self.unknowns.items() if cell.name in self.model.parameters}
        self.infected = [dynamics.initial[x] for x in dynamics.infected]
        self.system = AlgebraicSystem(
            equations=tuple(_invertible(dynamics.readable(substitute(e, start)), rates) for e in conditions),
            unknowns=tuple(self.unknowns),
            values={**expand.parameters, **expand.sizes},
            nonnegative=frozenset(x for x in self.unknowns if not self._is_signed(x)),
            late=frozenset(dynamics.infected) & self.unknowns.keys(),
        )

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
