"""Deriving a reproduction number as a sum over routes, each a rate of infection times the time spent infecting."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import sympy

from ...symbols import ONE, ZERO, Expr, op
from ..algebra import Numbers, mp, substitute
from ..expansion import NumbersOnly
from ..next_generation import MOST_ROWS, block_radius, characteristic_orders, irreducible_blocks, linearised
from .forms import length
from .named import EXIT_RATES, SCALE, NamedModel
from .notation import Notation, gathered

_MOST_DETERMINED = 4  # rows of a matrix whose characteristic polynomial is written out
_LONGEST_ROUTE = 300

Matrix = dict[tuple[Expr, Expr], Expr]  # by the cells of its row and its column, without zeros


class Strain(NamedTuple):
    """Cells that infect one another, with their reproduction `number`.

    `zero` is a rational function with the sign of 1 - `number` near that threshold, and `shown` the same in `number`.
    """

    cells: Sequence[Expr]
    number: Expr
    zero: Expr
    shown: Expr


class Routes:
    """Derives the spectral radius of F V^-1 among some `cells`, at `sizes` that are given for all the others.

    It raises `NumbersOnly` if that has no formula.
    """

    def __init__(
        self, named: NamedModel, notation: Notation, cells: Sequence[Expr], sizes: Mapping[Expr, Expr]
    ) -> None:
        self.named, self.notation, self.cells = named, notation, cells
        known = notation.numbers.given
        state = {
            x: notation.numbers(size) if size.free_symbols <= known.keys() else mp.one for x, size in sizes.items()
        }
        rows = linearised([named.scaled[x] for x in cells], cells, sizes, Numbers({**known, **state}).beside(cells))
        self.new: Matrix = {}
        moves: Matrix = {}
        for to, row in zip(cells, rows, strict=True):
            for source, entry in zip(cells, row, strict=True):
                if not entry.free_symbols <= known.keys() | {SCALE}:
                    raise NumbersOnly
                whole, other = (substitute(entry, {SCALE: s}) for s in (ONE, ZERO))
                for matrix, value in ((self.new, whole - other), (moves, other)):
                    matrix |= {(to, source): value} if notation.generic(value) != 0 else {}
        self.exits = named.name_each(notation, {x: -moves.pop((x, x), ZERO) for x in cells}, "exit", *EXIT_RATES)
        self.new, self.moves = ({key: notation.shortest(e) for key, e in each.items()} for each in (self.new, moves))
        self.entered = [x for x in cells if any(to == x for to, _ in self.new)]
        if len(self.entered) > MOST_ROWS:
            raise NumbersOnly
        self._times = {x: self._times_from(x) for x in self.entered}

    def _times_from(self, first: Expr) -> dict[Expr, Expr]:
        """Solve for the mean time that someone who is infected into `first` spends in each cell."""
        exits, moves, arrivals = dict(self.exits), dict(self.moves), {first: ONE}
        for at, cell in enumerate(self.cells):  # Gauss's elimination, which skips over one cell at a time
            later = self.cells[at + 1 :]
            for to in (x for x in later if (x, cell) in moves):
                chance = moves[to, cell] / exits[cell]
                arrivals[to] = arrivals.get(to, ZERO) + chance * arrivals.get(cell, ZERO)
                for source in (x for x in later if (cell, x) in moves):
                    if source == to:
                        exits[to] -= chance * moves[cell, source]
                    else:
                        moves[to, source] = moves.get((to, source), ZERO) + chance * moves[cell, source]
        times: dict[Expr, Expr] = {}
        for cell in reversed(self.cells):
            returns = (moves[cell, x] * time for x, time in times.items() if (cell, x) in moves)
            times[cell] = sympy.Add(arrivals.get(cell, ZERO), *returns) / exits[cell]
        return times

    def _routes(self, pairs: Sequence[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
        """Split the sum of some entries of F V^-1 by the cell that does the infecting."""
        shortest, routes = self.notation.shortest, {}
        for cell, rate in self.exits.items():
            terms = [(self.new[to, cell], self._times[first][cell]) for to, first in pairs if (to, cell) in self.new]
            # The chance of getting there is simplified alone, since a modeller often has a parameter for it.
            if route := gathered([new * shortest(time * rate) / rate for new, time in terms if time != 0]):
                routes[cell] = min(route, shortest(route), sympy.expand_mul(route, deep=False), key=length)
                if length(routes[cell]) > _LONGEST_ROUTE:
                    raise NumbersOnly
        return routes

    def derive(self, symbol: Expr) -> list[Strain]:
        """Define `symbol` as the spectral radius, and give the strains of which that is the largest number."""
        notation = self.notation
        values = {(a, b): notation.generic(self._entry(a, b)) for a in self.entered for b in self.entered}
        blocks = irreducible_blocks(self.entered, {key for key, value in values.items() if value})
        strains = []
        for number, block in enumerate(blocks, 1):
            own = symbol if len(blocks) == 1 else notation.fresh(f"R_{number}", f"R0_{number}")
            orders = characteristic_orders(mp.matrix([[values[a, b] for b in block] for a in block]))
            strains.append(self._define_radius(own, block, orders))
            notation.definitions[own] = notation.definitions[own]._replace(role="result" if own == symbol else "strain")
            if strains[-1].zero == strains[-1].shown and strains[-1].zero.has(own):
                notation.prefer(-strains[-1].zero)
                notation.prefer(1 - strains[-1].zero)
        if len(blocks) != 1:
            notation.define(symbol, op("max", *(one.number for one in strains)) if strains else ZERO, "result")
        return strains

    def _entry(self, to: Expr, first: Expr) -> Expr:
        return sympy.Add(*(self.new[to, x] * time for x, time in self._times[first].items() if (to, x) in self.new))

    def _define_radius(self, symbol: Expr, block: Sequence[Expr], orders: Sequence[int]) -> Strain:
        """Define the spectral radius of a block, given the orders of its minors that do not add up to 0."""
        notation = self.notation
        if list(orders) == [1]:  # a matrix of rank 1, whose radius is its trace
            routes = self._routes([(x, x) for x in block])
            if len(routes) > 1:
                routes = self._named_routes(routes)
            notation.define(symbol, sympy.Add(*routes.values()), "result")
            return Strain(block, symbol, 1 - symbol, 1 - symbol)
        entries = {(a, b): gathered(list(self._routes([(a, b)]).values())) for a in block for b in block}
        names = {key: self._named_entry(expr, *key) for key, expr in entries.items()}
        matrix, period = sympy.Matrix([[names[a, b] for b in block] for a in block]), math.gcd(*orders)
        if (radius := block_radius(matrix, orders)) is not None:
            notation.define(symbol, radius, "result")
            if len(orders) == 1:
                return Strain(block, symbol, 1 - symbol**period, 1 - symbol**period)
        elif len(block) > _MOST_DETERMINED:
            raise NumbersOnly
        else:
            self._define_largest_root(symbol, matrix, orders)
        zero = (sympy.eye(len(block)) - matrix).det("berkowitz")
        other = sympy.expand((matrix**period).trace() / period) - symbol**period  # a quadratic's second root
        return Strain(block, symbol, zero, zero if radius is None else (1 - symbol**period) * (1 - other))

    def _named_entry(self, expr: Expr, to: Expr, first: Expr) -> Expr:
        """Give an entry of the next-generation matrix a step, unless it is a name or a number already."""
        names = (f"{letter}[{to}, {first}]" for letter in "KG")
        return expr if expr.is_Atom else self.notation.define(self.notation.fresh(*names), expr, "entry")

    def _define_largest_root(self, symbol: Expr, matrix: Expr, orders: Sequence[int]) -> None:
        """Define a spectral radius by the characteristic polynomial, whose coefficients are sums of minors."""
        notation, rows = self.notation, matrix.rows
        letter, terms = notation.letter("m", "e", "z"), [symbol**rows]
        for order in orders:
            minors = (matrix.extract(x, x).det("berkowitz") for x in map(list, combinations(range(rows), order)))
            name = notation.define(notation.fresh(f"{letter}_{order}"), sympy.Add(*minors).expand(), "part")
            terms.append((-1) ** order * name * symbol ** (rows - order))
        eigenvalues = mp.eig(mp.matrix([list(map(notation.numbers, row)) for row in matrix.tolist()]), right=False)
        notation.define(symbol, sympy.Add(*terms), "result", "polynomial", max(map(abs, eigenvalues)))

    def _named_routes(self, routes: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Give each route a step. The stages of one compartment make one route."""
        merged: dict[str, list[Expr]] = {}
        for cell, route in routes.items():
            merged.setdefault(self.named.without_stage(cell), []).append(route)
        totals = {
            name: each[0] if len(each) == 1 else self.notation.shortest(gathered(each)) for name, each in merged.items()
        }
        if len(totals) == 1:
            return totals
        notation = self.notation
        return {
            name: notation.define(notation.fresh(f"R_{name}", f"R0_{name}"), e, "route") for name, e in totals.items()
        }
