"""Differentiates the unknowns and an equilibrium with respect to the inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from schisto.compiler import CellKey, split
from schisto.dsl import Floats

from ...case import Case
from ..numerical.linearisation import Linearisation, ResidualValues
from ..numerical.newton import Mask, ScaledMatrix, is_same_point, sizes_at
from ..numerical.stability import generic_state
from ..steady_case import timing_parameters
from ..unknowns.inverse import InverseProblem
from ..unknowns.solution import moving_cells, solved_case
from .layout import StateLayout
from .search import EquilibriumSearch

BREAKS_TOTAL = "a total is no longer conserved if it alone changes"


class EquilibriumSensitivity:
    """The derivatives of the unknowns and of an equilibrium, and the inputs that are `left_out`.

    `moves` has a row for each of `directions`, and a column for each cell of the inputs.
    """

    def __init__(self, case: Case, states: EquilibriumSearch, x: Floats, wrt: Sequence[CellKey]) -> None:
        self.states = states = states.search_for(x)
        linearisation = states.linearisation
        cycles = states.residual.kind == "cycle"
        self.left_out = {
            c: "it sets the time of an event" for c in wrt if cycles and c[0] in timing_parameters(states.model)
        }
        self.directions = (
            np.concatenate([linearisation.unknowns, linearisation.state, linearisation.perturbations])
            if wrt
            else linearisation.perturbations
        )
        self.moves = np.zeros((len(self.directions), len(linearisation.perturbations)))
        if not wrt:
            return
        self.moves[linearisation.perturbations] = np.eye(len(linearisation.perturbations))
        self.moves[linearisation.unknowns] = unknowns_jacobian(case, states)
        pushes, here = self._pushes(x)[1], states.linear_system(x)
        totals = states.laws @ states.origin(pushes.start) + self._gained(x)
        # Along a family the member follows the initial sizes.
        is_put_back = is_same_point(x[~states.is_history], states.put_back(states.start)[~states.is_history], 0 * x[:1])
        base, matrix = states.put_back(pushes.start) * is_put_back, np.nan_to_num(here.matrix)
        side = np.vstack([-pushes.change, totals]) - matrix @ base
        moving = ScaledMatrix(matrix[:, ~states.absent], sizes_at(x, states.typical)[~states.absent], here.floor)
        base[~states.absent] += moving.solve(side)
        self.moves[linearisation.state] = base

    def _pushes(self, x: Floats) -> tuple[Floats, ResidualValues, Floats]:
        """Computes the change at a state, its derivatives for the inputs, and the size to judge a total's drift by."""
        states = self.states
        values, derivatives = states.linearisation(states.unknowns, x, self.directions)
        magnitudes, inputs = np.abs(np.nan_to_num(derivatives.change)), np.abs(values.inputs)
        # An input's terms may cancel, and leave the rounding of the flows.
        sizes = sizes_at(x, states.typical)
        flows = sizes if states.linearisation.mapped else magnitudes[:, states.linearisation.state] @ sizes
        terms = magnitudes @ np.abs(self.moves) + 1e-6 * flows[:, None] / np.where(inputs > 0, inputs, np.inf)
        # A weight that should be 0 is the rounding of the others.
        weights = (
            np.abs(states.laws)
            + 1e-5 * (np.abs(states.laws) * states.typical).max(1, initial=0)[:, None] / states.typical
        )
        return (
            values.change,
            ResidualValues(*(np.nan_to_num(part) @ self.moves for part in derivatives)),
            weights @ terms,
        )

    def _gained(self, x: Floats) -> Floats:
        """Gives what each input adds to each conserved total between the start and `x`, as (totals, inputs).

        An input that would add for ever is noted in `left_out`. A total's weights may follow the inputs, as where two
        ends share people by their rates. The way is a sum of changes at any states, and an input adds to the total the
        same sum of what it adds at those.
        """
        states, laws, origin = self.states, self.states.laws, self.states.origin(self.states.start)
        gained = np.zeros((len(laws), self.moves.shape[1]))
        if not len(laws):
            return gained
        reached = self._reached((origin != 0) | (x != 0))
        samples = [self._pushes(x), self._pushes(generic_state(states.linearisation, states.start, 0) * reached)]
        scale = 1e-7 * (samples[0][2] + samples[1][2])
        broken = np.abs(laws @ samples[0][1].change) > scale
        if np.any(np.abs(laws @ samples[1][1].change) > scale) and not is_same_point(x, origin, states.typical, 1e-12):
            seeds = range(1, int(reached.sum()) + 2)
            samples += [
                self._pushes(generic_state(states.linearisation, states.start, seed) * reached) for seed in seeds
            ]
            changes = ScaledMatrix(np.column_stack([change for change, _, _ in samples[1:]]), np.ones(len(samples) - 1))
            leaks = np.stack([laws @ pushes.change for _, pushes, _ in samples[1:]], -1)
            gained = leaks @ changes.solve(x - origin)
            # Round a loop of changes that add up to nothing, a total that is still conserved gains nothing.
            loops = changes.null_space() * changes.columns[:, None]
            broken |= np.any(np.abs(leaks @ loops) > 10 * scale[..., None] * np.abs(loops).sum(0), -1)
        self.left_out |= inputs_breaking_totals(states.linearisation, np.asarray(broken.any(0)))
        return gained

    def _reached(self, cells: Mask) -> Mask:
        """Gives a mask of these cells and all others that flows from them can fill."""
        states = self.states
        point, cells = generic_state(states.linearisation, states.start, 0), cells & ~states.absent
        while (
            more := ~cells & ~states.absent & (states.linearisation(states.unknowns, point * cells)[0].change != 0)
        ).any():
            cells = cells | more
        return cells


def inputs_breaking_totals(linearisation: Linearisation, broken: Mask) -> dict[CellKey, str]:
    """Names the inputs with a cell that is `broken`, each with the reason that it has no gradient."""
    return {cells: BREAKS_TOTAL for cells, each in split(broken, linearisation.perturbed).items() if each.any()}


def unknowns_jacobian(case: Case, layout: StateLayout) -> Floats:
    """Differentiates the solved unknowns, with a column for each perturbed cell."""
    linearisation = layout.linearisation
    derivatives = np.zeros((len(linearisation.unknowns), len(linearisation.perturbations)))
    if moving := moving_cells(case, linearisation.perturbed):
        columns = split(np.arange(len(linearisation.perturbations)), linearisation.perturbed)
        own = np.concatenate([columns[cells].ravel() for cells in moving])
        derivatives[:, own] = InverseProblem(solved_case(case), moving).derivatives(layout.solved)[0]
    return derivatives
