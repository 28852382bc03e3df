"""The polynomials in a branch: their coefficients, and radicals for those of degree 2."""

from __future__ import annotations

from dataclasses import replace

import sympy

from ...symbols import Expr
from .numbers import Numbers
from .shortening import square_root
from .system import AlgebraicSystem, Branch, SolutionStep


def coefficients(step: SolutionStep) -> list[Expr]:
    """List the coefficients of a step's polynomial, from the constant up."""
    terms: dict[int, list[Expr]] = {}
    for term in sympy.Add.make_args(step.expr):
        coefficient, degree = term.as_coeff_exponent(step.symbol)
        terms.setdefault(int(degree), []).append(coefficient)
    return [sympy.Add(*terms.get(degree, ())) for degree in range(max(terms) + 1)]


def with_radicals(branch: Branch, system: AlgebraicSystem, precise: bool = False) -> list[Branch]:
    """Solve a branch's quadratics by their formula, giving one branch for each choice of roots.

    If `precise`, each root has the form that does not cancel at the system's values.
    """
    at = next((n for n, s in enumerate(branch.steps) if s.kind == "polynomial" and len(coefficients(s)) == 3), None)
    if at is None:
        return [branch]
    step, numbers = branch.steps[at], Numbers(system.values)
    c, b, a = coefficients(step)
    for earlier in branch.steps[:at]:
        if earlier.kind == "formula" and earlier.expr.free_symbols <= numbers.given.keys():
            numbers.assign(earlier.symbol, numbers(earlier.expr))
    valued = (a * b).free_symbols | a.free_symbols <= numbers.given.keys()
    radical, branches = sympy.sqrt(b**2 - 4 * a * c) if precise else square_root(b**2 - 4 * a * c), []
    for sign in (1, -1):
        near = valued and radical.free_symbols <= numbers.given.keys() and sign * numbers(b * radical) > 0
        inverted = near and (precise or numbers(a) == 0)
        root = -2 * c / (b + sign * radical) if inverted else (sign * radical - b) / (2 * a)
        steps = (*branch.steps[:at], SolutionStep(step.symbol, root), *branch.steps[at + 1 :])
        branches += with_radicals(replace(branch, steps=steps), system, precise)
    return branches
