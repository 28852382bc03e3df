"""The search for the unknowns from many starts, and the choice among the solutions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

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


class _Rank(NamedTuple):
    infected: bool
    isolated: bool
    stable: bool


def solve(problem: InverseProblem) -> dict[str, Floats]:
    """Those with infection are preferred, then the stable ones, and then the nearest to the guesses."""
    guided = not np.isnan(problem.near).all()
    # A wild start can make a step or a cycle very slow to integrate.
    further = _FURTHER_STARTS if problem.residual.kind == "point" else 1
    found: list[tuple[Floats, _Rank]] = []
    for number, x in enumerate(_attempts(problem, problem.signed, _MOST_STARTS)):
        if x is not None and not any(is_same_point(x, other, np.abs(problem.guess)) for other, _ in found):
            isolated = not problem.null_space(x).any()
            found.append((x, _Rank(problem.is_infected(x), isolated, isolated and problem.stability(x).stable)))
        good = any(rank.stable and (rank.infected or not problem.linearisation.infected.any()) for _, rank in found)
        if good and (number >= further or (guided and number == 0)):
            break
    if not found:
        return split(_with_signs(problem), problem.shapes)
    top = max(rank for _, rank in found)
    best = [x for x, rank in found if rank == top]
    if not top.isolated:
        raise too_few(problem, best[0])
    if len(best) > 1 and not guided:
        raise compiler.steady.messages.several(problem.model, list(map(problem.values, best)), complete=False)
    return split(min(best, key=partial(compiler.steady.distance, problem.near)), problem.shapes)


def _attempts(problem: InverseProblem, signed: Mask, most: int) -> Iterator[Floats | None]:
    """The solution from each start, if there is one. The first is the guess, and the others lie ever further off."""
    draw, bare = np.random.default_rng(0), np.isnan(problem.near)
    typical = typical_sizes(problem.guess, problem.shapes)
    for number in range(most // 4 if problem.linearisation.is_costly else most):
        own = each_cell(problem.shapes, lambda _: draw.uniform(-1, 1))
        spread = np.where(bare & ~problem.is_size, 3, np.where(bare, 2, 1)) * min(1, number / 3)
        start = problem.guess * 10 ** (spread * own + (number > 0) * bare * problem.is_size * draw.uniform(-1, 2))
        x, solved = newton(partial(problem.linear, deflate=number % 4 != 3), start, signed, typical)
        yield x if solved else None


def _with_signs(problem: InverseProblem) -> Floats:
    """A solution in which only states that are free of infection are negative; or else the reason for none."""
    x = next((x for x in _attempts(problem, np.ones_like(problem.signed), _SIGNED_STARTS) if x is not None), None)
    if x is None or problem.null_space(x).any():
        raise no_solution(problem)
    model = problem.model
    states = {name for name, one in model.variables.items() if not one.group and name not in model.infected}
    wrong = (x < 0) & ~problem.signed & ~each_cell(problem.shapes, lambda name: name in states)
    if wrong.any():
        raise compiler.steady.messages.negative(model, problem.values(x), problem.names(wrong))
    return x
