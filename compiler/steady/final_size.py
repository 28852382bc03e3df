"""Derives the final-size equation of an epidemic in a closed population.

Each susceptible cell loses a share that is linear in the infected, whose own changes are linear too. So the whole time
that is spent in each infected cell follows from how many were ever infected, and gives `log(S(0) / S)`.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import sympy

from schisto.dsl import Floats

from ..symbols import ONE, ZERO, Expr, Op
from .algebra import Numbers, close, mp, size, spelt_out, substitute
from .describe import LONGEST
from .dynamics import Dynamics
from .expansion import Expansion, NumbersOnly
from .formulation import Settings, SteadyEquations

_MOST_IN_CYCLES = 8  # infected cells, if the infected can return to one that they left
_LONGEST_UNNAMED = 4  # of a rate of leaving

Row = dict[Expr, Expr]  # a coefficient for each of some cells


@dataclass(frozen=True)
class FinalSizeRelation:
    """The equations that the end of an epidemic obeys, in which `S` is a size at the end and `S(0)` at the start.

    `equations` are pairs of sides, and `others` give further variables from their solution. `names` and `starts` define
    the symbols that are not the model's. The parameters in `dropped` are 0, and are left out.
    """

    equations: tuple[tuple[Expr, Expr], ...]
    others: Mapping[str, Expr]
    names: Mapping[Expr, tuple[Expr, float]]
    starts: Mapping[Expr, float]
    dropped: tuple[str, ...]


def derive_final_size(
    steady: SteadyEquations, settings: Settings, solved: Mapping[str, Floats], end: Mapping[str, float], r0: str
) -> FinalSizeRelation | None:
    """Derive the final-size equations, calling R0 `r0`. It gives None unless they hold for the numbers at the `end`."""
    parameters = [one.public for one in steady.model.parameters.values()]
    try:
        dynamics = Dynamics(steady, Expansion(steady.equations, settings, solved, varied=parameters))
        return None if steady.equations.histories else _Epidemic(dynamics).relation(end, r0)
    except (NumbersOnly, RecursionError):
        return None


class _Epidemic:
    """A model split into its forces of infection and its linear part. Raises `NumbersOnly` if it has no such form."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.infected, expand = dynamics, dynamics.infected, dynamics.expand
        self.cells, draw = set(dynamics.cells), random.Random(0)
        start = dynamics.after(dynamics.initial, (event.update for event in dynamics.steady.once))
        numbers = Numbers({**expand.parameters, **expand.sizes})
        self.start = {cell: numbers(dynamics.readable(value)) for cell, value in start.items()}
        self.declared = dynamics.declared_cells(dynamics.steady.model.variables)
        self.zeros = {symbol: ZERO for symbol, value in expand.parameters.items() if value == 0}
        self.names: dict[Expr, Expr] = {}  # that are made up here
        self.constant: dict[Expr, Expr] = {}  # the sums that forces are divided by, by name
        self.shrinking: dict[Expr, Expr] = {}
        # Nothing is equal by chance at these values.
        self.generic = Numbers({x: (v or ONE) * draw.uniform(1, 1.01) for x, v in expand.parameters.items()})
        for cell in dynamics.cells:
            self.generic.assign(cell, mp.mpf(draw.uniform(1, 2)))

        changes = self._with_named_sums(self._changes())
        healthy = dict.fromkeys(self.infected, ZERO)
        if any(substitute(change, dict(healthy)) != 0 for change in changes.values()):
            raise NumbersOnly
        exposed = [x for x in dynamics.cells if x not in healthy and changes[x].has(x)]
        self.susceptible = [x for x in exposed if self.start[x]]
        if not self.susceptible or any(substitute(changes[x], {x: ZERO}) != 0 for x in exposed):
            raise NumbersOnly
        self.forces = {x: self._row(-changes[x].diff(x)) for x in self.susceptible}
        others = [x for x in dynamics.cells if x not in exposed]
        self.linear = {x: self._row(substitute(changes[x], dict.fromkeys(exposed, ZERO))) for x in others}
        self.shares = {s: {x: self._share(s, changes[x]) for x in others} for s in self.susceptible}
        self.seeds = [x for x in self.infected if self.start[x]]
        entries = {**self.shares, **{x: {x: ONE} for x in self.seeds}}
        self.stays = {source: self._stays(entry) for source, entry in entries.items()}

    def _at_start(self, cell: Expr) -> Expr:
        """Names a size at the start. The only stage that is filled then goes by the name of its compartment."""
        whole = (name for name, stages in self.declared.items() if [x for x in stages.args if self.start[x]] == [cell])
        return sympy.Symbol(f"{next(whole, cell).name}(0)")

    def _changes(self) -> Row:
        """Gives each cell's change. Under `hazard` a step takes exactly its force from `log(S)`, as if all escaped."""
        changes = {x: substitute(change, dict(self.zeros)) for x, change in self.dynamics.changes.items()}
        escapes = (x for x in sympy.Tuple(*changes.values()).atoms(Op) if x.name == "escape")
        plain = {x: ONE for x in escapes if x.free_symbols & self.cells}
        return {x: change.xreplace(plain) for x, change in changes.items()}

    def _with_named_sums(self, changes: Row) -> Row:
        """Replaces each sum of cells that divides something by its name, and notes whether it stays the same."""
        dynamics, expand, model = self.dynamics, self.dynamics.expand, self.dynamics.steady.model
        known = {cells: name for name, cells in dynamics.declared_cells(model.groups).items()}
        for ((name, positions), baseline), expr in expand.definitions.items():
            if name in model.lets and not baseline:
                known.setdefault(expr, expand.symbol(name, dict(zip(expand.dims(name), positions, strict=True))))
        powers = sympy.Tuple(*changes.values()).atoms(sympy.Pow)
        sums = sorted(
            {x.base for x in powers if x.exp == -1 and set(x.base.args) <= self.cells and x.base.is_Add}, key=str
        )
        named = {}
        for number, cells in enumerate(sums, 1):
            named[cells] = known.get(cells) or self._new_name(f"N_{number}" if len(sums) > 1 else "N")
            gains = [self.generic(changes[x]) for x in cells.args]
            stays = abs(mp.fsum(gains)) <= 1e-30 * max(map(abs, gains))
            (self.constant if stays else self.shrinking)[named[cells]] = cells
            self.generic.assign(named[cells], self.generic(cells))
            if cells not in known:
                self.names[named[cells]] = cells
        return {x: change.xreplace(named) for x, change in changes.items()}

    def _new_name(self, name: str) -> Expr:
        while self.dynamics.steady.model.declared(name.partition("[")[0]):
            name = "_".join(name.partition("[")[:2]) + name.partition("[")[2]
        return sympy.Symbol(name)

    def _row(self, expr: Expr) -> Row:
        """Gives the coefficients of an expression that must be linear in the infected cells."""
        row = {x: expr.diff(x) for x in self.infected if expr.has(x)}
        if any(value.free_symbols & self.cells or value.has(sympy.Derivative) for value in row.values()):
            raise NumbersOnly
        return {x: value for x, value in row.items() if value != 0}

    def _share(self, susceptible: Expr, change: Expr) -> Expr:
        """Gives the share of those who leave a susceptible cell that a change gains, whoever infected them."""
        gained, force = self._row(change.diff(susceptible)), self.forces[susceptible]
        shares = [gained.get(x, ZERO) / force[x] for x in force]
        if not shares or gained.keys() - force.keys() or not all(self._equal(shares[0], one) for one in shares):
            raise NumbersOnly
        return sympy.factor(shares[0])

    def _equal(self, a: Expr, b: Expr) -> bool:
        return close(self.generic(a), self.generic(b))

    def _leaving(self, cell: Expr) -> Expr:
        """Gives the rate at which an infected cell is left, by a name if it is a long sum."""
        rate = -self.linear[cell].get(cell, ZERO)
        if not self.generic(rate) > 0:
            raise NumbersOnly
        rate = sympy.factor(rate) if rate.atoms(Op) else rate  # under `hazard` all ways out share one chance
        if not rate.is_Add or size(rate) <= _LONGEST_UNNAMED:
            return rate
        self.names[name := self._new_name(f"k_{cell.name}")] = rate
        self.generic.assign(name, self.generic(rate))
        return name

    def _stays(self, entry: Row) -> Row:
        """Gives the time that is spent in each infected cell, for each one who enters them in these shares."""
        sources = {x: [y for y in self.linear[x] if y != x] for x in self.infected}
        try:
            order = list(TopologicalSorter(sources).static_order())
        except CycleError:
            if len(self.infected) > _MOST_IN_CYCLES:
                raise NumbersOnly from None
            matrix = sympy.Matrix(
                [[self._leaving(x) if x == y else -self.linear[x].get(y, ZERO) for y in sources] for x in sources]
            )
            times = matrix.LUsolve(sympy.Matrix([entry.get(x, ZERO) for x in sources]))
            return dict(zip(sources, map(sympy.factor, times), strict=True))
        stays: Row = {}
        for x in order:
            arrivals = entry.get(x, ZERO) + sympy.Add(*(self.linear[x][y] * stays[y] for y in sources[x]))
            stays[x] = arrivals / self._leaving(x)
        return stays

    def _weights(self, row: Row, direct: Mapping[Expr, Expr] | None = None) -> Row:
        """Gives what a linear rate adds up to over the epidemic, for each one from each susceptible cell or seed."""
        weights = {}
        for source, stays in self.stays.items():
            weight = (direct or {}).get(source, ZERO) + sympy.Add(*(row[x] * stays[x] for x in row))
            weights[source] = ONE if self._equal(weight, ONE) else weight
        return {source: weight for source, weight in weights.items() if weight != 0}

    def _pools(self, weights: Row) -> dict[Expr, list[Expr]]:
        """Joins the susceptible cells and the seeds from which one infection counts the same, under the first."""
        pools: dict[Expr, list[Expr]] = {}
        for source, weight in weights.items():
            pools.setdefault(next((x for x in pools if self._equal(weights[x], weight)), source), []).append(source)
        return pools

    def _whole(self, pool: list[Expr]) -> Expr:
        """Adds up some cells at the start, as a population if they are all of it."""
        for name, cells in self.constant.items():
            if {x for x in cells.args if self.start[x]} == set(pool):
                return name
        return sympy.Add(*map(self._at_start, pool))

    def _total(self, weights: Row) -> Expr:
        """Adds up the weights of all who were ever infected, with any common factor taken out."""
        terms, brackets = [], {}
        for source, pool in self._pools(weights).items():
            weight, whole, left = weights[source], self._whole(pool), sympy.Add(*self.forces.keys() & pool)
            divides = whole in self.constant and weight.has(whole)
            brackets[bracket := sympy.Dummy()] = 1 - left / whole if divides else whole - left
            terms.append((_times(weight, whole) if divides else weight) * bracket)
        return sympy.factor_terms(sympy.Add(*terms)).xreplace(brackets)

    def _exposure(self, cell: Expr, r0: str) -> Expr:
        """Gives the force of infection on a susceptible cell, added up over the whole epidemic."""
        force = self.forces[cell]
        for name, cells in self.shrinking.items():
            if any(value.has(name) for value in force.values()):
                # If deaths are in proportion to the force, the population's own logarithm measures it.
                deaths = self._deaths(cells)
                ratios = [force.get(x, ZERO) * name / deaths[x] for x in deaths]
                if force.keys() != deaths.keys() or not all(self._equal(ratios[0], one) for one in ratios):
                    raise NumbersOnly
                return ratios[0] * sympy.log(self._at_start(name) / name)
        weights = self._weights(force)
        if len(self.susceptible) > 1 or cell not in weights or self.dynamics.steady.model.declared(r0):
            return self._total(weights)
        name, whole, pool = sympy.Symbol(r0), self._whole([cell, *self.seeds]), self._pools(weights)[cell]
        self.names[name] = _times(weights[cell], whole)
        if len(pool) > len(self.seeds):
            return name * (1 - cell / whole)
        rest = {seed: weight for seed, weight in weights.items() if seed not in pool}
        return name * (self._whole(pool) - cell) / whole + self._total(rest)

    def _deaths(self, cells: Expr) -> Row:
        rows = [self.linear.get(x, {}) for x in cells.args]
        deaths = {x: -sympy.expand(sympy.Add(*(row.get(x, ZERO) for row in rows))) for x in self.infected}
        return {x: sympy.factor(rate) for x, rate in deaths.items() if rate != 0}

    def relation(self, end: Mapping[str, float], r0: str) -> FinalSizeRelation | None:
        """Writes the equations, and gives them if they hold at the `end`."""
        equations = [(sympy.log(self._at_start(x) / x), self._exposure(x, r0)) for x in self.susceptible]
        for name, cells in self.shrinking.items():
            equations.append((name, self._at_start(name) - self._total(self._weights(self._deaths(cells)))))
        others = {
            x: (self._at_start(x) if self.start[x] else ZERO) + self._total(self._weights(row, self._arrivals(x)))
            for x, row in self.linear.items()
            if x not in self.infected and x.name in end
        }
        starts = {self._at_start(x): value for x, value in self.start.items()}
        at_start = Numbers(self.start)
        starts |= {name: at_start(cells) for name, cells in self.constant.items()}
        starts |= {self._at_start(name): at_start(cells) for name, cells in self.shrinking.items()}
        numbers = Numbers({**self.dynamics.expand.parameters, **starts, **{x: end.get(x.name, 0) for x in self.cells}})
        for name, expr in (self.shrinking | self.names).items():
            numbers.assign(name, numbers(expr))

        def agree(a: Expr, b: Expr, scale: float) -> bool:
            return math.isclose(numbers(a), numbers(b), rel_tol=1e-7, abs_tol=1e-9 * scale)

        for (left, right), x in zip(equations, [*self.susceptible, *self.shrinking], strict=True):
            # The logarithm of a size that is all but gone has lost its digits.
            found = right if left == x else self._at_start(x) * sympy.exp(-right)
            if size(right) > LONGEST or not agree(x, found, float(starts[self._at_start(x)])):
                return None
        others = {x: expr for x, expr in others.items() if size(expr) <= LONGEST and agree(x, expr, 0)}
        used = sympy.Tuple(*equations, *others.values()).free_symbols
        for name in reversed(self.names):
            used |= self.names[name].free_symbols if name in used else set()
        return FinalSizeRelation(
            tuple((left, spelt_out(right)) for left, right in equations),
            {x.name: spelt_out(expr) for x, expr in others.items()},
            {x: (spelt_out(self.names[x]), float(numbers(x))) for x in reversed(self.names) if x in used},
            {x: float(value) for x, value in starts.items() if x in used and x not in self.names},
            self._dropped(),
        )

    def _dropped(self) -> tuple[str, ...]:
        """Names the parameters that are 0, as whole arrays where every cell is."""
        read = sympy.Tuple(*self.dynamics.changes.values()).free_symbols
        mixed = {x.name.partition("[")[0] for x in read - self.zeros.keys()}
        names = ((x.name, x.name.partition("[")[0]) for x in read & self.zeros.keys())
        return tuple(sorted({cell if array in mixed else array for cell, array in names}))

    def _arrivals(self, cell: Expr) -> Row:
        return {source: shares[cell] for source, shares in self.shares.items()}


def _times(routes: Expr, factor: Expr) -> Expr:
    """Multiplies each route of a sum by a factor that cancels in it, and otherwise the sum as a whole."""
    if all(factor in route.free_symbols for route in sympy.Add.make_args(routes)):
        return sympy.Add(*(route * factor for route in sympy.Add.make_args(routes)))
    return routes * factor
