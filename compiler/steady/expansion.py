"""A small model's array equations as scalar ones, with its definitions substituted."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import product

import numpy as np
import sympy

from schisto.dsl import Dims, Floats, hidden_name, rounding

from ..equations.ir import Equations
from ..symbols import DT, ONE, ZERO, Expr, Op, choose, op, reads
from .algebra import FUNCTIONS, ROUNDED, TRUTHS, Numbers, exact, is_moderate, parts, power, rational, rebuild
from .formulation import Settings
from .recipe import CellPosition
from .results import Cell

At = Mapping[str, int]

_MOST_WORK = 60_000  # nodes of scalar expressions


class NumbersOnly(Exception):
    """The model is too large for algebra, or has something that algebra cannot read."""


class Expansion:
    """Expands expressions a cell at a time: as the flows read them, or as initial values do.

    Each parameter and given initial size becomes a symbol with a value in `parameters` or `sizes`, but a parameter
    that follows others becomes their formula, unless it is set or `varied`. Without `solved`, a `?` is a symbol in
    `unknowns`. If `loose`, whatever follows others has a symbol too, for how far it is moved from them.
    """

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        solved: Mapping[str, Floats] | None = None,
        varied: Collection[str] = (),
        loose: bool = False,
    ) -> None:
        self.equations, self.model = equations, equations.model
        self._settings, self._solved, self._varied, self._loose = settings, solved, varied, loose
        step = self.model.time.step
        self.parameters: dict[Expr, Expr] = {} if step is None else {DT: sympy.Rational(step)}
        self.sizes: dict[Expr, Expr] = {}
        self.unknowns: dict[Expr, Cell] = {}
        self.cells: dict[Expr, Cell] = {}  # of every symbol made so far
        self.named: dict[tuple[str, tuple[int, ...], bool], Expr] = {}
        # What the values have decided, so that a `Recipe` can tell whether others would decide the same.
        self.inputs: dict[Expr, tuple[CellPosition, Expr | None]] = {}
        self.followers: set[CellPosition] = set()
        self.decisions: dict[Expr, Expr] = {}
        self._work = 0
        self._origins: dict[tuple[object, ...], dict[tuple[int, ...], list[At]]] = {}
        self._owners = {
            node: name
            for name, parameter in self.model.parameters.items()
            for node in equations.definitions[name].value.atoms(Op)
            if node.name == "input" and node.notes == (parameter.public,)
        }

    def each(self, dims: Dims) -> Iterator[dict[str, int]]:
        for positions in product(*(range(self.equations.sizes[dim]) for dim in dims)):
            yield dict(zip(dims, positions, strict=True))

    def dims(self, name: str) -> Dims:
        """In the order declared, and then any stage."""
        variable = self.equations.variables.get(name)
        declared = self.model.declared(variable.owner if variable else name)
        own = declared.dims if declared else ()
        return (*own, *(dim for dim in (variable.dims if variable else ()) if dim not in own))

    def symbol(self, name: str, at: At) -> Expr:
        dims, known = self.dims(name), self.model.dims
        keys = [f"{d}={known[d].coordinates[at[d]]}" if d in known else f"stage={at[d]}" for d in dims]
        symbol = sympy.Symbol(f"{name}[{', '.join(keys)}]" if keys else name)
        self.cells[symbol] = Cell(name, {dim: at[dim] for dim in dims})
        return symbol

    def __call__(self, expr: Expr, at: At, initial: bool = False) -> Expr:
        self._work += 1
        if self._work > _MOST_WORK:
            raise NumbersOnly
        if expr.is_Symbol:
            return self._name(expr, at, initial)
        if isinstance(expr, Op):
            return _signed(self._operation(expr, at, initial))
        if not expr.args:
            return expr
        operands = [self(operand, at, initial) for operand in expr.args]
        # A power of 0 is judged in its product, since 0 / 0 is 0.
        return power(*operands) if expr.is_Pow else _signed(rebuild(expr, operands))

    def _name(self, symbol: Expr, at: At, initial: bool) -> Expr:
        name, equations = symbol.name, self.equations
        if name in equations.arrays:
            dims, values = equations.arrays[name]
            number = float(values[tuple(at[dim] for dim in dims)])
            return exact(number) if math.isfinite(number) else op("missing", notes=["not finite"])
        if name in equations.controls:
            return ZERO if initial else ONE
        if name in equations.definitions:
            dims, value = equations.definitions[name].dims, equations.definitions[name].value
        elif name in equations.variables and initial:
            dims, value = equations.variables[name].dims, equations.variables[name].initial
        elif name in equations.variables:
            return self.symbol(name, at)
        else:
            return sympy.Rational(self.model.time.start) if name == "t" else symbol
        key = name, tuple(at[dim] for dim in dims), initial
        if key not in self.named:
            self.named[key] = self(value, {dim: at[dim] for dim in dims}, initial)
        return self.named[key]

    def _operation(self, expr: Expr, at: At, initial: bool) -> Expr:
        name, notes, operands = expr.name, expr.notes, expr.operands
        match name:
            case "sum":
                return sympy.Add(*(self(operands[0], {**at, **inner}, initial) for inner in self.each(notes)))
            case "stack":
                return self(operands[at[notes[0]]], at, initial)
            case "take":
                taken = dict(zip(notes, self._positions(operands[1:], at, initial), strict=True))
                picks = zip(operands[1:], taken.items(), strict=True)
                if outside := [x for x, (dim, n) in picks if not 0 <= n < self.equations.sizes[dim]]:
                    return ZERO if all(map(self._is_fixed, outside)) else op("missing", notes=["out of range"])
                return self(operands[0], {**at, **taken}, initial)
            case "place":
                return sympy.Add(*(self(operands[0], origin, initial) for origin in self._placed(expr, at, initial)))
            case "rank":
                value = self._decided(self(operands[0], at, initial), initial, must=True)
                return sympy.Integer(sum(bool(exact(b) <= value) for b in self.equations.arrays[notes[0]][1]))
            case "input":
                return self._input(expr, at, initial)
            case "solved":
                return self._unknown(notes[0], at)
            case "initial":
                return self(operands[0], at, True)
            case "if":
                return self._choice(operands, at, initial)
        scalars = [self(operand, at, initial) for operand in operands]
        if name in ROUNDED and all(reads(x) <= self._known(initial).keys() for x in scalars):
            expr = op(name, *operands, notes=[repr(self.model.time.rounding)])
        return _scalar(expr, scalars)

    def _known(self, initial: bool) -> dict[Expr, Expr]:
        return {**self.parameters, **self.sizes} if initial else self.parameters

    def _decided(self, expr: Expr, initial: bool, must: bool = False) -> Expr:
        """The number that `expr` is, if it depends on nothing that is to be solved for; else `expr`."""
        value = self._valued(expr, initial)
        if must and not value.is_Rational:
            raise NumbersOnly
        if value != expr:
            self.decisions[expr] = value
        return value

    def _valued(self, expr: Expr, initial: bool) -> Expr:
        known = self._known(initial)
        if not expr.is_Rational and reads(expr) <= known.keys():
            value = Numbers({symbol: known[symbol] for symbol in reads(expr)})(expr)
            expr = rational(value) if is_moderate(value) else expr
        return expr

    def _positions(self, positions: tuple[Expr, ...], at: At, initial: bool) -> tuple[int, ...]:
        """-1 for one that is no whole number."""
        values = (float(self._decided(self(x, at, initial), initial, must=True)) for x in positions)
        return tuple(round(x) if abs(x - np.round(x)) < rounding.OF_INDEX else -1 for x in values)

    def _is_fixed(self, position: Expr) -> bool:
        """Whether it depends on dimensions alone, so that the checker has excluded the cells that are out of range."""
        while position.is_Symbol and position.name in self.equations.definitions:
            position = self.equations.definitions[position.name].value
        return bool(position.is_Number or (position.is_Symbol and position.name in self.equations.arrays))

    def _placed(self, expr: Expr, at: At, initial: bool) -> list[At]:
        """The cells of a `place`'s value that land on this one."""
        split, positions = expr.notes.index(""), expr.operands[1:]
        kept = {dim: at[dim] for dim in expr.notes[split + 1 :]}
        key = positions, tuple(kept.items()), initial
        if key not in self._origins:
            own = (self.equations.definitions[x.name].dims for x in positions if x.is_Symbol)
            origins = self._origins[key] = defaultdict(list)
            for origin in self.each(tuple(dict.fromkeys(dim for dims in own for dim in dims if dim not in kept))):
                origins[self._positions(positions, origin | kept, initial)].append(origin | kept)
        return self._origins[key].get(tuple(at[dim] for dim in expr.notes[:split]), [])

    def _choice(self, operands: tuple[Expr, ...], at: At, initial: bool) -> Expr:
        condition = self._decided(self(operands[0], at, initial), initial)
        if condition.is_Rational:
            return self(operands[1] if condition else operands[2], at, initial)
        if _only_guards(*operands):
            return self(operands[1], at, initial)
        return choose(condition, *(self(operand, at, initial) for operand in operands[1:]))

    def _unknown(self, name: str, at: At) -> Expr:
        dims = self.equations.unknowns[name]
        if self._solved is not None:
            return exact(float(self._solved[name][tuple(at[dim] for dim in dims)]))
        stores = (store for store, v in self.equations.variables.items() if v.owner == name and v.role != "held")
        symbol = self.symbol(next(stores, name), at)
        self.unknowns[symbol] = Cell(name, {dim: at[dim] for dim in dims})
        return symbol

    def _input(self, expr: Expr, at: At, initial: bool) -> Expr:
        public = expr.notes[0]
        name = self._owners.get(expr, public)
        is_size = name not in self.model.parameters
        values = self.sizes if is_size else self.parameters
        if self._solved is None and name in self.equations.unknowns:
            return self(expr.operands[0], at, initial)
        symbol = self.symbol(name, at)
        setting, place = self._settings.get(public), CellPosition(public, tuple(at[dim] for dim in self.dims(name)))
        number = math.nan if setting is None else float(setting[place.at])
        if math.isfinite(number):
            values[symbol] = exact(number)
            self.inputs[symbol] = place, expr.operands[0] if expr.operands[0].is_Rational else None
            return symbol
        default = self(expr.operands[0], at, initial)
        value = self._valued(default, initial)
        follows = reads(default) and not is_size and public not in self._varied
        if value.is_Rational and not follows and values.setdefault(symbol, value) == value:
            if self.inputs.setdefault(symbol, (place, default))[1] != default:
                self.decisions[default - symbol] = ZERO  # it reads otherwise at the start, and happens to agree
            return symbol
        self.followers.add(place)
        if self._loose and reads(default):
            shift = sympy.Symbol(hidden_name("shift", of=symbol))
            self.cells[shift], self.parameters[shift] = self.cells[symbol], ZERO
            return default + shift
        return default


def _signed(expr: Expr) -> Expr:
    """Declines sympy's infinity, which has no sign: at age 0, `exp(-1 / age)` is 0 in a run."""
    if sympy.zoo in sympy.Mul.make_args(expr):
        raise NumbersOnly
    return expr


def _only_guards(condition: Expr, yes: Expr, no: Expr) -> bool:
    """Whether it is `if x != 0 then a / x else 0`. As an `if`, that would hide the slope where x is 0."""
    name, sides = parts(condition)
    guarded = sides[0] if name == "!=" and sides[1] == 0 else sides[1] if name == "<" and sides[0] == 0 else None
    name, factors = parts(yes)
    if no != 0 or guarded is None:
        return False
    return bool(factors[1] == guarded) if name == "/" else 1 / guarded in sympy.Mul.make_args(yes)


def _scalar(expr: Expr, operands: list[Expr]) -> Expr:
    name = expr.name
    if name == "/":
        return ZERO if operands[0] == 0 else operands[0] / operands[1]
    if name == "^":
        return power(*operands)
    if name in ("log1p", "expm1"):
        return sympy.log(1 + operands[0]) if name == "log1p" else sympy.exp(operands[0]) - 1
    if name not in FUNCTIONS and name not in ("root", "delay", "window"):
        raise NumbersOnly
    if name == "escape" and operands[0] == 0:
        return ONE
    if (name == "and" and ZERO in operands) or (name == "or" and any(x.is_Rational and x != 0 for x in operands)):
        return ZERO if name == "and" else ONE
    new = rebuild(expr, operands)
    whole = name in (*TRUTHS, "floor", "ceil", "mod", "min", "max", "abs")
    if whole and all(x.is_Rational for x in operands) and is_moderate(value := Numbers({})(new)):
        return rational(value)
    return new
