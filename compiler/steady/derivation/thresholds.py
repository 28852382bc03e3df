"""Formulas at R0 = 1: the critical value of a parameter, and the condition for the bifurcation to be backward."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import sympy

from schisto.dsl import Floats, hidden_name

from ...symbols import ONE, ZERO, Expr
from ..algebra import AlgebraicSystem, derive, exact, mp, rational, solve, substitute
from ..describe import cached_derivation, closed_formulas
from ..expansion import NumbersOnly
from ..formulation import Settings, SteadyEquations
from ..results import Derivation, Direction
from .forms import is_negative, length
from .layout import lay_out
from .notation import Notation
from .paper import NO_FORMULA, Paper

_MOST_TRIED, _MOST_BOUNDS = 3, 2  # parameters to eliminate by R0 = 1; and to give a bound for


def derive_critical(
    steady: SteadyEquations,
    settings: Settings,
    solved: Mapping[str, Floats],
    follows: Mapping[str, Expr],
    cells: Sequence[str],
) -> tuple[Derivation, Expr | None]:
    """Derive the value that some cells of a parameter share in `settings`, where R0 is 1: in steps, and in full."""
    with suppress(*NO_FORMULA):
        paper = Paper.of(steady, settings, solved, follows)
        (notation, _, strains), named = paper.reproduction, paper.named
        first, *others = (named.at_start(sympy.Symbol(cell)) for cell in cells)
        strain = min(strains, key=lambda one: abs(notation.numbers(one.number) - 1), default=None)
        if strain is None or first not in notation.values:
            raise NumbersOnly
        moving = set().union(*map(notation.depends_on, (first, *others)))
        power, rest = (
            _in_terms_of(notation, strain.power, moving).xreplace(dict.fromkeys(others, first)),
            notation.copy(moving, deep=True),
        )
        if (without := substitute(power, {first: ZERO})).is_finite is not False and 0 < rest.numbers(without) < mp.inf:
            _name_uncontrolled(rest, without, strain.power.as_base_exp()[1])
        stem, bracket, cell = cells[0].partition("[")
        symbol = rest.fresh(*(f"{stem}_{mark}" + (bracket + cell) * (not others) for mark in ("c", "critical")))
        value = notation.numbers(first)
        if (formula := _solved_for(rest, power - 1, first)) is None:
            rest.define(symbol, power.xreplace({first: symbol}) - 1, "result", "equation", value)
        else:
            rest.define(symbol, formula, "result")
        if math.isclose(rest.numbers(symbol), value, rel_tol=1e-7):
            steps = lay_out(named, rest, [symbol])
            return steps, None if formula is None else named.in_full(rest, symbol)
    return Derivation(), None


def _in_terms_of(notation: Notation, power: Expr, moving: set[Expr]) -> Expr:
    """Write out the names in a power of a reproduction number that are `moving`, so that it can be solved."""
    whole = notation.written_out(power, moving.__contains__)
    if whole.free_symbols & moving & notation.definitions.keys():
        raise NumbersOnly
    return whole


def _name_uncontrolled(notation: Notation, power: Expr, exponent: Expr) -> None:
    """Name R0 as it is where the parameter is 0, since a critical coverage is usually written in terms of that."""
    if not (short := notation.shortest(power)).is_Atom:
        symbol = notation.define(notation.fresh("R_u", "R0_u"), short ** (1 / exponent), "uncontrolled")
        for phrase in (symbol**exponent, symbol**exponent - 1):
            notation.prefer(phrase)


def _solved_for(notation: Notation, zero: Expr, unknown: Expr) -> Expr | None:
    """Solve an equation for a parameter, on the branch nearest to its value, or give None if there is no formula."""
    values = {x: rational(notation.numbers(x)) for x in zero.free_symbols - {unknown}}
    system = AlgebraicSystem((zero,), (unknown,), values)
    points = sorted(solve(system).points, key=lambda x: abs(x.values[unknown] - notation.values[unknown]))[:1]
    branch = derive(system, points, store=cached_derivation)[0][0] if points else None
    formulas = closed_formulas(branch, {unknown: unknown}, {}, values) if branch and not branch.free else {}
    return notation.shortest(formulas[unknown]) if formulas else None


def derive_direction(
    steady: SteadyEquations, settings: Settings, solved: Mapping[str, Floats], cell: str, threshold: float
) -> Direction | None:
    """Derive when the bifurcation is backward at which the parameter's `cell` is `threshold`, or give None.

    The `settings` must lie near it, where there is an equilibrium with infection. The constant of that one's polynomial
    is a positive multiple of 1 - R0, so a small root is positive below R0 = 1 just if the next coefficient is negative.
    """
    with suppress(*NO_FORMULA):
        paper, varied = Paper.of(steady, settings, solved), sympy.Symbol(cell)
        states = paper.endemic_states()
        polynomial = paper.sizes(states[0], paper.states.laws)[0].polynomial if states else None
        if polynomial and polynomial.threshold is not None and len(paper.reproduction.strains) == 1:
            notation = paper.reproduction.notation.copy(values={varied: exact(threshold)})
            slopes = _at_threshold(notation, polynomial.coefficients[1], polynomial.threshold, varied)
            if best := min(slopes, key=lambda pair: length(pair[1]), default=None):
                return _direction(paper, *best, unbounded=notation.in_parameters(polynomial.threshold).free_symbols)
    return None


def _at_threshold(notation: Notation, slope: Expr, power: Expr, varied: Expr) -> Iterator[tuple[Notation, Expr]]:
    """Yield `slope` with a parameter eliminated by R0 = 1, and the names that remain, for each of a few parameters."""
    if not slope.free_symbols <= notation.numbers.given.keys():
        raise NumbersOnly
    whole = notation.in_parameters(power)
    factors = (x for x in sorted(whole.free_symbols, key=str) if x in notation.values)
    proportional = (x for x in factors if notation.key(whole.xreplace({x: 2 * x})) == notation.key(2 * whole))
    for parameter in list(dict.fromkeys([*proportional, varied]))[:_MOST_TRIED]:
        moving = notation.depends_on(parameter)
        rest = notation.copy(moving)
        with suppress(*NO_FORMULA):
            if (value := _solved_for(rest, _in_terms_of(notation, power, moving) - 1, parameter)) is not None:
                yield rest, rest.shortest(_in_terms_of(notation, slope, moving).xreplace({parameter: value}))


def _direction(paper: Paper, notation: Notation, slope: Expr, unbounded: set[Expr]) -> Direction:
    """Turn `slope < 0` into an inequality between positive sides, and into bounds on parameters that R0 lacks."""
    doubtful = [x for x in sympy.Mul.make_args(slope) if x.is_Add and _may_change_sign(x)]
    is_backward = bool(notation.numbers(slope) < 0)
    if not doubtful:
        return Direction(is_backward, sympy.true if is_backward else sympy.false)
    excess = sympy.Mul(*doubtful) * (1 if (notation.numbers(sympy.Mul(*doubtful)) > 0) == is_backward else -1)
    terms = _signed_terms(excess)
    gains, losses = sympy.Add(*(x for x in terms if not is_negative(x))), -sympy.Add(*filter(is_negative, terms))
    bounds = list(_bounds(notation, notation.in_parameters(excess), unbounded))[:_MOST_BOUNDS]
    bounded = [
        (x, above, notation.define(notation.fresh(f"{x}_c", f"{x}_critical"), e, "result")) for x, above, e in bounds
    ]
    left, right = (
        notation.define(notation.fresh(name), notation.shortest(e), "side")
        for name, e in ((hidden_name("gains"), gains), (hidden_name("losses"), losses))
    )
    steps = lay_out(paper.named, notation, [left, right, *(symbol for _, _, symbol in bounded)])
    sides = [paper.named.in_full(notation, side) for side in (left, right)]
    whole = None if None in sides else sympy.StrictGreaterThan(*sides, evaluate=False)
    return Direction(is_backward, whole, steps, (left, right), tuple(bounded))


def _may_change_sign(expr: Expr) -> bool:
    """Tell whether an expression holds a difference, other than the complement `1 - p` of a share."""
    differences = (x for x in sympy.preorder_traversal(expr) if x.is_Add and any(map(is_negative, x.args)))
    return any(len(x.args) > 2 or ONE not in x.args for x in differences)


def _signed_terms(expr: Expr) -> list[Expr]:
    """Multiply out the differences in an expression, so that each term has a plain sign."""
    factors = sympy.Mul.make_args(expr)
    for factor in (x for x in factors if x.is_Add and _may_change_sign(x)):
        others = sympy.Mul(*(x for x in factors if x is not factor))
        return [term for part in factor.args for term in _signed_terms(others * part)]
    return [expr]


def _bounds(notation: Notation, excess: Expr, barred: set[Expr]) -> Iterator[tuple[Expr, bool, Expr]]:
    """Yield the parameters in which `excess` is linear, each with whether it is positive above its root, and that."""
    found = []
    for x in sorted(excess.free_symbols & notation.values.keys() - barred, key=str):
        at = [excess.xreplace({x: sympy.Integer(n)}) for n in range(3)]
        if not sympy.Tuple(*at).has(sympy.zoo, sympy.nan) and notation.key(at[0] + at[2]) == notation.key(2 * at[1]):
            rest = notation.copy(notation.depends_on(x))
            slope, root = (
                rest.shortest(at[1] - at[0]),
                rest.shortest(at[0] / (at[0] - at[1])) if notation.generic(at[1] - at[0]) else ZERO,
            )
            if notation.numbers(root) > 0 and not _may_change_sign(slope):
                found.append((x, bool(notation.numbers(slope) > 0), root))
    yield from sorted(found, key=lambda one: abs(mp.log(notation.numbers(one[2]) / notation.numbers(one[0]))))
