"""Searches for the unknowns by Newton's method from many starts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from schisto import compiler
from schisto.compiler import split
from schisto.dsl import Floats

from ..cells import each_cell, typical_sizes
from ..numerical.newton import Mask, is_same_point, newton
from .explain import no_solution, too_few
from .inverse import InverseProblem

_MOST_STARTS, _SIGNED_STARTS = 24, 6
_FURTHER_STARTS = 5  # after the first, to see whether a choice remains


def solve(problem: InverseProblem) -> dict[str, Floats]:
    """Finds the preferred solution for the unknowns, or raises an error if there is none, a family, or a tie."""
    guided, ranking = not np.isnan(problem.near).all(), compiler.steady.ranking
    # A wild start can make a step or a cycle very slow to integrate.
    further = _FURTHER_STARTS if problem.residual.kind == "point" else 1
    rests = problem.residual.starts_at_rest
    seeks_infection = rests and problem.linearisation.infected.any()
    found: list[tuple[Floats, compiler.steady.ranking.StartRank]] = []
    for number, x in enumerate(_attempts(problem, problem.signed, _MOST_STARTS)):
        if x is not None and not any(is_same_point(x, other, np.abs(problem.guess)) for other, _ in found):
            isolated = not problem.null_space(x).any()
            stable = isolated and (not rests or problem.stability(x).stable)
            found.append((x, ranking.StartRank(problem.is_infected(x), isolated, stable)))
        good = any(rank.stable and (rank.infected or not seeks_infection) for _, rank in found)
        if good and (number >= further or (guided and number == 0)):
            break
    if not found:
        return split(_with_signs(problem), problem.shapes)
    best = ranking.preferred(found, lambda one: one[1], lambda one: ranking.distance(problem.near, one[0]))
    if not best[0][1].isolated:
        raise too_few(problem, best[0][0])
    if len(best) > 1:
        raise compiler.steady.messages.several(problem.model, [problem.values(x) for x, _ in best], complete=False)
    return split(best[0][0], problem.shapes)


def _attempts(problem: InverseProblem, signed: Mask, most: int) -> Iterator[Floats | None]:
    """Yields the solution from each start, or None. The first start is the guess, and the others lie further off."""
    draw, bare = np.random.default_rng(0), np.isnan(problem.near)
    typical = typical_sizes(problem.guess, problem.shapes)
    for number in range(most // 4 if problem.linearisation.is_costly else most):
        own = each_cell(problem.shapes, lambda _: draw.uniform(-1, 1))
        spread = np.where(bare & ~problem.is_size, 3, np.where(bare, 2, 1)) * min(1, number / 3)
        start = problem.guess * 10 ** (spread * own + (number > 0) * bare * problem.is_size * draw.uniform(-1, 2))
        x, solved = newton(partial(problem.linear_system, deflate=number % 4 != 3), start, signed, typical)
        yield x if solved else None


def _with_signs(problem: InverseProblem) -> Floats:
    """Finds a solution in which only uninfected `state`s are negative, or raises the reason that there is none."""
    x = next((x for x in _attempts(problem, np.ones_like(problem.signed), _SIGNED_STARTS) if x is not None), None)
    if x is None or problem.null_space(x).any():
        raise no_solution(problem)
    model = problem.model
    states = {name for name, one in model.variables.items() if not one.group and name not in model.infected}
    wrong = (x < 0) & ~problem.signed & ~each_cell(problem.shapes, lambda name: name in states)
    if wrong.any():
        raise compiler.steady.messages.negative(model, problem.values(x), problem.names(wrong))
    return x
