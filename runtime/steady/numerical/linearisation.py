"""Compiles a residual and its derivatives, to be called from NumPy at any unknowns, state and settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, RunInputs, State, split
from schisto.dsl import Floats, Span, error

from ...batch.executables import Executable, Function, executable
from ...tracing import jax, jnp
from ...trees import map_leaves
from ..cells import each_cell
from ..residual import Nodes, ResidualArguments, size_of, stacked
from ..steady_case import SteadyCase

MOST_CELLS = 4000  # of dense matrices
_DIRECTIONS_AT_ONCE = 192
_COSTS, _MOST_COST = {"point": 2, "step": 8, "cycle": 30}, 250  # of a cell; and of all, past which searches are shorter


class ResidualValues(NamedTuple):
    """What one evaluation gives, as flat vectors. As derivatives, each has a column for each direction."""

    start: Floats  # of a run, after the one-off events
    state: Floats  # the one that was evaluated, with the histories that it would leave
    change: Floats
    floor: Floats  # a size beside which the change counts as no smaller, because of its rounding
    inputs: Floats  # the values of the perturbed cells


class _Point(NamedTuple):
    """The arguments at which a compiled residual is evaluated."""

    numbers: ResidualArguments
    cells: Array  # the unknowns, the state and the perturbations
    at_start: Array  # whether the start stands in for that state


class Linearisation:
    """Evaluates a model's change in a state, and its Jacobian or products with that.

    Directions are numbered through the `unknowns`, the `state` and the `perturbations` of inputs. The change and what
    is read are compiled apart, so that solving, listing equilibria and reading share all they can.
    """

    def __init__(
        self,
        steady_case: SteadyCase,
        perturbed: Iterable[CellKey] = (),
        *,
        outputs: Sequence[str] = (),
        mapped: bool | None = None,
        second: bool = False,
        matrix_free: bool = False,
    ) -> None:
        """Prepares to read `outputs` too. If `second`, the change is replaced by its derivative along a vector.

        One that is `matrix_free` is for products with vectors, and has no limit on its size.
        """
        self.steady_case, self.residual, self.second = steady_case, (residual := steady_case.residual(outputs)), second
        self.mapped = bool(residual.period) if mapped is None else mapped
        self.mapped |= not residual.program.continuous
        self.perturbed = {cells: self._shape(cells) for cells in perturbed}
        ends = np.cumsum([0, *map(size_of, (residual.unknowns, residual.shapes)), size_of(self.perturbed)])
        self.unknowns, self.state, self.perturbations = (np.arange(ends[n], ends[n + 1]) for n in range(3))
        if (most := max(len(self.unknowns), len(self.state))) > MOST_CELLS and not matrix_free:
            message = f"rest is a system of {most:,} equations, counting stages and histories"
            hint = (
                f"equilibria, unknowns and cycles are found for up to {MOST_CELLS:,}: use fewer strata or a longer "
                "step, or run the model to a late time"
            )
            raise error("E1151", message, Span(steady_case.model.file), hint)
        self.matrix_free, self._size = matrix_free, int(ends[-1])
        self.infected = each_cell(residual.shapes, lambda name: residual.owners.get(name) in steady_case.model.infected)
        self.stiff: bool | None = None if self.mapped and residual.program.continuous else False
        self._width = 1 if matrix_free else max(1, min(_DIRECTIONS_AT_ONCE, most + len(self.perturbations)))
        self.is_costly = most * _COSTS[residual.kind] > _MOST_COST
        self._compiled: dict[object, Executable] = {}

    def _shape(self, cells: CellKey) -> tuple[int, ...]:
        program = self.residual.program
        return program.shape(tuple(d for d, at in zip(program.inputs[cells[0]].dims, cells[1], strict=True) if at < 0))

    def __call__(
        self,
        unknowns: Floats,
        state: Floats | None = None,
        directions: Any = (),
        settings: Mapping[str, Floats] | None = None,
        along: Floats | None = None,
    ) -> tuple[ResidualValues, ResidualValues]:
        """Computes the values in a state, by default the start, and their derivatives along `directions`."""
        point, along = self._point(unknowns, state, settings), np.zeros(len(self.state)) if along is None else along

        def linearisation(stiff: bool) -> tuple[ResidualValues, ResidualValues]:
            choices = "change", self.second, self.mapped, stiff
            return self._forwards(choices, partial(self._parts, stiff), directions, point, along)

        found = linearisation(bool(self.stiff))
        if self.stiff is None:
            self.stiff = False
            if not np.isfinite(found[0].change).all() and np.isfinite((again := linearisation(True))[0].change).all():
                self.stiff, found = True, again
        return found

    def jvp(
        self, unknowns: Floats, state: Floats, vector: Floats, settings: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Multiplies the Jacobian of the change by a vector of the state."""
        direction = np.zeros((self._width, self._size))
        direction[0, self.state] = vector
        choices, point = ("change", self.second, self.mapped, False), self._point(unknowns, state, settings)
        derivatives = self._along(choices, partial(self._parts, False), direction, point, np.zeros(len(state)))[1]
        return np.asarray(derivatives.change[:, 0])

    def vjp(
        self,
        unknowns: Floats,
        state: Floats,
        weights: Floats,
        settings: Mapping[str, Floats] | None = None,
        *,
        along: Floats | None = None,
        of_start: Floats | None = None,
    ) -> Floats:
        """Computes the gradient, in all directions, of the change and the start summed with these weights.

        The steady state must be a point, not a cycle.
        """

        def gradient(weights: Array, of_start: Array, point: _Point, along: Array) -> Array:
            def total(cells: Array) -> Array:
                parts = self._parts(False, point._replace(cells=cells), along)
                return (weights * parts.change + of_start * parts.start).sum()

            return jax.grad(total)(point.cells)

        of_start, along = (np.zeros(len(state)) if given is None else given for given in (of_start, along))
        choices, point = ("pull", self.second, self.mapped), self._point(unknowns, state, settings)
        return np.asarray(self._run(choices, gradient, weights, of_start, point, along))

    def read(
        self,
        nodes: Nodes,
        unknowns: Floats,
        state: Floats | None = None,
        directions: Any = (),
        settings: Mapping[str, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """Computes the cells of some givens or outputs, and their derivatives along `directions`."""
        point, choices = self._point(unknowns, state, settings), ("read", tuple(nodes.items()))
        count = size_of(self.residual.shapes_of(nodes))

        def values(point: _Point) -> Array:
            stepper, _, _, sizes = self._placed(point)
            return stacked(self.residual.read(stepper, point.numbers, sizes, nodes).values(), 1)[:, 0]

        def backwards(point: _Point) -> tuple[Array, Array]:
            found, pull_back = jax.vjp(lambda cells: values(point._replace(cells=cells)), point.cells)
            return found, jax.vmap(pull_back)(jnp.eye(count))[0]

        if not count or not len(directions):
            found = self._run((*choices, "values"), values, point) if count else np.zeros(0)
            return found, np.zeros((count, len(directions)))
        if self.residual.suits_reverse_mode(nodes, self._width):
            found, derivatives = self._run((*choices, "backwards"), backwards, point)
            return found, derivatives[:, directions]
        return self._forwards(choices, values, directions, point)

    def _point(self, unknowns: Floats, state: Floats | None, settings: Mapping[str, Floats] | None) -> _Point:
        """Packs the unknowns, the state and the settings as compiled code takes them. No state means the start."""
        cells = unknowns, np.zeros(len(self.state)) if state is None else state, np.zeros(len(self.perturbations))
        numbers = self.residual.numbers({**self.steady_case.settings, **(settings or {})})
        return _Point(numbers, np.concatenate(cells), np.array(state is None))

    def _forwards(
        self, choices: object, function: Function, directions: Any, point: _Point, *more: Floats
    ) -> tuple[Any, Any]:
        """Gives a function's value and its Jacobian's columns at the indices `directions`, in fixed-width chunks.

        One executable then serves any number of directions.
        """
        columns = np.full(max(1, -(-len(directions) // self._width)) * self._width, -1)
        columns[: len(directions)] = directions
        chunks = ((np.arange(self._size) == chunk).astype(float) for chunk in columns.reshape(-1, self._width, 1))
        values, derivatives = zip(
            *(self._along(choices, function, chunk, point, *more) for chunk in chunks), strict=True
        )
        return values[0], map_leaves(lambda *each: np.hstack(each)[:, : len(directions)], *derivatives)

    def _along(self, choices: object, function: Function, vectors: Floats, point: _Point, *more: Floats) -> Any:
        """Computes a function's values, and their derivatives along each row of `vectors`."""

        def differentiated(vectors: Array, point: _Point, *more: Array) -> Any:
            def towards(vector: Array) -> Any:
                return jax.jvp(lambda cells: function(point._replace(cells=cells), *more), (point.cells,), (vector,))

            return jax.vmap(towards, out_axes=(None, 1))(vectors)

        return self._run(choices, differentiated, vectors, point, *more)

    def _run(self, choices: object, function: Function, *arguments: Any) -> Any:
        """Calls `function` as machine code, compiled once for each key `choices`."""
        if choices not in self._compiled:
            structure = "linearisation", self.residual.structure, choices, tuple(self.perturbed)
            self._compiled[choices] = executable(structure, function, *arguments)
        return self._compiled[choices](*arguments)

    def _placed(self, point: _Point, stiff: bool = False) -> tuple[compiler.Stepper, State, State, State]:
        """Gives the stepper, its start, the state with the histories that it would leave, and the state to evaluate."""
        residual = self.residual
        solved, state, perturbations = jnp.split(point.cells[:, None], np.cumsum([len(self.unknowns), len(self.state)]))
        lanes = RunInputs(
            {}, split(perturbations, self.perturbed), split(solved, residual.unknowns), jnp.zeros(1, jnp.uint64)
        )
        stepper, given = residual.stepper(point.numbers, lanes, stiff=stiff), split(state, residual.shapes)

        def chosen(at_start: State) -> State:
            return {name: jnp.where(point.at_start, at_start[name], given[name]) for name in given}

        with_histories = residual.with_histories(stepper, chosen(start := residual.start(stepper)))
        return stepper, start, with_histories, chosen(with_histories)

    def _parts(self, stiff: bool, point: _Point, along: Array) -> ResidualValues:
        """Computes the `ResidualValues` at a point, in traceable code and without their derivatives."""
        residual, (stepper, start, with_histories, sizes) = self.residual, self._placed(point, stiff)

        def change(sizes: State) -> State:
            return residual.change(stepper, point.numbers, sizes, mapped=self.mapped)

        changed = (
            jax.jvp(change, (sizes,), (split(along[:, None], residual.shapes),))[1] if self.second else change(sizes)
        )
        gross = residual.gross(stepper, point.numbers, sizes, mapped=self.mapped)
        floor = {name: jax.lax.stop_gradient(1e-4 * each) for name, each in gross.items()}
        parts = ([each[name] for name in residual.shapes] for each in (start, with_histories, changed, floor))
        return ResidualValues(*(stacked(part, 1)[:, 0] for part in (*parts, map(stepper.input, self.perturbed))))
