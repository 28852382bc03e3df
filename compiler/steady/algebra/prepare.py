"""Putting a system into polynomial form: split into smooth cases, with new symbols for all that is not rational."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy

from schisto.dsl import builtins, hidden_name

from ...symbols import ONE, ZERO, Expr, Op
from .numbers import Numbers, parts
from .plain import plain
from .rewriting import rebuild, substitute
from .ring import is_rational
from .system import AlgebraicSystem, Premise

_HIGHEST_RADICAL = 4
_MOST_CASES, _MOST_KINKS = 64, 10


def cases(system: AlgebraicSystem, premises: list[Premise]) -> tuple[list[AlgebraicSystem], bool]:
    """Split a system into cases without kinks, whose solutions where no divisor is 0 include all of its own.

    Each side of an `if`, `min`, `max` or `abs` is a case, and so is each empty population, where 0 / 0 is 0.
    Also says whether these are all, since there may be too many. What it reads from the values is added to `premises`.
    """
    unknowns, numbers = set(system.unknowns), Numbers(system.values)

    def is_nonzero_constant(expr: Expr) -> bool:
        if expr.free_symbols & unknowns:
            return False
        premises.append(Premise(plain(expr, {}), int(numbers(expr) != 0)))
        return bool(premises[-1].sign)

    pending, found = [_with_totals(system, is_nonzero_constant)], []
    seen: set[frozenset[Expr]] = set()
    while pending and len(seen) < _MOST_CASES:
        equations = pending.pop(0)
        if frozenset(equations) in seen or any(e.has(sympy.zoo, sympy.nan) for e in equations):
            continue
        seen.add(frozenset(equations))
        if any(map(is_nonzero_constant, equations)):
            continue
        nodes = list(dict.fromkeys(x for x in sympy.preorder_traversal(sympy.Tuple(*equations)) if x.args))
        kinks = [x for x in nodes if isinstance(x, Op) and _sides(x) and x.free_symbols & unknowns]
        if len(kinks) > _MOST_KINKS:
            return [], False
        if kinks:
            pending += [_substituted(equations, {kinks[0]: side}) for side in _sides(kinks[0])]
            continue
        found.append(replace(system, equations=equations))
        for divisor in (x.base for x in nodes if x.is_Pow and x.exp.is_negative):
            empty = dict.fromkeys((x for x in system.unknowns if x in divisor.free_symbols), ZERO)
            if empty and system.nonnegative.issuperset(empty) and substitute(divisor, dict(empty)) == 0:
                pending.append((*_substituted(equations, empty), *empty))
    return found, not pending


def _substituted(equations: tuple[Expr, ...], known: dict[Expr, Expr]) -> tuple[Expr, ...]:
    # An equation that only says that an unknown is 0 must survive its own substitution.
    memory = dict(known)
    return tuple(e if e.is_Symbol else substitute(e, memory) for e in equations)


def _sides(expr: Expr) -> tuple[Expr, ...]:
    """List the values between which a kink chooses. Any other expression has none."""
    name, operands = parts(expr)
    if name in builtins.CONDITIONS:
        return ZERO, ONE
    if name == "abs":
        return operands[0], -operands[0]
    return operands[1:] if name == "if" else operands if name in ("min", "max") else ()


def _with_totals(system: AlgebraicSystem, is_nonzero_constant: Callable[[Expr], bool]) -> tuple[Expr, ...]:
    """Replace each sum of unknowns that one equation fixes by its value, in the other equations."""
    equations, unknowns = list(system.equations), set(system.unknowns)
    for at in range(len(equations)):
        terms = sympy.Add.make_args(equations[at])
        members = [term for term in terms if term in unknowns]
        rest = sympy.Add(*(term for term in terms if term not in unknowns))
        if len(members) > 1 and is_nonzero_constant(rest):
            known = {sympy.Add(*members): -rest}
            equations = [e if other == at else substitute(e, known) for other, e in enumerate(equations)]
    return tuple(equations)


@dataclass(frozen=True)
class Atom:
    """A function of unknowns that is no polynomial, such as `exp(-x)`, for which `symbol` stands in the ring.

    `expr` reads the unknowns only through its `cores`. `known` is a symbol for its value once that is found.
    """

    symbol: Expr
    expr: Expr
    cores: tuple[Expr, ...]
    known: Expr

    def inverse(self, value: Expr) -> Expr | None:
        """Solve `expr = value` for the one core, if it occurs once and the function can be undone."""
        if len(self.cores) != 1 or self.expr.count(self.cores[0]) != 1:
            return None
        expr, core = self.expr, self.cores[0]
        while expr != core:
            name, operands = parts(expr)
            inner = next(operand for operand in operands if operand.has(core))
            others = [operand for operand in operands if operand is not inner]
            if name in ("Add", "Mul"):
                value = value - sympy.Add(*others) if expr.is_Add else value / sympy.Mul(*others)
            elif name in ("exp", "log"):
                value = sympy.log(value) if name == "exp" else sympy.exp(value)
            elif name == "^":
                value = value ** (1 / others[0]) if inner is operands[0] else sympy.log(value) / sympy.log(others[0])
            else:
                return None
            expr = inner
        return value


class Polynomials:
    """A system as rational `equations`, in its own symbols and new ones, whose `meanings` are in its own.

    The new ones are `constants`, for functions of given symbols; `radicals`; `atoms`; and `forces`, which are
    unknowns that stand for a compound rate such as a force of infection.
    """

    def __init__(self, system: AlgebraicSystem) -> None:
        self.system = system
        self.meanings: dict[Expr, Expr] = {}
        self.constants: dict[Expr, Expr] = {}
        self.forces: dict[Expr, Expr] = {}  # by the ratio that defines each; a radical has none
        self.radicals: list[Expr] = []
        self.atoms: list[Atom] = []
        self.equations: list[Expr] = []
        self._rank = {symbol: at for at, symbol in enumerate(system.unknowns)}
        self._moving = set(system.unknowns)
        self._named: dict[Expr, Expr] = {}
        self._rewritten: dict[Expr, Expr] = {}
        for equation in system.equations:
            self.equations.append(self._rewrite(equation))

    def _moves(self, expr: Expr) -> bool:
        """Tell whether `expr` depends on an unknown."""
        return not self._moving.isdisjoint(expr.free_symbols)

    def _new(self, stem: str, expr: Expr) -> Expr:
        """Make a numbered symbol that stands for `expr`."""
        count = 1 + sum(symbol.name.startswith(hidden_name("", of=stem)) for symbol in self.meanings)
        symbol = self._named[expr] = sympy.Symbol(hidden_name(count, of=stem))
        self.meanings[symbol] = expr.xreplace(self.meanings)
        if self._moves(expr):
            self._moving.add(symbol)
        return symbol

    def _rewrite(self, expr: Expr) -> Expr:
        """Rewrite `expr` as a rational function, with a new symbol for each part that is not one."""
        if expr not in self._rewritten:
            if is_rational(expr):
                new = expr.func(*map(self._rewrite, expr.args)) if expr.args else expr
                new = self._with_force(new) if new.is_Mul else new
            elif not self._moves(expr):
                new = self._new("c", expr)
                self.constants[new] = expr
            elif expr.is_Pow and expr.exp.is_Rational and expr.exp.q <= _HIGHEST_RADICAL:
                new = self._radical(self._rewrite(expr.base), expr.exp.q) ** expr.exp.p
            else:
                new = self._atom(expr)
            self._rewritten[expr] = new
        return self._rewritten[expr]

    def _with_force(self, product: Expr) -> Expr:
        """Rewrite a product of one unknown and a compound rate, with a force in place of that rate."""
        outside = {atom.symbol for atom in self.atoms}
        moving = [x for x in product.args if self._moves(x) and x not in outside]
        bare = [x for x in moving if x.as_base_exp()[0] in self._rank and x.as_base_exp()[1].is_positive]
        if not bare:
            return product
        carrier = min(bare, key=lambda x: (x.as_base_exp()[0] in self.system.late, self._rank[x.as_base_exp()[0]]))
        rate = sympy.Mul(*(x for x in moving if x is not carrier))
        if rate.as_base_exp()[0].is_Atom or rate.free_symbols & outside:
            return product
        return sympy.Mul(*(x for x in product.args if x is carrier or x not in moving)) * self._force(rate)

    def _force(self, expr: Expr) -> Expr:
        """Give the unknown that stands for `expr`, adding its equation when it is new."""
        if expr.is_Symbol:
            return expr
        if expr not in self._named:
            self.forces[self._new("force", expr)] = expr
            self.equations.append(self._named[expr] - expr)
        return self._named[expr]

    def _radical(self, base: Expr, order: int) -> Expr:
        """Give the unknown that stands for a root of `base`, adding its equation when it is new."""
        expr = sympy.Pow(base, sympy.Rational(1, order), evaluate=False)
        if expr not in self._named:
            self.radicals.append(self._new("u", expr))
            self.equations.append(self._named[expr] ** order - base)
        return self._named[expr]

    def _atom(self, expr: Expr) -> Expr:
        """Give the symbol that stands for a function of unknowns, adding its `Atom` when it is new."""
        name, operands = parts(expr)
        if name == "root":
            inner = expr
        else:
            inner = rebuild(expr, [self._around_core(x) if self._moves(x) else x for x in operands])
        if inner not in self._named:
            cores = tuple(sorted(inner.free_symbols & self._moving, key=str))
            symbol = self._new("f", inner)
            self.atoms.append(Atom(symbol, inner, cores, sympy.Symbol(hidden_name(len(self.atoms) + 1, of="k"))))
        return self._named[inner]

    def _around_core(self, expr: Expr) -> Expr:
        """Rewrite `expr` as a linear function of one unknown, which is a new force if it must be."""
        moving = [x for x in expr.args if self._moves(x)]
        if (expr.is_Add or expr.is_Mul) and len(moving) < len(expr.args):
            still = (x for x in expr.args if x not in moving)
            return expr.func(*still, self._around_core(expr.func(*moving)))
        return self._force(expr.func(*map(self._rewrite, expr.args)) if expr.is_Mul else self._rewrite(expr))
