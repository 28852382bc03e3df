"""Splits a rate of change into gains and losses, and tells what each is a product of."""

from __future__ import annotations

from collections.abc import Container
from functools import cache
from math import prod

import sympy

from ..equations.ir import Equations
from ..symbols import ZERO, Expr, Op, in_order, op

_MOST_TERMS = 2000  # of one rate
_LINEAR = ("sum", "take", "place", "/")  # in their first operand


class TooManyTerms(Exception):
    """A rate is too long to be multiplied out."""


class Gains:
    """Reads the terms of a model's equations, through its lets and across its strata.

    Sums of constants are left whole, as is what remains of a whole: `1 - x` or `N - I - R`. Both count as positive.
    """

    def __init__(self, equations: Equations) -> None:
        model = equations.model
        self.infected = frozenset(model.all_infected)
        self.owners = {name: name for name in (*model.variables, *model.fast)}
        self.owners |= {name: one.owner for name, one in equations.variables.items() if one.role == "compartment"}
        values = {name: one.value for name, one in equations.definitions.items() if name not in self.owners}
        self._symbols: dict[str, frozenset[str]] = {}
        for name in in_order(values, values):
            self._symbols[name] = self.symbols(values[name]) | {name}
        varying = (name for name in values if name not in model.parameters and self.reads(values[name]))
        self._lets = {sympy.Symbol(name): values[name] for name in varying}
        self._parameters = model.parameters.keys()
        self._uninfected = {sympy.Symbol(name) for name, owner in self.owners.items() if owner not in self.infected}
        self.factors = cache(self._factors)

    def symbols(self, expr: Expr) -> frozenset[str]:
        """Collect every name that an expression reads, directly or not."""
        return frozenset[str]().union(*(self._symbols.get(x.name, (x.name,)) for x in expr.free_symbols))

    def reads(self, expr: Expr) -> set[str]:
        """Collect the modeller's variables that an expression reads."""
        return {self.owners[name] for name in self.symbols(expr) if name in self.owners}

    def terms(self, rate: Expr) -> list[Expr]:
        """Multiply a rate out into terms of one sign each."""
        found, waiting = list[Expr](), [rate]
        for _ in range(10 * _MOST_TERMS):
            if not waiting:
                return found
            parts = self._parts(term := waiting.pop())
            waiting += parts[::-1]
            found += [term] * (not parts and term != 0)
            if len(found) > _MOST_TERMS:
                break
        raise TooManyTerms

    def as_written(self, rate: Expr, chosen: Container[Expr]) -> list[Expr]:
        """List the largest parts of a rate that hold only `chosen` terms, so that lets and brackets stay."""
        taken = [term in chosen for term in self.terms(rate)]
        if all(taken) or not any(taken):
            return [rate] * any(taken)
        return [found for part in self._parts(rate) for found in self.as_written(part, chosen)]

    def _factors(self, term: Expr) -> list[Expr]:
        """List what a term is a product of, in whichever cells and at whichever time. A divisor is a power."""
        if term in self._lets:
            return self.factors(self._lets[term])
        inner = term.args if term.is_Mul else ()
        if term.is_Pow and not term.exp.could_extract_minus_sign() and self.reads(term.base):
            inner = (term.base,) * (2 if term.exp.is_Integer else 1)
        elif isinstance(term, Op) and term.name == "/":
            inner = term.operands[0], sympy.Pow(term.operands[1], -1, evaluate=False)
        elif isinstance(term, Op) and term.name in (*_LINEAR, "delay", "window", "^"):
            inner = term.operands[:1]
        elif isinstance(term, Op) and term.name in ("if", "min", "max") and self.reads(term):
            inner = tuple(x for x in term.operands[term.name == "if" :] if x != 0)
        if len(found := [factor for part in inner for factor in self.factors(part)]) > _MOST_TERMS:
            raise TooManyTerms
        return found or [term]

    def is_gain(self, term: Expr) -> bool:
        """Tell whether a term is positive, if parameters and variables are."""
        return prod(map(self._sign, self.factors(term))) > 0

    def core(self, term: Expr) -> Expr:
        """Give the part of a term that varies with the state, which a gain shares with the loss that it comes from."""
        return sympy.Mul(*(x for x in self.factors(term) if self.reads(x)))

    def carriers(self, term: Expr) -> set[str]:
        """Name the variables that are factors of a term."""
        return {self.owners[x.name] for x in self.factors(term) if x.is_Symbol and x.name in self.owners}

    def drivers(self, term: Expr) -> set[str]:
        """Name the infected variables with which a term grows: not those in a divisor or a remainder."""
        factors = {x for x in self.factors(term) if not (x.is_Pow and x.exp.could_extract_minus_sign())}
        return {name for x in factors - self.remainders(term) for name in self.reads(x) & self.infected}

    def remainders(self, term: Expr) -> set[Expr]:
        """Collect the factors of a term that are a whole less the infected, such as `N - I`."""
        sums = (x for x in self.factors(term) if self._is_remainder(x))
        return {x for x in sums if self.reads(x) & self.infected and not x.has(sympy.exp)}  # unlike `1 - exp(-I)`

    def have_one_rate(self, gain: Expr, loss: Expr) -> bool:
        """Tell whether a gain may be part of a loss with the same core: by a shared parameter, or by their numbers."""
        sides = [[x for x in self.factors(term) if not self.reads(x)] for term in (gain, loss)]
        first, second = (self.symbols(sympy.Mul(*side)) & self._parameters for side in sides)
        if first and second:
            return not first.isdisjoint(second)
        numbers = [abs(sympy.Mul(*(x for x in side if x.is_Number))) for side in sides]
        return not second and bool(numbers[0] <= numbers[1])

    def _is_remainder(self, factor: Expr) -> bool:
        """Tell whether a factor is constants or uninfected variables, less terms that vary."""
        losses = [x for x in factor.args if x.could_extract_minus_sign()] if factor.is_Add else []
        wholes = [x for x in factor.args if x not in losses]
        plain = (x in self._uninfected or not self.reads(x) for x in wholes)
        return bool(losses and wholes) and all(map(self.reads, losses)) and all(plain)

    def _sign(self, factor: Expr) -> int:
        """Give the sign of a factor. That of `p - 1` is its number's, as sympy writes `-(1 - p)` so."""
        if factor.is_Add and self.reads(factor):
            return 1
        if factor.is_Add and (number := factor.as_coeff_Add()[0]) != 0:
            return 1 if number > 0 else -1
        return -1 if all(x.as_coeff_Mul()[0] < 0 for x in sympy.Add.make_args(factor)) else 1

    def _parts(self, term: Expr) -> list[Expr]:
        """Open one sum or let in a term, giving parts that add up to it, or none."""
        return self._split(term, self.is_gain(term), False)

    def _split(self, term: Expr, in_gain: bool, is_factor: bool) -> list[Expr]:
        """Do so within a term. A remainder stays whole in a gain, as a factor of something else that varies."""
        if not self.reads(term):
            return []
        if term in self._lets:
            return [self._lets[term]]
        if term.is_Add:
            return [] if in_gain and is_factor and self._is_remainder(term) else list(term.args)
        if term.is_Mul:
            for at, factor in enumerate(term.args):
                rest = sympy.Mul(*term.args[:at], *term.args[at + 1 :])
                if parts := self._split(factor, in_gain, is_factor or bool(self.reads(rest))):
                    return [rest * part for part in parts]
        if not isinstance(term, Op) or term.name not in (*_LINEAR, "if"):
            return []
        operands = term.operands
        if term.name == "if" and ZERO not in operands[1:]:
            return [op("if", *operands[:2], ZERO), op("if", operands[0], ZERO, operands[2])]
        at = 0 if term.name != "if" else 1 if operands[2] == 0 else 2
        parts = self._split(operands[at], in_gain, is_factor)
        return [op(term.name, *operands[:at], part, *operands[at + 1 :], notes=term.notes) for part in parts]
