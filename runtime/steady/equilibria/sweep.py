"""Computes R0 for all the samples of a batch at once, from the state without infection of one of them.

Each sample's own equations are evaluated, in lanes, so nothing rests on a formula that holds only for some values.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schisto import compiler
from schisto.compiler import Array, RunInputs, split
from schisto.dsl import Floats, ModelError

from ...batch.blocks import Blocks
from ...batch.samples import Batch
from ...case import Case
from ...simulation import LANES
from ...tracing import jax, jnp
from ..numerical.newton import Mask
from ..numerical.stability import without_totals
from ..residual import Residual, ResidualArguments, size_of, stacked
from ..steady_case import SteadyCase, on_one_thread, timing_parameters
from ..unknowns.samples import solved_samples
from ..unknowns.solution import moving_cells, solution_of
from .gradients import steady_gradient
from .large import has_next_generation
from .long_run import in_the_long_run
from .radius import LEAST
from .reproduction import DenseNextGeneration

_FEW_SAMPLES = 24  # are solved one by one sooner than this is compiled
_MOST_CELLS, _MOST_GUIDES, _MOST_ITERATIONS = 200, 3, 40


def r0_in_lanes(case: Case, batch: Batch) -> Floats:
    """Computes R0 for each sample. It is NaN for those that must be solved alone, as all are over a cycle."""
    values, varied = np.full(batch.count, np.nan), batch.lanes(case, slice(0, 1)).varied
    shaping = compiler.shaping_parameters(case.model) | timing_parameters(case.model)
    if batch.count <= _FEW_SAMPLES or any(name in shaping for name, _ in varied):
        return values
    with suppress(ModelError):  # which each sample then raises for itself
        residual = SteadyCase.of(case).with_scaled_infection().residual()
        if has_next_generation(residual) and not residual.buffers and size_of(residual.shapes) <= _MOST_CELLS:
            on_one_thread(lambda: _fill(values, case, batch))
    return values


def _fill(values: Floats, case: Case, batch: Batch) -> None:
    """Fills in the samples that are like a guide, and then takes another guide from those that are left."""
    left, solved = _unknowns(case, batch)

    def alone(number: int) -> tuple[Case, dict[str, Floats]]:
        return batch.case_of(case, number), {name: rows[number] for name, rows in solved.items()}

    for attempt in range(_MOST_GUIDES):
        if len(left) <= _FEW_SAMPLES:
            return
        guide = int(np.random.default_rng(attempt).choice(left))
        with suppress(ModelError):
            found = _LikeSamples(case, batch, solved, guide, *alone(guide)).r0(left)
            if np.isnan(found).all():
                continue
            # These also raise the warnings that all the samples like them would.
            checked = {int(np.searchsorted(left, guide)), int(np.nanargmin(found)), int(np.nanargmax(found))}
            if all(np.isclose(found[n], steady_gradient(*alone(left[n]), None, []).value, 1e-7, 0) for n in checked):
                values[left] = found
                left = left[np.isnan(found)]


def _unknowns(case: Case, batch: Batch) -> tuple[NDArray[np.intp], dict[str, Floats]]:
    """Lists the samples whose unknowns have a solution, and gives a row of each unknown for every sample."""
    if not moving_cells(case, batch.lanes(case, slice(0, 1)).varied):
        arrays = solution_of(case).arrays
        return np.arange(batch.count), {n: np.broadcast_to(a, (batch.count, *a.shape)) for n, a in arrays.items()}
    each = {n: one for n, (_, one) in enumerate(solved_samples(case, batch)) if not isinstance(one, ModelError)}
    like = next(iter(each.values()), {})
    return np.array(list(each), int), {k: np.array([each.get(n, like)[k] for n in range(batch.count)]) for k in like}


@dataclass(frozen=True, eq=False)
class _Linearising:
    """Work for a batch: the start, and the change in a given state with its Jacobian."""

    residual: Residual
    arguments: ResidualArguments
    width: int = LANES

    @property
    def structure(self) -> tuple[str, object]:
        """Identifies the code, apart from its numbers."""
        return "linearisation in lanes", self.residual.structure

    def __call__(self, arguments: ResidualArguments, lanes: tuple[RunInputs, Array]) -> Any:
        residual, (inputs, x) = self.residual, lanes
        stepper = residual.stepper(arguments, inputs)

        def flat(state: compiler.State) -> Array:
            return stacked((state[name] for name in residual.shapes), x.shape[-1])

        def change(shift: Array) -> tuple[Array, Array]:
            sizes = split(x + shift[:, None], residual.shapes)
            return (found := flat(residual.change(stepper, arguments, sizes, mapped=bool(residual.period)))), found

        matrix, changes = jax.jacfwd(change, has_aux=True)(jnp.zeros(len(x)))
        return flat(residual.start(stepper)), changes, jnp.swapaxes(matrix, 1, 2)


class _LikeSamples:
    """Finds R0 for the samples that are like a `guide` in all that decides which state it is taken at, and its checks.

    States are in units of the guide's typical sizes, with a row for each sample.
    """

    def __init__(
        self,
        case: Case,
        batch: Batch,
        solved: Mapping[str, Floats],
        guide: int,
        sample: Case,
        own: Mapping[str, Floats],
    ) -> None:
        self.case, self.batch, self.solved, self.guide = case, batch, solved, guide
        generation = in_the_long_run(SteadyCase.of(sample), own, lambda one: DenseNextGeneration(one, own))[1]
        self.states = states = generation.states.disease_free
        self.sizes, self.infected, self.healthy = states.typical, states.infected, ~states.infected
        self.at, self.trace = generation.at / self.sizes, (generation.beside - generation.at) / self.sizes
        self.laws = (states.laws * self.sizes)[:, self.healthy]
        work = _Linearising(states.residual, states.residual.numbers(case.settings))
        example = self._inputs(np.array([guide]), 1.0), self.at[None]
        self.blocks = Blocks(work, example, 12 * batch.count, 8 * len(self.at) ** 2)

    def _inputs(self, numbers: NDArray[np.intp], factor: float) -> RunInputs:
        lanes = self.batch.lanes(self.case, numbers)
        varied = {**lanes.varied, (compiler.steady.NEW, ()): np.full(len(numbers), factor)}
        return lanes._replace(varied=varied, solved={name: rows[numbers] for name, rows in self.solved.items()})

    def _linearised(self, numbers: NDArray[np.intp], x: Floats, factor: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Gives the start with the infected put back, the change at `x`, and its Jacobian."""
        start, change, matrix = self.blocks((self._inputs(numbers, factor), x * self.sizes))
        origin = self.states.put_back(start.T).T
        return origin / self.sizes, change / self.sizes, matrix * self.sizes / self.sizes[:, None]

    def _settled(self, numbers: NDArray[np.intp], first: Floats) -> Floats:
        """Runs Newton's method without infection. A sample is NaN unless it reaches a state with no negative size."""
        x, moving, own = np.tile(first, (len(numbers), 1)), np.arange(len(numbers)), self.healthy
        towards = np.linalg.pinv(self.laws) @ self.laws / 2
        for _ in range(_MOST_ITERATIONS):
            origin, change, matrix = self._linearised(numbers[moving], x[moving])
            matrix = without_totals(matrix[:, own][:, :, own], self.laws)
            fine = np.abs(np.linalg.slogdet(np.nan_to_num(matrix))[0]) * np.isfinite(matrix).all((1, 2)) > 0
            matrix[~fine] = np.eye(own.sum())
            step = np.linalg.solve(matrix, ((x[moving] - origin)[:, own] @ towards - change[:, own])[..., None])[..., 0]
            x[np.ix_(moving, own)] += np.where(fine[:, None], step, np.nan)
            moving = moving[(np.abs(step) > 1e-11 * (np.abs(x[moving][:, own]) + 1e-2)).any(1)]
            if not len(moving):
                break
        x[moving] = np.nan
        x[np.abs(x) < 1e-13] = 0
        return np.where(((x >= 0) | self.states.signed).all(1)[:, None], x, np.nan)

    def _grows(self, matrix: Floats) -> Mask:
        """Says of each matrix whether it has a disturbance that does not plainly die away."""
        values = np.linalg.eigvals(matrix)
        growth = values.real + np.abs(values) ** 2 / 2 * bool(self.states.residual.period)
        return np.asarray(growth.max(1, initial=-1) > -1e-11 * np.abs(values).max(1, initial=0))

    @np.errstate(all="ignore")
    def _chunk(self, numbers: NDArray[np.intp]) -> Floats:
        """Computes R0 for some samples, of which the first is the guide."""
        ill, own, x = self.infected, self.healthy, self._settled(numbers, self.at)
        good = np.asarray(np.isfinite(x).all(1))
        for size in 30.0, 1e4:  # a more populated state would be preferred
            good &= ~(self._settled(numbers, size * own) > x + 1e-6 * (np.abs(x) + 1e-2)).any(1)
        x = np.where(good[:, None], x, self.at)
        (_, change, exact), faint = self._linearised(numbers, x), self._linearised(numbers, x + 1e-50 * ill)[2]
        whole, other = (self._linearised(numbers, x + self.trace, factor)[2] for factor in (1.0, 0.0))
        good &= np.isfinite([exact, whole, other]).all((0, 2, 3)) & (change[:, ill] == 0).all(1)
        exact, whole, other = (np.where(good[:, None, None], one, -np.eye(len(ill))) for one in (exact, whole, other))

        # The guide's totals must be conserved, and no others.
        rest = exact[:, own][:, :, own]
        terms = np.abs(self.laws) @ np.abs(exact[:, own]).sum(2, keepdims=True)
        leaks = np.concatenate([self.laws @ rest, self.laws @ change[:, own, None]], 2)
        good &= (np.abs(leaks) <= 1e-10 * terms).all((1, 2)) & ~self._grows(without_totals(rest, self.laws))

        infection, leaving = whole[:, ill][:, :, ill], -other[:, ill][:, :, ill]
        rates = np.linalg.eigvals(leaving).real
        good &= rates.min(1) > 1e-13 * np.abs(rates).max(1)
        new = np.where(np.abs(infection + leaving) > 1e-14 * np.abs(infection), infection + leaving, 0)
        leaving[~good] = np.eye(ill.sum())
        values = np.abs(np.linalg.eigvals(np.linalg.solve(leaving, new))).max(1)

        traits = np.column_stack(
            [
                x == 0,
                (whole[:, ill].any(1) & (x == 0) & own).any(1),  # infection comes from what is not listed
                ~np.isclose(faint, exact, 1e-6, 1e-20).all((1, 2)),  # a slope is steep, or has a corner
                (self._grows(infection) != (values > 1)) & (np.abs(values - 1) > 1e-6),
            ]
        )
        return np.where(good & (traits == traits[0]).all(1), values * (values > LEAST), np.nan)

    def r0(self, numbers: NDArray[np.intp]) -> Floats:
        """Computes R0 for the samples with these numbers, or NaN for those that are not like the guide."""
        room = self.blocks.capacity - 1
        chunks = (np.append(self.guide, numbers[first : first + room]) for first in range(0, len(numbers), room))
        return np.concatenate([self._chunk(chunk)[1:] for chunk in chunks])
