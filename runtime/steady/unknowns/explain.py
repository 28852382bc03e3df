"""Explains, in the model's terms, why the numerical search found no single solution for the unknowns."""

from __future__ import annotations

import numpy as np

from schisto import compiler
from schisto.compiler import split
from schisto.dsl import Floats, ModelError

from ..cells import each_cell, typical_sizes
from ..numerical.newton import LinearSystem, Mask, newton
from ..numerical.stability import conservation_laws
from .inverse import InverseProblem

_MOST_TRIES = 8


def too_few(problem: InverseProblem, x: Floats) -> ModelError:
    """Makes the error for a solution that is one of a family, naming the free unknowns and any unfixed group."""
    linearisation, scaled = problem.linearisation, problem.scaled(x, problem.linear_system(x))
    null_space, (values, derivatives) = scaled.null_space(), linearisation(x, None, linearisation.unknowns)
    moved = derivatives.state @ (null_space.T * scaled.columns).T
    laws = conservation_laws(linearisation, x, values.state)
    unfixed = (law for law in laws if np.any(np.abs(law @ moved) > 1e-6 * (np.abs(law) @ np.abs(moved))))
    group = next(filter(None, (_group_of(problem, law != 0) for law in unfixed)), None)
    names = problem.names(np.abs(null_space).max(1) > 1e-7)
    return compiler.steady.messages.too_few(problem.model, names, null_space.shape[1], group)


def _group_of(problem: InverseProblem, cells: Mask) -> str | None:
    arrays = split(cells[: problem.count], problem.residual.variables)
    groups = {problem.model.variables[problem.residual.owners[name]].group for name, on in arrays.items() if on.any()}
    return groups.pop() if len(groups) == 1 else None


def no_solution(problem: InverseProblem) -> ModelError:
    """Makes the error for finding no solution.

    It blames a total that drifts; or else a `given`, or a group, without whose conditions there is a solution.
    """
    model, residual, messages = problem.model, problem.residual, compiler.steady.messages
    if drift := compiler.steady.explain_no_rest(problem.steady_case.steady_equations(), problem.steady_case.settings):
        return ModelError(drift)
    givens, typical = residual.shapes_of(residual.givens), typical_sizes(problem.guess, problem.shapes)
    sources = {name: model.variables[owner].group or owner for name, owner in residual.owners.items()}
    rows = each_cell({**residual.variables, **givens}, lambda name: sources.get(name, name))

    def solves_without(source: str) -> bool:
        def system(x: Floats) -> LinearSystem:
            return LinearSystem(*(part[rows != source] for part in problem.linear_system(x)[:3]))

        return newton(system, problem.guess, problem.signed, typical)[1]

    for name, given in reversed(list(zip(givens, model.givens, strict=True))[-_MOST_TRIES:]):
        if solves_without(name):
            message = f"no state at rest was found in which `given {given.text}` holds with the other conditions"
            hint = "check its value, remove a condition, or guess the unknowns with `near`"
            return ModelError(messages.no_steady_state(message, given.span, hint))
    suspects = list(dict.fromkeys(sources.values()))[:_MOST_TRIES] if len(set(rows)) > 1 else []
    culprit = next(filter(solves_without, suspects), "")
    message = "no values of the unknowns were found that put the model at rest"
    message += f": `{culprit}` does not stay as it is" if culprit else ""
    hint = "guess the unknowns with `? near VALUE`, or make one more rate or size a `?`"
    return ModelError(messages.no_steady_state(message, messages.span_of(model, culprit), hint))
