"""Short forms of rational functions: factored, with common parts gathered and known sums named."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from math import prod
from typing import Any, NamedTuple

import sympy

from ...symbols import Expr, Op
from .numbers import parts
from .rewriting import rebuild, substitute
from .ring import Poly, PolyFactor, Ratio, Ring, leaves
from .system import SMALL, SolutionStep, TooLarge


class _Form(NamedTuple):
    """An expression that is not built yet: sympy is slow, and most candidates are thrown away."""

    size: int
    build: Any  # a sympy class, or None for a leaf
    operands: tuple[Any, ...]


def _leaf(expr: Expr, size: int = 1) -> _Form:
    return _Form(size, None, (expr,))


def _join(build: Any, *forms: _Form) -> _Form:
    """Make the form that applies a sympy class to other forms."""
    return _Form(sum(form.size for form in forms), build, forms)


def _built(form: _Form) -> Expr:
    """Turn a form into a sympy expression."""
    return form.build(*map(_built, form.operands)) if form.build else form.operands[0]


class PolyWriter:
    """Writes ratios of a ring's polynomials as short sympy expressions, trying `effort` ways to gather terms."""

    def __init__(self, ring: Ring, names: Mapping[Expr, Expr] | None = None, effort: int = 0) -> None:
        self.ring, self._effort, self._left = ring, effort, 0
        self._forms: dict[tuple[PolyFactor, bool], _Form] = {}
        self._names: list[tuple[Expr, Poly, set[int]]] = []
        for name, expr in (names or {}).items():
            if expr.is_Add and all(leaf in ring.index for leaf in leaves([expr])):
                top, bottom = ring.ratio(expr)
                if bottom.is_one() and len(top) > 1:
                    self._names.append((name, top, set(ring.degrees(top))))

    def __call__(self, ratio: Ratio) -> Expr:
        self._left = self._effort
        return _built(self._product(*ratio))

    def _product(self, top: Poly, bottom: Poly | None = None) -> _Form:
        """Write a polynomial, or a ratio of two, as a product of its factors."""
        content, factors = self.ring.factor(top)
        if bottom is not None:
            divisor, below = self.ring.factor(bottom)
            content, factors = content / divisor, factors + [(factor, -count) for factor, count in below]
        # Differences are written as `1 - p` rather than `p - 1`, and one of them takes in any minus sign.
        mixed = [(factor, count) for factor, count in factors if not factor.one_sign]
        turned = {factor for factor, _ in mixed if factor.poly.subs(dict.fromkeys(factor.degrees, 0)) == -1}
        content *= (-1) ** sum(count % 2 for factor, count in mixed if factor in turned)
        odd = sorted((factor for factor, count in mixed if count % 2), key=lambda f: (f in turned, -len(f.poly)))
        if content < 0 and odd:
            content, turned = -content, turned ^ {odd[0]}
        number = sympy.Rational(int(content.p), int(content.q))
        forms = [_leaf(number, int(abs(number) != 1 or not factors))]
        for factor, count in factors:
            form = self._sum(factor, factor in turned)
            forms.append(form if count == 1 else _join(sympy.Pow, form, _leaf(sympy.Integer(count), count != -1)))
        return _join(sympy.Mul, *forms)

    def _sum(self, factor: PolyFactor, turned: bool) -> _Form:
        """Write an irreducible factor, negated if it is `turned`."""
        if (factor, turned) not in self._forms:
            self._forms[factor, turned] = self._gather(-factor.poly if turned else factor.poly, factor.degrees)
        return self._forms[factor, turned]

    def _gather(self, poly: Poly, degrees: Collection[int]) -> _Form:
        """Write a sum in the shortest form found by taking out a generator or a named sum."""
        ring = self.ring
        if len(poly) == 1:
            return _leaf(ring.symbols[min(degrees)])
        splits = []
        for name, named, support in self._names:
            if support.issubset(degrees):
                times, rest = divmod(poly, named)
                if times and len(times) + len(rest) < len(poly):
                    splits.append((name, times, rest))
        without = sorted(((poly.subs({at: 0}), at) for at in degrees), key=lambda pair: len(pair[0]))
        shared = len(without[0][0]) < len(poly) - 1
        for rest, at in without[: (6 if len(poly) < 16 else 2) if shared and self._left > 0 else 1]:
            splits.append((ring.symbols[at], (poly - rest) / ring.gens[at], rest))
        self._left -= len(splits)
        forms = (
            _join(sympy.Add, _join(sympy.Mul, _leaf(x), self._product(times)), *([self._product(rest)] if rest else []))
            for x, times, rest in splits
        )
        return min(forms, key=lambda form: form.size)


def size(expr: Expr) -> int:
    """Count the names and numbers that it takes to write `expr`."""

    @cache
    def count(part: Expr) -> int:
        return sum(count(inner) for inner in parts(part)[1] if inner != -1) or 1

    return count(expr)


def closed_forms(
    steps: Sequence[SolutionStep], wanted: Collection[Expr], names: Mapping[Expr, Expr]
) -> dict[Expr, Expr]:
    """Write each wanted symbol with the steps before it substituted, unless that is too long to be of use.

    A root of a polynomial or an equation stays a symbol. `names` are symbols for sums, used where they help.
    """
    formulas = {step.symbol: spelt_out(step.expr) for step in steps if step.kind == "formula"}
    # Substituting a radical last keeps what depends on it short.
    whole = {x: expr for x, expr in formulas.items() if any(leaf.is_Pow for leaf in leaves([expr]))}
    whole = {x: expr for x, expr in whole.items() if expr.is_Mul or expr.is_Add}
    inner = [expr for x, expr in formulas.items() if x not in whole]
    ring = Ring([x for x in leaves([*inner, *whole]) if x in whole or x not in formulas], SMALL)
    for symbol, expr in formulas.items():
        # A step that is too long is left out, and so is each that reads it.
        with suppress(TooLarge, ZeroDivisionError, KeyError):
            if symbol not in whole:
                ring.ratios[symbol] = ring.ratio(expr)
    write = PolyWriter(ring, names, effort=300)
    found: dict[Expr, Expr] = {}

    def closed(expr: Expr) -> Expr:
        if expr not in found:
            if expr in whole:
                found[expr] = inside(whole[expr])
            elif expr in formulas:
                written = write(ring.ratios[expr])
                found[expr] = written.xreplace({leaf: closed(leaf) for leaf in leaves([written])})
            else:
                found[expr] = expr if expr.is_Atom else inside(expr)
        return found[expr]

    def inside(expr: Expr) -> Expr:
        expr = substitute(expr, {x: closed(x) for x in expr.free_symbols if x in formulas})
        return _named(expr, names) if names else expr

    results = {}
    for symbol in wanted:
        with suppress(TooLarge, KeyError):
            if symbol in formulas:
                results[symbol] = closed(symbol)
    return results


def shorten(expr: Expr, names: Mapping[Expr, Expr]) -> Expr:
    """Give the shorter of `expr` and its factored form, in which `names` may stand for their sums."""
    result = sympy.Dummy()
    return min([*closed_forms([SolutionStep(result, expr)], [result], names).values(), spelt_out(expr)], key=size)


def square_root(expr: Expr) -> Expr:
    """Write one of the two square roots of `expr`, with the factors that are squares taken out."""
    try:
        ring = Ring(leaves([expr]), SMALL)
        top, bottom = ring.ratio(expr)
        outside = prod((factor.poly ** (count // 2) for factor, count in ring.factor(top)[1]), start=ring.one)
        write = PolyWriter(ring, effort=300)
        factored = write((outside, ring.one)) * sympy.sqrt(write((top / outside**2, bottom)))
    except TooLarge:
        return sympy.sqrt(expr)
    return min(factored, sympy.sqrt(expr), key=size)


def _named(expr: Expr, names: Mapping[Expr, Expr]) -> Expr:
    """Put names in place of the known sums in `expr`, moving nothing across a function."""
    if all(leaf.is_Symbol for leaf in leaves([expr])):
        return expr if expr.is_Atom else shorten(expr, names)
    return rebuild(expr, [_named(operand, names) for operand in parts(expr)[1]]) if expr.args else expr


def spelt_out(expr: Expr) -> Expr:
    """Write out as `(1 - exp(-h)) / h` each use of the compiler's function for it, which the language lacks."""
    escapes = {x: x.operands[0] for x in expr.atoms(Op) if x.name == "escape"}
    return expr.xreplace({x: (1 - sympy.exp(-spelt_out(h))) / spelt_out(h) for x, h in escapes.items()})
