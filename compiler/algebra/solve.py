"""Solving with exact numbers first, and then with symbols, each under a budget."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import sympy

from ..symbols import Expr
from .eliminate import eliminate
from .numbers import Numbers, mp, rational, real, substitute
from .points import close, holds, points, with_radicals
from .ring import leaves
from .shorten import closed_forms
from .system import LARGE, SMALL, Branch, Elimination, Point, Solutions, Step, System, TooLarge
from .worker import OutOfTime, within

Result = TypeVar("Result")
Store = Callable[[str, Callable[[], Any]], Any]  # gives what it kept under a key, or else computes and keeps it

BUDGET = 5.0  # seconds for each attempt that is too large to run unattended


def _unstored(key: str, compute: Callable[[], Result]) -> Result:
    return compute()


def _in_worker(system: System, budget: float) -> Elimination:
    try:
        return within(budget, eliminate, system, LARGE) if budget > 0 else Elimination(outgrew=True)
    except OutOfTime:
        return Elimination(outgrew=True)


def solve(system: System, samples: Mapping[Expr, Expr] | None = None, budget: float = BUDGET) -> Solutions:
    """Every real solution at the system's values that is not negative where it must not be.

    The branches have numbers for coefficients. For a family, `samples` are the preferred values of free unknowns.
    """
    known = dict(system.values)
    exact = replace(system, equations=tuple(substitute(e, known) for e in system.equations), values={})
    rounded = _with_rational_constants(exact)
    found = _solve(rounded, samples or {}, budget)
    # Rounding hides that one condition repeats others, where that rests on an identity among the constants.
    return _solve(exact, samples or {}, budget) if not found.points and rounded != exact else found


def _with_rational_constants(system: System) -> System:
    numbers = Numbers({})
    constants = {x: numbers(x) for x in leaves(system.equations) if not x.free_symbols}
    known = {x: rational(value) for x, value in constants.items() if mp.isfinite(value)}
    return replace(system, equations=tuple(substitute(e, known) for e in system.equations))


def _solve(system: System, samples: Mapping[Expr, Expr], budget: float) -> Solutions:
    result = eliminate(system, SMALL)
    if result.outgrew:
        larger = _in_worker(system, budget)
        result = larger if larger.branches or not larger.outgrew else result
    found: list[Point] = []
    for branch in sorted(result.branches, key=lambda branch: -len(branch.free)):
        for values in points(system, branch, samples):
            point = {symbol: rational(value) for symbol, value in values.items()}
            if not any(_covers(other, system, point, branch) for other in found):
                found.append(Point(point, branch))
    bracketed = any(branch.kind == "equation" for branch in result.branches)
    return Solutions(tuple(found), result.finished, result.finished and not bracketed)


def _covers(other: Point, system: System, point: Mapping[Expr, Expr], branch: Branch) -> bool:
    if other.branch.free:
        return (not branch.free or other.branch.free == branch.free) and holds(other.branch, system, point)
    return all(close(real(value), real(other.values[symbol])) for symbol, value in point.items())


def derive(
    system: System,
    solutions: Sequence[Point],
    budget: float = BUDGET,
    store: Store = _unstored,
    steady: bool = False,
) -> tuple[list[Branch | None], list[Branch]]:
    """The branch in symbols on which each solution lies, if one was found; and all the branches found.

    Quadratics are solved by radicals; if `steady`, in the form that loses no digits at the system's values.
    What is stored serves any values of the same signs, unless something vanishes at one set and not at the other.
    """
    signs = sorted((str(symbol), sympy.sign(value)) for symbol, value in system.values.items())
    marked = [sorted(map(str, symbols)) for symbols in (system.nonnegative, system.late)]
    key = sympy.srepr((system.equations, system.unknowns)) + repr((signs, marked))
    own = repr(sorted((str(symbol), value) for symbol, value in system.values.items()))
    attempts: list[tuple[str, Callable[[], Elimination]]] = [
        (key, lambda: eliminate(system, SMALL)),
        (f"{key} {budget}", lambda: _in_worker(system, budget)),
        (key + own, lambda: eliminate(system, SMALL)),
    ]
    matched: list[Branch | None] = [None] * len(solutions)
    every: list[Branch] = []
    outgrew = False
    for count, (name, attempt) in enumerate(attempts):
        if outgrew != (count == 1):
            continue
        result = store(name, attempt)
        branches = [one for branch in result.branches for one in with_radicals(branch, system, steady)]
        every, outgrew = branches or every, result.outgrew
        for at, point in enumerate(solutions):
            alike = (branch for branch in branches if len(branch.free) == len(point.branch.free))
            matched[at] = matched[at] or next((x for x in alike if holds(x, system, point.values)), None)
        if all(matched):
            break
    return matched, every


def formulas(
    steps: Sequence[Step], wanted: Collection[Expr], names: Mapping[Expr, Expr], budget: float = BUDGET
) -> dict[Expr, Expr]:
    """The wanted symbols with all steps substituted, factored and short; none if they are too long to be of use.

    `names` are symbols for sums, used where they shorten a formula. A root that has no formula stays a symbol.
    """
    try:
        try:
            return closed_forms(steps, wanted, names, SMALL)
        except TooLarge:
            return within(budget, closed_forms, steps, list(wanted), names, LARGE) if budget > 0 else {}
    except (TooLarge, OutOfTime, ZeroDivisionError):
        return {}
