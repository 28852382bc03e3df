"""The conditions on a model's unknowns, as one system of equations."""

from __future__ import annotations

import math
import random
from collections.abc import Collection

import numpy as np
import sympy

from schisto.dsl import Diagnostic, Span, Term, evaluate, quoted_list
from schisto.dsl import model as checked

from ..algebra import Numbers, Point, System, rational, substitute
from ..symbols import Expr, Op
from .dynamics import Dynamics
from .expansion import Expansion, NumbersOnly
from .rest import Rest, Settings
from .results import Stability

HOLD = "; or, if a setting caused this, `--hold` keeps the unknowns at the file's values"


class Problem:
    """The system has each cell's change at the start, then each cell of each `given`; `sources` says which."""

    def __init__(self, rest: Rest, settings: Settings, varied: Collection[str] = (), loose: bool = False) -> None:
        expand = Expansion(rest.equations, settings, None, varied, loose)
        self.model, self.settings = rest.model, settings
        self.dynamics = dynamics = Dynamics(rest, expand)
        self.wanted: dict[Expr, Expr] = {}  # the modeller's cells
        for name in rest.equations.unknowns:
            for at in expand.each(expand.dims(name)):
                self.wanted[expand.symbol(name, at)] = expand(sympy.Symbol(name), at, initial=True)

        conditions = list(dynamics.changes.values())
        self.sources: list[object] = list(dynamics.cells)
        for given in rest.equations.givens:
            for at in expand.each(given.dims):
                where = expand(given.where, at)
                if where != 0:
                    conditions.append(dynamics.checked(where * (expand(given.left, at) - expand(given.right, at))))
                    self.sources.append(given)
        start = dict(dynamics.initial)
        self.unknowns = dict(expand.unknowns)
        if len(self.unknowns) > 2 * len(dynamics.cells) + 200:
            raise NumbersOnly
        rates = {x for x, cell in self.unknowns.items() if cell.name in self.model.parameters}
        self.infected = [dynamics.initial[x] for x in dynamics.infected]
        self.system = System(
            equations=tuple(_invertible(dynamics.checked(substitute(e, start)), rates) for e in conditions),
            unknowns=tuple(self.unknowns),
            values={**expand.parameters, **expand.sizes},
            nonnegative=frozenset(x for x in self.unknowns if not self._is_signed(x)),
            late=frozenset(dynamics.infected) & self.unknowns.keys(),
        )

    def span(self, symbol: Expr) -> Span:
        declared = self.model.declared(self.dynamics.expand.cells[symbol].name.partition("#")[0])
        return declared.span if declared else Span(self.model.file)

    def _at(self, term: Term, symbol: Expr) -> float:
        at = self.dynamics.expand.cells[symbol].at
        return float(evaluate(self.model, term, self.settings)[tuple(at[dim] for dim in term.dims)])

    def _near(self, symbol: Expr) -> float | None:
        name = self.dynamics.expand.cells[symbol].name.partition("#")[0]
        value = (self.model.parameters.get(name) or self.model.variables[name]).value
        return self._at(value.near, symbol) if isinstance(value, checked.Unknown) and value.near else None

    def _is_signed(self, symbol: Expr) -> bool:
        """A parameter may be negative only if its guess or its range says so."""
        parameter = self.model.parameters.get(self.unknowns[symbol].name)
        if parameter is None and self.model.variables[self.unknowns[symbol].name].group:
            return False
        if (self._near(symbol) or 0) < 0:
            return True
        if parameter is None:
            return symbol not in self.dynamics.nonnegative
        return parameter.range is not None and self._at(parameter.range[0], symbol) < 0

    def _numbers(self, point: Point) -> Numbers:
        return Numbers({**self.system.values, **point.values})

    def values(self, point: Point) -> dict[str, float]:
        numbers = self._numbers(point)
        return {symbol.name: float(numbers(expr)) for symbol, expr in self.wanted.items()}

    def is_infected(self, point: Point) -> bool:
        return any(map(self._numbers(point), self.infected))

    def stability(self, point: Point) -> Stability | None:
        numbers = self._numbers(point)
        state = {x: rational(numbers(size)) for x, size in self.dynamics.initial.items()}
        return self.dynamics.stability({**point.values, **state})

    def distance(self, point: Point) -> float:
        """From the guesses, by ratios where those have a meaning."""
        guesses = ((self._near(symbol), self.values(point)[symbol.name]) for symbol in self.wanted)
        return sum(
            math.log(value / near) ** 2 if value * near > 0 else 1e3 + float(np.arcsinh(abs(value - near)))
            for near, value in guesses
            if near is not None
        )

    def drift(self) -> Diagnostic | None:
        """The groups, or else the variables, that move the same way at each of many values of the unknowns."""
        dynamics, system, draw = self.dynamics, self.system, random.Random(0)
        points = []
        for count in range(60):
            common, spread = draw.uniform(-9, 9), (0, 3, 12)[count % 3]
            point = {x: 10 ** (common + draw.uniform(-spread, spread)) for x in system.unknowns}
            signs = {x: draw.choice((-1, 1)) * point[x] for x in system.unknowns if x not in system.nonnegative}
            points.append(Numbers({**system.values, **point, **signs}))
        changes = dict(zip(dynamics.cells, system.equations, strict=False))
        groups = dynamics.whole(self.model.groups)
        entire: dict[Expr, Expr] = {}
        for symbol, cells in groups.items():
            name = sympy.Symbol(dynamics.expand.cells[symbol].name)
            entire[name] = entire.get(name, 0) + cells
        for totals in (entire, groups, dynamics.whole(self.model.variables)):
            moving: dict[int, list[Expr]] = {1: [], -1: []}
            for symbol, cells in totals.items():
                # Not sympy's sum, so that flows that cancel are seen to do so.
                change = sympy.Add(*(changes[cell] for cell in cells.free_symbols), evaluate=False)
                for sign, names in moving.items():
                    names += [symbol] if all(sign * numbers(change) > 0 for numbers in points) else []
            if moving[1] or moving[-1]:
                return self._drifting(moving[1], moving[-1])
        return None

    def _drifting(self, growing: list[Expr], shrinking: list[Expr]) -> Diagnostic:
        facts = [
            f"{quoted_list([x.name for x in names])} {verb}{'s' * (len(names) == 1)}"
            for names, verb in ((growing, "grow"), (shrinking, "shrink"))
            if names
        ]
        declared = self.model.declared((growing + shrinking)[0].name.partition("[")[0])
        hint = "make what enters equal what leaves, or make one of those rates a `?`"
        if self.model.time.scheme == "hazard":
            hint = f"under `hazard` fewer than `rate * dt` leave in a step: {hint}"
        message = f"the model cannot start at rest: {', and '.join(facts)} whatever the unknowns are"
        return Diagnostic("E1103", message, declared.span if declared else Span(self.model.file), hint + HOLD)


def _invertible(expr: Expr, rates: set[Expr]) -> Expr:
    """`expr` with an exponential for each `escape` of an unknown rate, since that can be undone by a logarithm."""
    escapes = {x: x.operands[0] for x in expr.atoms(Op) if x.name == "escape" and x.free_symbols & rates}
    return expr.xreplace({x: (1 - sympy.exp(-h)) / h for x, h in escapes.items()})
