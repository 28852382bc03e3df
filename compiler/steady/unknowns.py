"""Solves for each `?` by algebra: rates from sizes, sizes from rates, and any mix."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import sympy

from schisto.dsl import Diagnostic, Floats, visible_part

from ..symbols import DT, Expr
from . import messages
from .algebra import BUDGET, Branch, Numbers, Plain, Premise, SolutionPoint, all_plain, derive, exact, in_general, solve
from .describe import cached_derivation, describe, known_sums
from .expansion import NumbersOnly
from .explain import drift, no_solution, too_few
from .formulation import Settings, SteadyEquations
from .problem import UnknownsProblem
from .ranking import StartRank, preferred
from .recipe import CellPosition, Recipe
from .results import Chains, Formulas, Solved
from .stability import jacobian


def derive_unknowns(
    steady: SteadyEquations,
    settings: Settings,
    *,
    varied: Collection[str] = (),
    formulas: bool = True,
    chains: bool = True,
    recipe: bool = False,
    budget: float = BUDGET,
) -> Solved | None:
    """Solves uncontrolled steady-state equations for the unknowns. It gives None if they are left to numbers.

    It raises a `ModelError` that explains why, if there is no solution, a family of them, or a choice. Settings of the
    unknowns themselves are ignored, since they act after the solve. `varied` are parameters that the chains must keep
    as symbols although they follow others and are not set. `formulas`, `chains` and a `recipe` take time, and are made
    only if asked for.
    """
    try:
        problem = UnknownsProblem(steady, settings, varied)
    except (NumbersOnly, RecursionError):
        return None
    solutions = solve(problem.system, budget=budget)
    points = preferred(solutions.points, lambda point: StartRank(problem.is_infected(point)))
    stabilities = [problem.stability(point) for point in points]
    stable = [point for point, judged in zip(points, stabilities, strict=True) if judged and judged.stable]
    stable = stable if steady.model.starts_at_rest else []
    if not solutions.finished and not any(map(problem.is_infected, stable)):
        return None
    if not points:
        raise no_solution(problem, budget)
    if family := next((point for point in points if point.branch.free), None):
        raise too_few(problem, family)
    if len(points) > 1 and None in stabilities:
        return None
    candidates = preferred(points, lambda x: StartRank(problem.is_infected(x), stable=x in stable), problem.distance)
    if len(candidates) > 1:
        raise messages.several(steady.model, list(map(problem.values, candidates)), complete=solutions.complete)
    (point,) = candidates

    stability = stabilities[points.index(point)]
    warnings = (messages.unstable_start(steady.model),) if stability and stability.unstable else ()
    described = Formulas()
    if formulas:
        groups, lets = (known_sums(problem.dynamics, problem.dynamics.initial, lets) for lets in (False, True))
        unlisted = {x: expr for x, expr in lets.items() if x not in groups} | problem.dynamics.step
        (described,) = describe(problem.system, [point], problem.wanted, (groups, lets), unlisted, budget)
    arrays = problem.dynamics.arrays(point.values, problem.unknowns)
    if not all(np.isfinite(values).all() for values in arrays.values()):
        return None  # no run could start there, and the search by numbers says why
    general = steady.model.given_r0 is None  # R0's formula may take another form at other values
    closed = _chains(problem, point, budget) if chains and general else None
    again = _recipe(problem, arrays) if recipe and general and solutions.complete and len(points) == 1 else None
    return Solved(arrays, problem.values(point), described, closed, again, stability, warnings)


def _recipe(problem: UnknownsProblem, arrays: Mapping[str, Floats]) -> Recipe | None:
    system, dynamics, expand = problem.system, problem.dynamics, problem.dynamics.expand
    known: dict[Expr, Plain] = {}
    if (general := in_general(system, known, cached_derivation)) is None:
        return None
    sizes = dynamics.steady.equations.sizes
    decided = (Premise(sympy.Add(expr, -value, evaluate=False), 0) for expr, value in expand.decisions.items())
    recipe = Recipe(
        system=replace(system, values={x: value for x, value in system.values.items() if x not in expand.inputs}),
        branches=general.branches,
        premises=(*decided, *general.premises),
        inputs=expand.inputs,
        followers=frozenset(expand.followers),
        unknowns={
            x: CellPosition(name, tuple(at[d] for d in sizes if d in at)) for x, (name, at) in problem.unknowns.items()
        },
        shapes={name: values.shape for name, values in arrays.items()},
        initial=dynamics.initial,
        infected=tuple(problem.infected),
        motion=dynamics.motion,
    )
    recipe = all_plain(recipe, known)
    own = recipe.start(problem.settings)
    return recipe if own and all(np.array_equal(own.arrays[name], arrays[name]) for name in arrays) else None


def _chains(problem: UnknownsProblem, point: SolutionPoint, budget: float) -> Chains | None:
    system = problem.system
    (chosen,), branches = derive(system, [point], budget, cached_derivation, precise=True)
    if chosen is None or chosen.kind != "formula":
        return None

    def is_infected(branch: Branch) -> bool:
        known: dict[Expr, Expr] = {}
        for step in branch.steps:
            if step.kind == "formula":
                known[step.symbol] = 0 if step.expr.xreplace(known) == 0 else step.symbol
        return any(size.xreplace(known) != 0 for size in problem.infected)

    others = [branch for branch in branches if branch != chosen and not branch.free]
    ordered = sorted([chosen, *(x for x in others if x.kind == "formula")], key=lambda x: not is_infected(x))
    chains = tuple(_needed(branch, system.unknowns) for branch in ordered)
    read = sympy.Tuple(*(expr for chain in chains for _, expr in chain)).free_symbols & system.values.keys() - {DT}
    return Chains(
        chains=chains,
        chosen=ordered.index(chosen),
        exhaustive=all(branch.kind == "formula" for branch in others),
        inputs={symbol: problem.dynamics.expand.cells[symbol] for symbol in sorted(read, key=str)},
        unknowns=problem.unknowns,
        nonnegative=system.nonnegative,
    )


def _needed(branch: Branch, wanted: Collection[Expr]) -> tuple[tuple[Expr, Expr], ...]:
    needed, chain = set(wanted), []
    for step in reversed(branch.steps):
        if step.symbol in needed:
            needed |= step.expr.free_symbols
            chain.append((step.symbol, step.expr))
    return tuple(reversed(chain))


def explain_no_rest(steady: SteadyEquations, settings: Settings) -> Diagnostic | None:
    """Looks for a total that drifts one way at every value of the unknowns, as the reason that none was found."""
    try:
        return drift(UnknownsProblem(steady, settings))
    except (NumbersOnly, RecursionError):
        return None


def rigid_inputs(steady: SteadyEquations, settings: Settings, solved: Mapping[str, Floats]) -> frozenset[str] | None:
    """Names the parameters and initial sizes with a cell that, changed alone, leaves the unknowns with no solution.

    It gives None if the model is too large to tell, or R0 is given.
    """
    if steady.model.given_r0:
        return None
    try:
        problem = UnknownsProblem(steady, settings, loose=True)
    except (NumbersOnly, RecursionError):
        return None
    system, dynamics = problem.system, problem.dynamics
    sizes = steady.equations.sizes
    point = {
        symbol: exact(float(solved[name][tuple(at[dim] for dim in sizes if dim in at)]))
        for symbol, (name, at) in problem.unknowns.items()
    }
    inputs = [symbol for symbol in system.values if symbol != DT]
    values = {**system.values, **point}
    symbols = [*system.unknowns, *inputs]
    slopes = np.nan_to_num(jacobian(Numbers(values, rounding=1e-12), system.equations, symbols))
    slopes = slopes * [abs(float(values[symbol])) or 1 for symbol in symbols]
    for axis in (1, 0) * 4:
        slopes = slopes / np.maximum(np.max(np.abs(slopes), axis, keepdims=True, initial=0), 1e-300)
    moving, moved = np.split(slopes, [len(system.unknowns)], axis=1)
    missed = np.max(np.abs(moved - moving @ np.linalg.lstsq(moving, moved, rcond=1e-11)[0]), axis=0, initial=0)
    cells = dynamics.expand.cells
    return frozenset(visible_part(cells[x].name) for x, miss in zip(inputs, missed, strict=True) if miss > 1e-8)
