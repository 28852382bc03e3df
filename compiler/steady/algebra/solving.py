"""Solving with exact numbers first, and then with symbols, each under a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import sympy

from ...symbols import Expr
from .eliminate import eliminate
from .numbers import Numbers, Real, is_moderate, mp, real
from .plain import Applied, Plain, all_plain, plain
from .points import close, lies_on, real_points
from .radicals import coefficients, with_radicals
from .rewriting import rational, substitute
from .ring import leaves
from .system import LARGE, SMALL, AlgebraicSystem, Branch, EliminationResult, SolutionPoint, Solutions, SolutionStep
from .worker import OutOfTime, within

Result = TypeVar("Result")
Store = Callable[[str, Callable[[], Any]], Any]  # gives what it kept under a key, or else computes and keeps it

BUDGET = 5.0  # seconds of CPU time for each attempt that is too large to run unattended
_MOST_SEARCHES = 16
_FARTHEST = 100  # decades from 1 that a value may draw the search for a root
_MANY = 40  # equations, past which formulas cost seconds and nobody would read them


def _unstored(key: str, compute: Callable[[], Result]) -> Result:
    return compute()


def solve(system: AlgebraicSystem, samples: Mapping[Expr, Expr] | None = None, budget: float = BUDGET) -> Solutions:
    """Find every real solution at the system's values that is not negative where it must not be.

    The branches have numbers for coefficients. For a family, `samples` are the preferred values of free unknowns.
    """
    known = dict(system.values)
    sizes = [int(mp.log10(abs(real(x)))) for x in (*known.values(), *(samples or {}).values()) if x]
    decades = max(min([-4, *sizes]), -_FARTHEST) - 12, min(max([4, *sizes]), _FARTHEST) + 12
    equations = tuple(substitute(e, known) for e in system.equations)
    exact = replace(system, equations=equations, values={}, decades=decades)
    rounded = _with_rational_constants(exact)
    found = _solve(rounded, samples or {}, budget)
    # Rounding hides that one condition repeats others, where that rests on an identity among the constants.
    return _solve(exact, samples or {}, budget) if found.finished and not found.points and rounded != exact else found


def _with_rational_constants(system: AlgebraicSystem) -> AlgebraicSystem:
    """Round each irrational constant, such as `exp(1)`, to a rational of high precision."""
    numbers = Numbers({})
    constants = {x: numbers(x) for x in leaves(system.equations) if not x.free_symbols}
    known = {x: rational(value) for x, value in constants.items() if is_moderate(value)}
    return replace(system, equations=tuple(substitute(e, known) for e in system.equations))


def _solve(system: AlgebraicSystem, samples: Mapping[Expr, Expr], budget: float) -> Solutions:
    """Eliminate a system whose coefficients are numbers, and collect the distinct points of its branches."""
    result = eliminate(system, SMALL)
    if result.outgrew and budget > 0:
        with suppress(OutOfTime):
            larger = within(budget, eliminate, system, LARGE)
            result = larger if larger.branches or not larger.outgrew else result
    # Each equation is searched once for every root of those before it.
    searches = [sum(step.kind == "equation" for step in branch.steps) for branch in result.branches]
    if sum(2**count - 1 for count in searches) > _MOST_SEARCHES:
        result = EliminationResult(tuple(branch for branch in result.branches if branch.kind != "equation"), stuck=True)
    found: list[SolutionPoint] = []
    members = [real_points(system, x, _anywhere(x)) if x.free else [] for x in result.branches]
    for branch, some in sorted(zip(result.branches, members, strict=True), key=_largest_first):
        # One family may cross another at the preferred member, so it is compared at any other.
        if not some or not all(any(_covers(other, system, x) for other in found) for x in some):
            for values in real_points(system, branch, samples):
                if some or not any(_covers(other, system, values) for other in found):
                    found.append(SolutionPoint({symbol: rational(value) for symbol, value in values.items()}, branch))
    bracketed = any(branch.kind == "equation" for branch in result.branches)
    return Solutions(tuple(found), result.finished, result.finished and not bracketed)


def _anywhere(branch: Branch) -> dict[Expr, Expr]:
    """Pick values of no special kind for a family's free unknowns."""
    return {symbol: sympy.Rational(n + 13, n + 11) for n, symbol in enumerate(branch.free)}


def _largest_first(pair: tuple[Branch, Sequence[object]]) -> int:
    """Order families by size. Last come those with no member in sight, which may hold only at a kink."""
    branch, members = pair
    return -len(branch.free) if members else len(branch.free)


def _covers(other: SolutionPoint, system: AlgebraicSystem, point: Mapping[Expr, Real]) -> bool:
    """Tell whether `point` is the solution `other`, or a member of its family."""
    if other.branch.free:
        return lies_on(other.branch, system, point)
    return all(close(value, real(other.values[symbol])) for symbol, value in point.items())


def derive(
    system: AlgebraicSystem,
    solutions: Sequence[SolutionPoint],
    budget: float = BUDGET,
    store: Store = _unstored,
    precise: bool = False,
) -> tuple[list[Branch | None], list[Branch]]:
    """Find the branch in symbols on which each solution lies, or None where that fails. Also give all branches found.

    Quadratics are solved by radicals; if `precise`, in the form that loses no digits at the system's values.
    What is stored serves any values of the same signs, unless something vanishes at one set and not at the other.
    """
    matched: list[Branch | None] = [None] * len(solutions)
    every: list[Branch] = []

    def attempt(part: AlgebraicSystem, how: str, compute: Callable[[], EliminationResult]) -> EliminationResult:
        result: EliminationResult = store(f"{_structure(part)} {how}", compute)
        branches = [one for branch in result.branches for one in with_radicals(branch, system, precise)]
        for at, point in enumerate(solutions):
            alike = (
                x for x in branches if len(x.free) == len(point.branch.free) and _degree(x) <= _degree(point.branch)
            )
            matched[at] = matched[at] or next((x for x in alike if lies_on(x, system, point.values)), None)
        if part is system and branches:
            every[:] = branches
        return result

    def afresh(part: AlgebraicSystem, naming: bool) -> EliminationResult:
        fresh.append(part)
        return eliminate(part, SMALL, naming)

    fresh: list[AlgebraicSystem] = []
    own = repr(sorted((str(symbol), value) for symbol, value in system.values.items()))
    simpler = (_restricted(system, x) for at, x in enumerate(solutions) if not matched[at] and 0 in x.values.values())
    for part in chain([system], simpler):
        for naming in (False, True) if _is_small(part) else ():
            if all(matched):
                break
            outgrew = attempt(part, f"{naming}", partial(afresh, part, naming)).outgrew
            if not outgrew and not all(matched) and part not in fresh:
                # What was stored comes from other values, at which something else may have vanished.
                outgrew = attempt(part, f"{naming} {own}", partial(afresh, part, naming)).outgrew
            if not outgrew:
                break
    simple = (_degree(point.branch) <= 2 for branch, point in zip(matched, solutions, strict=True) if not branch)
    if any(simple) and len(system.unknowns) <= _MANY and budget > 0:
        with suppress(OutOfTime):
            attempt(system, "large", partial(within, budget, eliminate, system, LARGE))
    return matched, every


def in_general(system: AlgebraicSystem, known: dict[Expr, Plain], store: Store = _unstored) -> EliminationResult | None:
    """Find plain branches in symbols that hold every solution, if all are isolated and need no search.

    A polynomial's step has its coefficients for operands.
    """

    def copied(step: SolutionStep) -> SolutionStep:
        if step.kind == "formula":
            return step
        return replace(step, expr=Applied("polynomial", tuple(plain(c, known) for c in coefficients(step))))

    numbers = Numbers(all_plain(system.values, known))
    for naming in (False, True) if _is_small(system) else ():
        result: EliminationResult = store(f"{_structure(system)} {naming}", partial(eliminate, system, SMALL, naming))
        if not all(premise.holds(numbers) for premise in result.premises):  # it was stored at other values
            result = eliminate(system, SMALL, naming)
        if result.stuck or any(branch.free or branch.kind == "equation" for branch in result.branches):
            break
        if result.finished:
            branches = tuple(Branch(tuple(map(copied, branch.steps))) for branch in result.branches)
            return all_plain(replace(result, branches=branches), known)
    return None


def _is_small(system: AlgebraicSystem) -> bool:
    return sum(not e.is_Symbol and e != 0 for e in system.equations) <= _MANY


def _structure(system: AlgebraicSystem) -> str:
    """Make a key for the cache from a system's equations and the signs of its values."""
    signs = sorted((str(symbol), sympy.sign(value)) for symbol, value in system.values.items())
    marked = [sorted(map(str, symbols)) for symbols in (system.nonnegative, system.late)]
    return f"{sympy.srepr((system.equations, system.unknowns))} {signs} {marked}"


def _degree(branch: Branch) -> float:
    """Multiply the degrees of a branch's polynomials, with a quadratic counted as a formula."""
    degrees = (len(coefficients(step)) - 1 for step in branch.steps if step.kind == "polynomial")
    return math.inf if branch.kind == "equation" else max(2, math.prod(n for n in degrees if n > 2))


def _restricted(system: AlgebraicSystem, point: SolutionPoint) -> AlgebraicSystem:
    """Set to 0 the unknowns that are 0 at a point, which often makes the system far simpler."""
    zeros = {symbol: value for symbol, value in point.values.items() if value == 0 and symbol not in point.branch.free}
    known = dict(zeros)
    return replace(system, equations=(*zeros, *(substitute(equation, known) for equation in system.equations)))
