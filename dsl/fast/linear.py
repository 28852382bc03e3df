"""Solves rates of change for the variables in which they are linear."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from ..core import terms
from ..core.graph import operands, walk
from ..core.terms import Term
from .rates import Rates

_MOST_PRODUCTS = 2000


class Product(NamedTuple):
    """Factors over divisors, times at most one unknown. Each is given by its number in a `Linearity`."""

    unknown: str  # or empty
    factors: tuple[int, ...] = ()
    divisors: tuple[int, ...] = ()


Form: TypeAlias = Mapping[Product, Fraction]  # a weighted sum


class NotLinear(Exception):
    """`term` is not linear in the unknowns, or reads them in other cells, or is a let that a control changes."""

    def __init__(self, term: Term) -> None:
        self.term = term


def names_read(term: Term, formulas: Mapping[str, Term]) -> set[str]:
    """Collect the names that a term reads at the same instant, directly or through `formulas`."""
    return {part.name for part in walk(term, lambda part: _parts(part, formulas)) if isinstance(part, terms.Name)}


def _parts(term: Term, formulas: Mapping[str, Term]) -> Sequence[Term]:
    if isinstance(term, terms.Name):
        return [formulas[term.name]] if term.name in formulas else []
    return () if isinstance(term, terms.Tally) else operands(term)


class Linearity:
    """Writes terms as sums that are linear in the `unknowns`. Of `formulas`, only those that read one are opened."""

    def __init__(self, rates: Rates, formulas: Mapping[str, Term], unknowns: Collection[str]) -> None:
        self.rates, self.formulas, self.unknowns = rates, formulas, unknowns
        self._atoms: list[Term] = []
        self._numbers: dict[object, int] = {}
        self._forms: dict[Term, Form | None] = {}  # None for a term that reads no unknown

    def form(self, term: Term) -> Form:
        """Write a term as a linear form, or raise `NotLinear`."""
        for part in walk(term, self._parts, self._forms):
            is_unknown = isinstance(part, terms.Name) and part.name in self.unknowns
            reads = is_unknown or any(self._forms[inner] is not None for inner in self._parts(part))
            self._forms[part] = self._opened(part) if reads else None
        found = self._forms[term]
        return self._constant(term) if found is None else found

    def coefficients(self, form: Form) -> dict[str, Term]:
        """Give the term that multiplies each unknown, and under the empty name what is left."""
        rates, sums = self.rates, defaultdict[str, list[Term]](list)
        for (unknown, factors, divisors), weight in form.items():
            product = rates.call("*", rates.number(weight), *(self._atoms[at] for at in factors))
            divisor = [rates.call("*", *(self._atoms[at] for at in divisors))] if divisors else []
            sums[unknown].append(rates.call("/", product, *divisor) if divisor else product)
        return {unknown: rates.added(parts) for unknown, parts in sums.items()}

    def _parts(self, term: Term) -> Sequence[Term]:
        return () if isinstance(term, terms.Name) and term.name in self.unknowns else _parts(term, self.formulas)

    def _number(self, term: Term) -> int:
        """Number a known term, with one number for a formula that is written twice."""
        key: object = term
        if isinstance(term, terms.Name | terms.Number):
            key = term.name if isinstance(term, terms.Name) else term.value
        elif isinstance(term, terms.Call):
            key = term.op, term.family, *map(self._number, term.args)
        if key not in self._numbers:
            self._numbers[key] = len(self._atoms)
            self._atoms.append(term)
        return self._numbers[key]

    def _constant(self, term: Term) -> Form:
        """Write a term without unknowns, opening only what lets like products cancel."""
        match term:
            case terms.Number(value):
                return _sum([({Product(""): Fraction(1)}, value)])
            case terms.Call("*", factors):
                return self._product(term, map(self._constant, factors))
        return {Product("", (self._number(term),)): Fraction(1)}

    def _opened(self, term: Term) -> Form:
        rates, one = self.rates, Fraction(1)

        def is_known(*parts: Term) -> bool:
            return all(self._forms[part] is None for part in parts)

        match term:
            case terms.Name(name) if name in self.unknowns:
                return {Product(name): one}
            case terms.Name(name) if name not in rates.context.changed or name not in rates.model.lets:
                return self.form(self.formulas[name])
            case terms.Shown(value):
                return self.form(value)
            case terms.Call("+" | "-" | "neg" as op, args):
                signs = {"-": [one, -one], "neg": [-one]}.get(op, [one] * len(args))
                return _sum(zip(map(self.form, args), signs, strict=True))
            case terms.Call("*", args):
                return self._product(term, map(self.form, args))
            case terms.Call("/", (top, bottom)) if is_known(bottom):
                return self._product(term, [self.form(top), {Product("", (), (self._number(bottom),)): one}])
            case terms.Call("if", (condition, yes, no)) if is_known(condition):
                sides, zero = [self.coefficients(self.form(side)) for side in (yes, no)], rates.number(0)
                names = {**sides[0], **sides[1]}
                return self._from({x: rates.call("if", condition, *(s.get(x, zero) for s in sides)) for x in names})
            case terms.Reduction(value, over, "sum") if self._lack(value, over):
                return self._from({x: rates.summed(c, over) for x, c in self.coefficients(self.form(value)).items()})
            case terms.Take(value, picks) if is_known(*operands(term)[1:]) and self._lack(value, _dims(picks)):
                return self._from({x: rates.picked(c, picks) for x, c in self.coefficients(self.form(value)).items()})
        raise NotLinear(term)

    def _lack(self, term: Term, dims: Collection[str]) -> bool:
        """Tell whether the unknowns in a term are the same all along these dimensions."""
        declared = {**self.rates.model.totals, **self.rates.model.variables}
        return all(set(dims).isdisjoint(declared[x].dims) for x, _, _ in self.form(term) if x)

    def _from(self, coefficients: Mapping[str, Term]) -> Form:
        return {Product(unknown, (self._number(term),)): Fraction(1) for unknown, term in coefficients.items()}

    def _bracketed(self, form: Form) -> Form:
        """Gather what has no unknown into one factor, so that a formula keeps its `N - I - R`."""
        known = {product: weight for product, weight in form.items() if not product.unknown}
        rest = {product: weight for product, weight in form.items() if product.unknown}
        return {**rest, **self._from(self.coefficients(known))} if len(known) > 1 else form

    def _product(self, term: Term, forms: Iterable[Form]) -> Form:
        whole: Form = {Product(""): Fraction(1)}
        for form in map(self._bracketed, forms):
            pairs = [(a, b) for a in whole for b in form]
            if len(pairs) > _MOST_PRODUCTS or any(a.unknown and b.unknown for a, b in pairs):
                raise NotLinear(term)
            whole = _sum(({_times(a, b): whole[a]}, form[b]) for a, b in pairs)
        return whole


def _dims(picks: Iterable[terms.Pick]) -> list[str]:
    return [pick.dim for pick in picks]


def _times(a: Product, b: Product) -> Product:
    return Product(a.unknown or b.unknown, tuple(sorted(a.factors + b.factors)), tuple(sorted(a.divisors + b.divisors)))


def _sum(weighted: Iterable[tuple[Form, Fraction]]) -> Form:
    total = defaultdict[Product, Fraction](Fraction)
    for form, weight in weighted:
        for product, own in form.items():
            total[product] += weight * own
    return {product: weight for product, weight in total.items() if weight}


class Rest(NamedTuple):
    """A variable's rest, `inflow / loss`. The inflow may read those that come before it in its block."""

    inflow: Term | None
    loss: Term | None


def solve(rates: Rates, rows: Mapping[str, Mapping[str, Term]]) -> dict[str, Rest]:
    """Solve for the unknowns that name the rows, by elimination from the last. A row has `coefficients`."""
    declared, left, found = {**rates.model.totals, **rates.model.variables}, {x: dict(rows[x]) for x in rows}, {}
    while left:
        name, row = left.popitem()
        loss = rates.call("neg", row.pop(name)) if name in row else None
        parts = [rates.call("*", factor, rates.read(declared[x])) if x else factor for x, factor in row.items()]
        found[name] = Rest(rates.added(parts) if parts else None, loss)
        for other in left.values():
            if (weight := other.pop(name, None)) and loss:
                for x, factor in row.items():
                    passed = rates.call("/", rates.call("*", weight, factor), loss)
                    other[x] = rates.call("+", other[x], passed) if x in other else passed
    return found
