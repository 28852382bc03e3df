"""Finds conserved totals and stability from the Jacobian."""

from __future__ import annotations

import cmath
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from schisto import compiler
from schisto.dsl import Floats

from ..cells import typical_sizes
from ..residual import Residual, size_of
from .linearisation import Linearisation
from .newton import Mask, ScaledMatrix, sizes_at

# As shares of typical sizes: what stands for a limit, and what stands in for one that is infinite.
_FAINT, _TRACE = 1e-50, 1e-14


def generic_state(linearisation: Linearisation, state: Floats, seed: int) -> Floats:
    """Makes a random state of the same magnitudes, in which nothing vanishes or balances by chance."""
    sizes = sizes_at(state, 1e-2 * typical_sizes(state, linearisation.residual.shapes))
    return sizes * np.random.default_rng(seed).uniform(0.6, 1.4, len(state))


def conservation_laws(
    linearisation: Linearisation,
    unknowns: Floats,
    state: Floats,
    settings: Mapping[str, Floats] | None = None,
    absent: Mask | None = None,
) -> Floats:
    """Finds the weights of the totals that never change, a row each. Each has a 1 at a cell that no other has.

    With `absent` cells, they are the totals of the others for as long as those stay empty.
    """
    columns, present = [], np.ones(len(state), bool) if absent is None else ~absent
    for seed in range(8):
        point = (sizes := generic_state(linearisation, state, seed)) * present
        values, derivatives = linearisation(unknowns, point, linearisation.state, settings)
        block = np.column_stack([(derivatives.change * sizes)[:, present], values.change])[present]
        if np.isfinite(block).all():
            columns.append(block)
        if len(columns) == 2:
            break
    else:
        return np.zeros((0, len(state)))
    matrix = np.hstack(columns)
    # Where births balance deaths, only the absent cells' columns may show how large a row's rounding is.
    hidden = (
        0.0
        if linearisation.mapped
        else 1e-4 * np.abs(np.nan_to_num(derivatives.change, posinf=0, neginf=0)) @ (sizes - point)
    )
    rows = ScaledMatrix(matrix, np.ones(matrix.shape[1]), (10 * np.nan_to_num(values.floor) + hidden)[present]).rows
    left, singular, _ = np.linalg.svd(matrix / rows[:, None], full_matrices=False)
    laws = left[:, singular < 1e-11].T
    whole = np.zeros((len(laws), len(state)))
    if len(laws):
        own = np.sort(scipy.linalg.qr(laws, mode="r", pivoting=True)[1][: len(laws)])
        laws = np.linalg.solve(laws[:, own], laws)
        rounding = np.clip(1e-14 / singular[singular >= 1e-11].min(initial=1), 1e-12, 1e-8)
        whole[:, present] = np.where(np.abs(laws) > rounding, laws, 0.0) / rows * rows[own, None]
    return whole


class LimitJacobian(NamedTuple):
    """The Jacobian as infection tends to 0, and the state `at` which it was taken."""

    at: Floats
    matrix: Floats
    is_steep: bool  # it has no finite limit, as with `sqrt(I)`


def jacobian_beside(
    linearisation: Linearisation,
    unknowns: Floats,
    x: Floats,
    typical: Floats,
    settings: Mapping[str, Floats] | None = None,
) -> LimitJacobian:
    """Computes the Jacobian at `x` as a limit, as its empty infected cells fall to 0 from above.

    In a model without infected cells the limit is in all empty ones. At exactly 0, autodiff gives 0 for `sqrt(I)` and
    under `if I > 0`, and a half for `max(I, 0)`. From a linearisation that is matrix-free, the matrix is only a sketch:
    a few random sums of its rows.
    """
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(x)))

    def look(trace: Floats) -> tuple[Floats, Floats, Floats]:
        values, derivatives = linearisation(
            unknowns, x + trace, () if linearisation.matrix_free else linearisation.state, settings
        )
        matrix = derivatives.change
        if linearisation.matrix_free:
            matrix = np.array(
                [linearisation.vjp(unknowns, x + trace, row, settings)[linearisation.state] for row in weights]
            )
        return x + trace, matrix, np.abs(values.change)

    carriers = linearisation.infected | (np.arange(len(x)) >= size_of(linearisation.residual.variables))
    traced = (x == 0) & (carriers | ~linearisation.infected.any())
    exact = look(0 * x)[1]
    if not traced.any():
        return LimitJacobian(x, exact, is_steep=False)
    (_, limit, far), (_, nearer, near) = (look(share * typical * traced) for share in (_FAINT, _FAINT**2))
    # Steep is to shrink with the trace, but by less than in proportion, and by more than terms that cancel could leave.
    if linearisation.matrix_free:
        terms = np.abs(linearisation.jvp(unknowns, x, typical * traced * weights[0], settings))
    else:
        terms = np.abs(exact) @ (typical * traced)
    cancelled = _FAINT**2 * (terms + 1e-6 * typical)
    if np.any(traced & (np.maximum(2 * _FAINT * far, cancelled) < near) & (near < far / 2)):
        return LimitJacobian(*look(_TRACE * typical * traced)[:2], is_steep=True)
    # A trace in an empty stratum makes a prevalence jump, and has no slope to follow.
    with np.errstate(all="ignore"):
        rounding = 1e-6 * np.maximum(np.abs(limit), np.abs(exact)).max(0) + 1e-20
        traced &= (np.abs(nearer - limit) <= rounding).all(0)
        is_kinked = (np.abs(limit - exact) > rounding)[:, traced].any()
    return LimitJacobian(*(look(_FAINT * typical * traced)[:2] if is_kinked else (x, exact)), is_steep=False)


def spectrum(
    linearisation: Linearisation,
    unknowns: Floats,
    x: Floats,
    laws: Floats,
    typical: Floats,
    settings: Mapping[str, Floats] | None = None,
) -> NDArray[Any]:
    """Computes the eigenvalues of the Jacobian at a state, within the conserved totals `laws`."""
    return eigenvalues(
        jacobian_beside(linearisation, unknowns, x, typical, settings).matrix, laws, sizes_at(x, typical)
    )


def eigenvalues(matrix: Floats, laws: Floats, sizes: Floats) -> NDArray[Any]:
    """Computes the eigenvalues of a Jacobian, leaving out the zero that each conserved total gives."""
    if len(laws):
        order = scipy.linalg.qr(laws * sizes, mode="r", pivoting=True)[1]
        own, others = order[: len(laws)], np.sort(order[len(laws) :])
        following = np.linalg.solve(laws[:, own], laws[:, others])
        matrix = matrix[np.ix_(others, others)] - matrix[np.ix_(others, own)] @ following
    return np.linalg.eigvals(np.nan_to_num(matrix))


def without_totals(matrix: Floats, laws: Floats) -> Floats:
    """Moves the zero eigenvalue of each conserved total to -1 / 2, which is stable for a flow and for a map.

    The other eigenvalues and their right vectors stay. It takes a stack of Jacobians too.
    """
    return np.asarray(matrix - np.linalg.pinv(laws) @ laws / 2)


def stability_from(residual: Residual, values: Floats, free: int = 0) -> compiler.steady.Stability:
    """Classifies a steady state by the eigenvalues of its change.

    Over a cycle the leading eigenvalue is the logarithm of the multiplier, per unit of time.
    """
    stability = compiler.steady.classify_stability(values / (residual.period or 1), residual.period, free)
    if residual.kind != "cycle":
        return stability
    return replace(stability, leading=cmath.log(1 + stability.leading * residual.period or 1e-300) / residual.period)


def growth(residual: Residual, leading: complex) -> float:
    """Gives a number that is positive exactly where this leading eigenvalue makes a disturbance grow."""
    return leading.real + (0 if residual.kind == "cycle" else residual.period / 2 * abs(leading) ** 2)
