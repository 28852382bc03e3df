"""Computes R0 of a model with many cells, and its gradient, by Jacobian products and sparse factorisations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from schisto import compiler
from schisto.compiler import CellKey, split
from schisto.dsl import Floats

from ..cells import by_cell
from ..numerical.linearisation import MOST_CELLS, Linearisation
from ..numerical.newton import sizes_at
from ..numerical.relaxation import Trajectory, relax, relax_linearly
from ..numerical.sparse import Operator, Sparse, Unsolved, recover_sparse
from ..numerical.stability import generic_state, jacobian_beside
from ..residual import Residual, size_of
from ..steady_case import SteadyCase
from .layout import StateLayout
from .radius import Radius, check_signs, factors_if_stable, radius_of
from .refusals import beyond_sparse_methods, not_linear

T = TypeVar("T")

_FEW_CELLS = 200  # up to here dense matrices are as quick


def has_next_generation(residual: Residual) -> bool:
    """Says whether the Jacobian without infection splits into new infections less transitions, F - V.

    It is not over a span that is integrated, within which new infections cause more.
    """
    return residual.kind == "point" and not (residual.program.continuous and residual.period)


def by_sparse_methods(steady_case: SteadyCase, find: Callable[[], T]) -> T | None:
    """Gives the result of `find`, a sparse method, or None if the model is small or unsuited, or `find` fails.

    None means that dense methods should serve. A failure in a model too large for those is an error.
    """
    residual = steady_case.with_scaled_infection().residual()
    if (cells := size_of(residual.shapes)) <= _FEW_CELLS or not has_next_generation(residual):
        return None
    try:
        return find()
    except Unsolved as failure:
        if cells > MOST_CELLS:
            raise beyond_sparse_methods(steady_case.model, cells, str(failure)) from None
    return None


class SparseNextGeneration(StateLayout):
    """The next-generation operator of a large model whose steady state is a point. A failure raises `Unsolved`."""

    def __init__(
        self, steady_case: SteadyCase, solved: Mapping[str, Floats], perturbed: Iterable[CellKey] = ()
    ) -> None:
        super().__init__(Linearisation(steady_case.with_scaled_infection(), perturbed, matrix_free=True), solved)
        self._clear = np.flatnonzero(~self.infected)
        self._matrix: Sparse = None
        self._draw = np.random.default_rng(0)
        self._find_rest()
        self.beside, _, is_steep = jacobian_beside(self.linearisation, self.unknowns, self.at, self.typical)
        if is_steep:
            raise not_linear(self.model)
        # A history that is empty here may carry infection.
        self.cells = np.flatnonzero(self.infected | (self.is_history & (self.at == 0)))

    @property
    def r0(self) -> float:
        """Computes the spectral radius of the next-generation matrix."""
        return self._radius.value

    @property
    def disease_free(self) -> compiler.steady.DiseaseFree:
        """Describes the state without infection. Relaxation follows the flow, so of a family it is the one reached."""
        return compiler.steady.DiseaseFree(split(self._back, self.shapes), split(self.at, self.shapes), self._grows())

    def reproduction(self) -> compiler.steady.ReproductionNumber:
        """Gives R0 with the state without infection, whose stability is not worked out."""
        at = compiler.steady.SteadyState(
            state=split(self.at, self.shapes),
            values=by_cell(self.model, self.residual, self.at, self.shapes),
            infected=False,
            free=self._free,
            formulas=compiler.steady.Formulas(),
            stability=None,
        )
        weights = self.infected * self._draw.uniform(0.5, 1.5, len(self.at))
        leads = np.nan_to_num(self.linearisation.vjp(self.unknowns, self.at, weights)[self.linearisation.state]) != 0
        return compiler.steady.ReproductionNumber(self.r0, at, self.disease_free, self.unlisted(leads, self.at))

    def _grows(self) -> bool:
        """Says whether the emptied cells would fill again. Long implicit steps can end where no flow would."""
        emptied = np.flatnonzero(((self.at == 0) & (self._back != 0) & ~self.signed)[self._clear])
        return bool(len(emptied)) and not factors_if_stable(-self._jacobian(self.at)[emptied][:, emptied])

    def gradient(self) -> Floats:
        """Differentiates R0 for the unknowns and the perturbed inputs, as the state without infection follows them."""
        linearisation, (r0, vectors) = self.linearisation, self._radius
        count = len(linearisation.unknowns) + len(linearisation.state) + len(linearisation.perturbations)
        if r0 == 0:
            return np.zeros(count)
        if vectors is None:
            raise Unsolved("strata that infect others only one way have nearly the same R0")
        right = vectors[1] * np.min(self.typical[self.cells])
        left, along = (self._spread(vector, self.cells) for vector in (vectors[0], right))
        second, direct, new = (
            Linearisation(self.steady_case, linearisation.perturbed, second=True, matrix_free=True),
            np.zeros(count),
            0.0,
        )
        # F / R0 - V is a mixture of the Jacobians with and without new infections.
        for factor, share, sign in ((1.0, 1 / r0, 1), (0.0, 1 - 1 / r0, -1)):
            direct += share * second.vjp(self.unknowns, self.beside, left, _scaled(factor), along=along)
            new += sign * float(left @ linearisation.jvp(self.unknowns, self.beside, along, _scaled(factor)))
        # One adjoint serves all inputs. What is added to the start lasts as far as totals keep it; what is added to
        # the change counts for as long as it takes to die away.
        lasting, meanwhile = relax_linearly(self._jacobian(self.at).T, direct[linearisation.state][self._clear])
        of_start, of_change = self._spread(lasting, self._clear)[self.homes], self._spread(meanwhile, self._clear)
        gradient = direct + linearisation.vjp(self.unknowns, self.at, of_change, of_start=of_start)
        gradient += self._on_the_way(self._spread(lasting, self._clear))
        if not np.isfinite(gradient).all():
            raise Unsolved("a rate has no finite second derivative without infection")
        return np.asarray(r0**2 / new * gradient)

    def _on_the_way(self, weights: Floats) -> Floats:
        """Gives what each unknown, cell and input adds to the total with these weights before the steady state.

        That is not 0 where, for example, rates share people between two final compartments.
        """
        gained, clear = np.zeros(()), self._clear
        if weights.any():
            at_rest = self.linearisation.vjp(self.unknowns, self.at, weights)
            for length, x in self._path:
                if np.any(np.abs(x - self.at[clear]) > 1e-10 * self.typical[clear]):
                    gained = gained + length * (
                        self.linearisation.vjp(self.unknowns, self._spread(x, clear), weights) - at_rest
                    )
        return gained

    def leaks(self) -> tuple[Floats, Floats]:
        """Gives how fast each unknown, cell and input makes a conserved total drift, and sizes to judge that by."""
        weights, elsewhere = self._total, generic_state(self.linearisation, self.start, 0)
        mixed = (weights * self._draw.normal(size=len(weights)) for _ in range(3))
        scale = np.max([np.abs(self.linearisation.vjp(self.unknowns, elsewhere, each)) for each in mixed], 0)
        # An input's terms may cancel, and leave the rounding of the flows.
        values = self.linearisation(self.unknowns, self.at)[0]
        inputs = np.abs(np.concatenate([self.unknowns, self.at, values.inputs]))
        scale += 1e-2 * np.abs(weights) @ values.floor / np.where(inputs > 0, inputs, np.inf)
        return self.linearisation.vjp(self.unknowns, self.at, weights), np.nan_to_num(scale)

    def _find_rest(self) -> None:
        """Finds the steady state without infection, and stores it in `at`.

        It relaxes from the start with the infected put back; or from far above it, if that ends in a fuller state.
        """
        self._back = back = self.with_histories(self.put_back(self.start))
        self.at, self._path = self._relaxed(back)
        self._total = self._neutral()
        self._free = self._family()
        if self._free:
            return

        if (raised := ~self.infected & (self._total == 0)).any():
            above = self.with_histories(np.where(raised, 30 * sizes_at(back, self.typical), self.at))
            with suppress(Unsolved):
                if self.rank(other := self._relaxed(above)[0]) > self.rank(self.at * (1 + 1e-6)):
                    self.at = other
            self._total = self._neutral()
        if self._total.any():
            # Over such long steps the totals leak by rounding. What lasts of the way back to the start restores them.
            lost = relax_linearly(self._jacobian(self.at), (back - self.at)[self._clear])[0]
            self.at = self.at + self._spread(lost, self._clear) * (self.at != 0)

    def _relaxed(self, x: Floats) -> Trajectory:
        """Follows the uninfected cells from `x` to their steady state."""
        linearisation, clear = self.linearisation, self._clear

        # Where births balance deaths, only the infected cells' columns show how large a row's rounding is.
        trace = self.typical * self.infected * self._draw.uniform(0.5, 1.5, len(x))
        floor = (
            np.abs(np.nan_to_num(linearisation.jvp(self.unknowns, x, trace)))
            + 1e4 * linearisation(self.unknowns, x)[0].floor
        )

        def change(part: Floats) -> Floats:
            whole = linearisation(self.unknowns, self._spread(part, clear))[0].change
            if np.any(np.abs(whole[self.infected]) > 1e-13 * floor[self.infected]):
                raise Unsolved("infection arises where there is none")
            return whole[clear]

        def jacobian(part: Floats) -> Sparse:
            return self._jacobian(self._spread(part, clear))

        path = relax(change, jacobian, x[clear], self.signed[clear], self.typical[clear], floor[clear])
        return path._replace(end=self._spread(path.end, clear))

    def _neutral(self) -> Floats:
        """Gives each cell's weight in a random mix of the totals that are conserved near the steady state."""
        sizes = self.typical[self._clear]
        weights = self._draw.uniform(0.5, 1.5, len(sizes)) / sizes
        return self._spread(relax_linearly(self._jacobian(self.at).T, weights)[0], self._clear)

    def _family(self) -> tuple[str, ...]:
        """Names the variables that may take other steady values, if a total conserved here is not so everywhere."""
        elsewhere = self.with_histories(generic_state(self.linearisation, self.start, 0))
        drifts = self._total[self.homes] * np.nan_to_num(self.linearisation(self.unknowns, elsewhere)[0].change)
        if abs(drifts.sum()) <= 1e-9 * np.abs(drifts).sum():
            return ()
        owners = self.residual.owners
        neutral = (
            owners[name] for name, cells in split(self._total, self.shapes).items() if name in owners and cells.any()
        )
        return tuple(dict.fromkeys(neutral))

    def _jacobian(self, x: Floats) -> Sparse:
        """Recovers the Jacobian among the uninfected cells. Most demography is linear, so the last often serves."""
        operator = self._operator(x, self._clear, 1.0)
        if self._matrix is None or not operator.equals(self._matrix):
            self._matrix = recover_sparse(operator)
        return self._matrix

    @cached_property
    def _radius(self) -> Radius:
        """Computes R0 and its eigenvectors. It is an error if infection never ends, or a slope is not finite."""
        transitions = -recover_sparse(self._operator(self.beside, self.cells, 0.0))
        if not np.isfinite(transitions.data).all():
            raise not_linear(self.model)
        check_signs(transitions)
        factors = factors_if_stable(transitions)
        if factors is None or factors.U.diagonal().min() <= 1e-13 * transitions.diagonal().max():
            raise compiler.steady.messages.endless(self.model)
        return radius_of(self._operator(self.beside, self.cells, 1.0), transitions, factors)

    def _operator(self, x: Floats, cells: NDArray[np.intp], factor: float) -> Operator:
        """Gives the Jacobian among some cells as an operator, with this factor on new infections."""
        linearisation, settings = self.linearisation, _scaled(factor)
        return Operator(
            len(cells),
            lambda vector: linearisation.jvp(self.unknowns, x, self._spread(vector, cells), settings)[cells],
            lambda vector: linearisation.vjp(self.unknowns, x, self._spread(vector, cells), settings)[
                linearisation.state[cells]
            ],
        )

    def _spread(self, values: Floats, cells: NDArray[np.intp]) -> Floats:
        """Makes a whole flat state with these values at `cells`, and 0 elsewhere."""
        whole = np.zeros(len(self.infected))
        whole[cells] = values
        return whole


def _scaled(factor: float) -> dict[str, Floats]:
    """Gives the settings that multiply every new infection by `factor`."""
    return {compiler.steady.NEW: np.array(factor)}
