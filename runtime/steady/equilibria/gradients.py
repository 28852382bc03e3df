"""Differentiates R0, and outputs at an equilibrium, by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import Floats, Span, error, quoted_list, warn_of

from ...case import Case
from ..cells import flatten
from ..numerical.linearisation import Linearisation
from ..numerical.newton import sizes_at
from ..steady_case import SteadyCase, on_one_thread
from .checks import check_r0
from .large import SparseNextGeneration, by_sparse_methods
from .layout import StateLayout
from .listing import OutputReader, list_in_the_long_run
from .long_run import LongRunGrowth, in_proportions, in_the_long_run, population_name
from .reproduction import DenseNextGeneration
from .search import EquilibriumSearch
from .sensitivity import BREAKS_TOTAL, EquilibriumSensitivity, inputs_breaking_totals, unknowns_jacobian


class SteadyGradient(NamedTuple):
    """A value at a steady state, with its derivatives and the inputs that have none.

    `value` has its axes in the model's order, and `derivatives` a further one through all the cells of `wrt`.
    """

    value: Floats
    derivatives: Floats
    inputs: Floats
    left_out: Mapping[CellKey, str]
    note: str = ""


def steady_gradient(case: Case, solved: Mapping[str, Floats], of: str | None, wrt: Sequence[CellKey]) -> SteadyGradient:
    """Computes the output `of` at the preferred equilibrium, or R0 if `of` is None, and its gradient for `wrt`."""
    return on_one_thread(lambda: _output_gradient(case, solved, of, wrt) if of else _r0_gradient(case, solved, wrt))


class _Gradient(NamedTuple):
    """R0's gradient, with the result that it is the gradient of."""

    derivatives: SteadyGradient
    found: compiler.steady.ReproductionNumber

    @property
    def disease_free(self) -> compiler.steady.DiseaseFree:
        """Gives the state at which R0 was taken."""
        return self.found.disease_free


def _r0_gradient(case: Case, solved: Mapping[str, Floats], wrt: Sequence[CellKey]) -> SteadyGradient:
    """Computes R0 and its gradient for `wrt`, by sparse methods if the model is large, and warns of any doubts."""

    def small(steady_case: SteadyCase) -> _Gradient:
        generation = DenseNextGeneration(steady_case, solved, wrt)
        sensitivity = EquilibriumSensitivity(case, generation.states, generation.at, wrt)
        derivatives = _of_r0(generation, sensitivity) if wrt else np.zeros(0)
        found = generation.reproduction()
        return _Gradient(
            SteadyGradient(np.array(found.value), derivatives, _inputs(generation.states), sensitivity.left_out), found
        )

    def find(steady_case: SteadyCase) -> _Gradient:
        return by_sparse_methods(steady_case, lambda: _of_large_r0(case, steady_case, solved, wrt)) or small(
            steady_case
        )

    steady_case, (derivatives, found) = in_the_long_run(SteadyCase.of(case), solved, find)
    warn_of(check_r0(steady_case, found))
    # Where births just balance deaths, a change in either makes the population grow or shrink.
    if (
        BREAKS_TOTAL in derivatives.left_out.values()
        and (other := in_proportions(steady_case, solved))
        and other.form != steady_case.form
    ):
        again = find(other).derivatives
        if len(again.left_out) < len(derivatives.left_out) and np.isclose(again.value, derivatives.value, 1e-7, 0):
            steady_case, derivatives = other, again
    return derivatives._replace(note=_in_proportions(steady_case))


def _in_proportions(steady_case: SteadyCase) -> str:
    """Writes the note that names the populations which were taken in proportions, or "" if none was."""
    names = (
        [population_name(steady_case, one) for one in steady_case.long_run.populations] if steady_case.long_run else []
    )
    return f"In proportions of {quoted_list(names)}, which can grow or shrink for ever." if names else ""


def _output_gradient(case: Case, solved: Mapping[str, Floats], of: str, wrt: Sequence[CellKey]) -> SteadyGradient:
    """Computes the output `of` at the preferred equilibrium, and its gradient for `wrt`."""
    steady_case, listing = list_in_the_long_run(SteadyCase.of(case), solved, wrt, formulas=False)
    states = EquilibriumSearch.of(steady_case, solved, wrt)
    x, note = _settled(states, listing.found)
    sensitivity, reader = EquilibriumSensitivity(case, states, x, wrt), OutputReader(steady_case, [of], wrt)
    end = LongRunGrowth(steady_case, solved).with_counters(x, states.unknowns) if steady_case.long_run else x
    values, partial = reader.linearisation.read(
        reader.residual.program.outputs, states.unknowns, end, sensitivity.directions
    )
    if np.isinf(end).any() and not np.isfinite(values).all():
        hint = "it reads a count that grows for ever: give a time instead, or ask for a flow"
        raise error("E1155", f"`{of}` has no value at rest", (case.model.declared(of) or case.model.time).span, hint)
    value = values.reshape(reader.shapes[of])
    derivatives = (np.nan_to_num(partial) @ sensitivity.moves).reshape(*value.shape, -1)
    return SteadyGradient(
        value, derivatives, _inputs(states), sensitivity.left_out, f"{note} {_in_proportions(steady_case)}".rstrip()
    )


def _settled(states: EquilibriumSearch, found: Sequence[compiler.steady.SteadyState]) -> tuple[Floats, str]:
    """Chooses the equilibrium at which outputs are read, and says in a sentence which it is."""
    where, sizes = Span(states.model.file), sizes_at(states.start, states.typical)
    if not found:
        raise error(
            "E1153", "the model has no equilibrium, so nothing has a value at rest", where, "give a time instead"
        )

    def rank(one: compiler.steady.SteadyState) -> compiler.steady.ranking.EndRank:
        return compiler.steady.ranking.EndRank(bool(one.stability and one.stability.stable), one.infected)

    def far(one: compiler.steady.SteadyState) -> float:
        return float((np.abs(flatten(one.state, states.shapes) - states.start) / sizes)[~states.is_history].sum())

    chosen = compiler.steady.ranking.preferred(found, rank, far)[0]
    if chosen.free:
        message = f"rest does not fix {quoted_list(chosen.free)}: where the model ends depends on its path"
        raise error("E1153", message, where, "give a late time instead")
    kind = f"{'stable' if rank(chosen).stable else 'unstable'} equilibrium"
    kind += "" if not states.model.infected else " with infection" if chosen.infected else " without infection"
    number = next(n for n, one in enumerate(found, 1) if one is chosen)
    note = f"At the {kind} (number {number} of {len(found)} in `schisto steady`)."
    return states.whole(chosen.state), note


def _inputs(layout: StateLayout) -> Floats:
    """Gives the values of the inputs that are differentiated for, as one flat vector."""
    return layout.linearisation(layout.unknowns)[0].inputs if len(layout.linearisation.perturbations) else np.zeros(0)


def _of_large_r0(
    case: Case, steady_case: SteadyCase, solved: Mapping[str, Floats], wrt: Sequence[CellKey]
) -> _Gradient:
    """Computes R0 and its gradient for `wrt` without any dense matrix, or raises `Unsolved`."""
    generation = SparseNextGeneration(steady_case, solved, wrt)
    found = generation.reproduction()
    if not wrt:
        return _Gradient(SteadyGradient(np.array(found.value), np.zeros(0), np.zeros(0), {}), found)
    linearisation, (leaks, scale) = generation.linearisation, generation.leaks()
    moves = unknowns_jacobian(case, generation)

    def total(partial: Floats, moves: Floats) -> Floats:
        return partial[linearisation.perturbations] + partial[linearisation.unknowns] @ moves

    broken = inputs_breaking_totals(linearisation, np.abs(total(leaks, moves)) > 1e-7 * total(scale, np.abs(moves)))
    return _Gradient(
        SteadyGradient(np.array(found.value), total(generation.gradient(), moves), _inputs(generation), broken), found
    )


def _of_r0(generation: DenseNextGeneration, sensitivity: EquilibriumSensitivity) -> Floats:
    """Gives R0's derivative for each cell of the inputs, by dense matrices.

    With new infections divided by R0 the Jacobian has an eigenvalue of 0, and R0 must move so as to keep it there.
    """
    states, cells, new = generation.states, generation.cells, compiler.steady.NEW
    if generation.r0 == 0:
        return np.zeros(sensitivity.moves.shape[1])
    factor = 1 / generation.r0
    mixture = {1.0: factor, 0.0: 1 - factor} if generation.is_linear else {factor: 1.0}
    matrices = {at: generation.matrix(at) for at in mixture}
    matrix = sum(weight * matrices[at] for at, weight in mixture.items())
    left, right = _neutral(np.asarray(matrix))
    along = np.zeros(len(generation.at))
    along[cells] = right * np.min(states.typical[cells])
    linearisation = Linearisation(states.steady_case, [*states.linearisation.perturbed, (new, ())], second=True)
    derivatives = np.zeros(len(sensitivity.directions) + 1)
    for at, weight in mixture.items():
        directions = [*sensitivity.directions, linearisation.perturbations[-1]]
        second = linearisation(states.unknowns, generation.beside, directions, {new: np.array(at)}, along)[1].change[
            cells
        ]
        derivatives += weight * left @ np.nan_to_num(second)
    partial, own = derivatives[:-1], derivatives[-1]
    if generation.is_linear:
        own = left @ (matrices[1.0] - matrices[0.0]) @ along[cells]
    return np.asarray(generation.r0**2 * (partial @ sensitivity.moves) / own)


def _neutral(matrix: Floats) -> tuple[Floats, Floats]:
    """Finds the left and right eigenvectors of the eigenvalue nearest 0. Where strata tie, the two must match."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    nearest = np.argmin(np.abs(values))
    tied = np.abs(values - values[nearest]) <= 1e-9 * np.abs(values).max()
    match = np.argmax(tied * np.abs(left.conj().T @ right[:, nearest]))
    return left[:, match].real, right[:, nearest].real
