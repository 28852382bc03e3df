"""The names of one derivation: what each means, how to write with them, and which of them need a step."""

from __future__ import annotations

import random
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, count
from typing import Literal, NamedTuple

import sympy

from ...symbols import ONE, ZERO, Expr, Op
from ..algebra import Kind, Numbers, Real, SolutionStep, coefficients, leaves, mp, parts, rational, real, rebuild
from ..algebra.system import TooLarge
from .forms import Forms, has_difference, is_difference, is_negative, length

# What needs no step is `given`: a derived parameter, or a size at the start. The rest is the modeller's or ours.
Role = Literal[
    "given", "let", "variable", "exit", "size", "total", "route", "entry", "strain", "force", "part", "uncontrolled",
    "critical", "side", "result",
]  # fmt: skip


class Definition(NamedTuple):
    """What a name stands for: `expr`, or unless the kind is `formula` a root of `expr`."""

    expr: Expr
    role: Role
    kind: Kind = "formula"


class Notation:
    """Names with their definitions and values, in the order in which they can be evaluated.

    Unless it is `deep`, a `given` name counts as a parameter of its own: nothing is simplified through its definition,
    so a derivative with respect to it is still right.
    """

    def __init__(self, values: Mapping[Expr, Expr], taken: Iterable[str], *, deep: bool, room: int) -> None:
        """`values` are those of the symbols that have no definition. `room` bounds the number of all symbols."""
        self.values, self.taken, self.deep, self._room = values, set(map(_spelling, taken)), deep, room
        self.definitions: dict[Expr, Definition] = {}
        self.quadratics: dict[Expr, Expr] = {}  # of the names defined by a radical, whose derivatives are shorter so
        self.numbers, self._draw = Numbers(values), random.Random(0)
        # Expressions are compared at random numbers near the values, where none are equal by chance.
        self._generic = Numbers({x: self._near(real(values[x])) for x in sorted(values, key=str)})
        self._names: dict[object, Expr] = {}
        self._renamed: dict[Expr, Expr] = {}  # by `named`, since the last name was added
        self._phrases: dict[Expr, float] = {}
        self._depths = [Forms(room, self._meaning(depth), self.named) for depth in range(2 + deep)]

    def copy(self, without: Container[Expr] = (), *, deep: bool = False, values: Mapping[Expr, Expr] = {}) -> Notation:
        """Make a notation with the same names but those left out, to which others can be added apart.

        It may be made `deep`, or have other `values` for some symbols that no root depends on.
        """
        other = Notation({**self.values, **values}, self.taken, deep=self.deep or deep, room=self._room)
        for symbol, definition in self.definitions.items():
            if symbol not in without:
                other.define(symbol, *definition, value=self.numbers(symbol))
        other._phrases |= {x: cost for x, cost in self._phrases.items() if x.free_symbols <= other.definitions.keys()}
        return other

    def _near(self, value: Real) -> Real:
        return (value or mp.one / 1000) * self._draw.randrange(10**12, 10**12 + 10**10) / 10**12

    def fresh(self, *names: str) -> Expr:
        """Make a symbol with the first of these names that is free, or else the first with a number."""
        numbered = (with_suffix(names[0], n) for n in count(2))
        name = next(
            name
            for name in chain(names, numbered)
            if not {_spelling(name), _spelling(name.partition("[")[0])} & self.taken
        )
        self.taken.add(_spelling(name))
        return sympy.Symbol(name)

    def letter(self, *letters: str) -> str:
        """Choose the first of these letters that no name with a number after it uses yet."""
        return next((x for x in letters if not any(f"{x}{n}" in self.taken for n in range(10))), letters[-1])

    def define(self, symbol: Expr, expr: Expr, role: Role, kind: Kind = "formula", value: Real = None) -> Expr:
        """Add a name, and give it back. That of a root needs its `value`."""
        self.definitions[symbol] = Definition(expr, role, kind)
        value = self.numbers.assign(symbol, self.numbers(expr) if kind == "formula" else value)
        if kind != "formula" or (role == "given" and not self.deep):
            self._generic.assign(symbol, self._generic_root(symbol) if role == "result" else self._near(value))
            return symbol
        self._generic.assign(symbol, self.generic(expr))
        if not expr.is_Atom:
            self._names.setdefault(self.key(expr), symbol)
            self._phrases[symbol] = 1
            self._renamed.clear()
        return symbol

    def _generic_root(self, symbol: Expr) -> Real:
        """Follow the largest root of a polynomial to the random values, so that identities in it can be seen."""
        own = coefficients(SolutionStep(symbol, self.definitions[symbol].expr))
        return max(map(abs, mp.polyroots([self.generic(c) for c in reversed(own)], maxsteps=500, extraprec=200)))

    def name(self, expr: Expr, role: Role, *names: str) -> Expr:
        """Give `expr` a new name, unless it is a name or a number already."""
        return expr if (expr := self.named(expr)).is_Atom else self.define(self.fresh(*names), expr, role)

    def prefer(self, phrase: Expr) -> None:
        """Write `phrase`, such as `R0^2 - 1`, wherever it is a factor and makes nothing longer."""
        self._phrases[phrase] = 0.4

    def generic(self, expr: Expr) -> Real:
        """Evaluate `expr` at random values. A function such as `min` is random too, since it has several sides."""
        for one in _functions(expr):
            if one not in self._generic.given:
                self._generic.assign(one, self._near(self.numbers(one)))
        return self._generic(expr)

    def key(self, expr: Expr, sign: int = 1) -> object:
        """Give a key that two expressions share just if they are equal at all values. `sign` multiplies `expr`."""
        value = self.generic(expr) * mp.pi  # so that no simple number lies at an edge of the rounding
        if not mp.isfinite(value):
            return sign * expr
        mantissa, exponent = mp.frexp(value)
        return sign * int(mp.ldexp(mantissa, 110)), exponent

    def depends_on(self, symbol: Expr) -> set[Expr]:
        """Collect a symbol and the names whose values follow it."""
        found = {symbol}
        for name, definition in self.definitions.items():
            found |= {name} if definition.expr.free_symbols & found else set()
        return found

    def written_out(self, expr: Expr, which: Callable[[Expr], bool] = lambda _: True) -> Expr:
        """Replace those names that have a formula, and that `which` accepts, by what they mean."""
        known: dict[Expr, Expr] = {}
        for symbol, (meaning, _, kind) in self.definitions.items():
            known |= {symbol: meaning.xreplace(known)} if kind == "formula" and which(symbol) else {}
        return expr.xreplace(known)

    def _meaning(self, depth: int) -> Callable[[Expr], Expr | None]:
        """Make the rule for which names are written out: none at depth 0, those with steps at 1, and all at 2."""

        def meaning(expr: Expr) -> Expr | None:
            if depth and expr.is_Add and expr in self._phrases:
                return sympy.Add(*(term if (own := meaning(term)) is None else own for term in expr.args))
            base, exponent = expr.as_base_exp()
            found = self.definitions.get(base)
            if not (depth and found and found.kind == "formula") or (found.role == "given" and depth < 2):
                return None
            # A root is a generator of its own, but the square of a square root is rational again.
            power = found.expr**exponent
            return None if any(leaf.is_Pow or isinstance(leaf, Op) for leaf in leaves([power])) else power

        return meaning

    def in_parameters(self, expr: Expr) -> Expr:
        """Write out every name but those that are `given`, and the roots."""
        return self.written_out(expr, lambda x: self.definitions[x].role != "given")

    def named(self, expr: Expr) -> Expr:
        """Put names in place of the parts of `expr` that they equal, and of some terms of a sum."""
        if expr.is_Atom or (expr.is_Mul and len(expr.args) == 2 and expr.args[0] == -1 and expr.args[1].is_Atom):
            return expr
        if expr not in self._renamed:
            self._renamed[expr] = self._with_names(expr)
        return self._renamed[expr]

    def _with_names(self, expr: Expr) -> Expr:
        for sign in (1, -1):
            if (name := self._names.get(self.key(expr, sign))) is not None:
                return sign * name
        expr = rebuild(expr, [self.named(operand) for operand in parts(expr)[1]])
        for name in self._names.values() if expr.is_Add else ():
            meaning, role, _ = self.definitions[name]
            is_worth_it = meaning.is_Add and (role in ("given", "let") or length(meaning) > 2)
            if is_worth_it and len(meaning.args) < len(expr.args):
                for sign in (1, -1):
                    if {sign * term for term in meaning.args} < set(sympy.Add.make_args(expr)):
                        expr += sign * name - sign * meaning
        return expr

    def shortest(self, expr: Expr, *, deep: bool = True, avoiding: Container[Role] = ()) -> Expr:
        """Write `expr` as briefly as can be found, as a product of factors that are positive at the values.

        Unless `deep`, it uses no identity among derived parameters. No factor is a name in a role it is `avoiding`.
        """
        if expr.is_Atom:
            return expr
        if mp.isfinite(value := self.generic(expr)) and (number := rational(value)).q < 1000 and abs(number.p) < 1000:
            return number
        forms, roles = [self._signed(self.named(expr))], self.definitions
        phrases = {
            x: cost for x, cost in self._phrases.items() if roles[next(iter(x.free_symbols))].role not in avoiding
        }
        for depth in self._depths[: 2 + deep]:
            with suppress(TooLarge, ZeroDivisionError):
                if (longest := min(map(length, forms))) > 1:
                    forms.append(self._signed(self._depths[1].tidied(depth.product(expr, phrases, longest))))
        is_signed = has_difference(forms[0])  # if not, no form may bring a difference in
        return min((form for form in forms if is_signed or not has_difference(form)), key=length)

    def factors(self, expr: Expr) -> Sequence[Expr]:
        """List the irreducible factors of the numerator of `expr`, with our own names written out."""
        forms = self._depths[1]
        return [factor.poly for factor, exponent in forms.powers(expr)[1].items() if exponent > 0]

    def _signed(self, expr: Expr, *, outermost: bool = True) -> Expr:
        """Turn round the factors that are negative sums. If the whole product is negative, a difference takes its sign.

        Within a sum, only those are turned that would else look odd, as `-(p - 1)` and `(-a - b)` do.
        """
        if expr.is_Add:
            return sympy.Add(*(self._signed(term, outermost=False) for term in expr.args))
        factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(expr)]
        factors = [(self._signed(base) if base.is_Add else base, n) for base, n in factors]
        sums = [(base, n) for base, n in factors if base.is_Add and n.is_Integer]
        odd = {b for b, _ in sums if outermost or is_negative(expr) or -ONE in b.args or not is_difference(b)}
        turned = {base for base in odd if self.numbers(base) < 0}
        if not outermost and is_negative(expr) and not turned:
            turned = set([base for base, n in sums if n == 1 and is_difference(base) and ONE not in base.args][:1])
        if outermost and self.numbers(expr) < 0:
            turned ^= set([base for base, n in sums if n == 1 and is_difference(base)][:1])
        sign = (-1) ** sum(abs(int(n)) for base, n in sums if base in turned)
        return sympy.Mul(sign, *((-base if base in turned else base) ** n for base, n in factors))


@lru_cache(maxsize=1 << 14)
def _functions(expr: Expr) -> tuple[Expr, ...]:
    """List the outermost of the language's own functions in an expression."""
    return (expr,) if isinstance(expr, Op) else tuple(dict.fromkeys(x for part in expr.args for x in _functions(part)))


def with_suffix(name: str, suffix: object) -> str:
    """Add a subscript to a name, before any cell: `S[age=1]` becomes `S_0[age=1]`."""
    stem, bracket, cell = name.partition("[")
    return f"{stem}_{suffix}{bracket}{cell}"


def _spelling(name: str) -> str:
    """Reduce a name to what a reader sees, since `k1` and `k_1` are typeset alike."""
    return name.replace("_", "")


def gathered(terms: Sequence[Expr]) -> Expr:
    """Add up products, with the factors that they all share taken outside the sum."""
    terms = [term for term in terms if term != 0]
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    shared = sympy.Mul(*set.intersection(*(set(sympy.Mul.make_args(term)) for term in terms)))
    return shared * sympy.Add(*(term / shared for term in terms))
