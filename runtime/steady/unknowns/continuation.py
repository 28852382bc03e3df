"""Solves for the unknowns inside a compiled run, by continuation from the case's own solution.

Its corrector takes the steps of `numerical.newton`, but in every lane at once, and is differentiated implicitly.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, RunInputs, State, split
from schisto.dsl import Floats

from ...tracing import jax, jnp
from ..residual import Residual, ResidualArguments, size_of, stacked
from ..steady_case import SteadyCase, inputs_of_unknowns, timing_parameters

_MOST_ITERATIONS = 400
_SHORT, _SHORTEST = 1 / 100, 1e-4  # strides, as shares of the way from the case's values to the lane's
_LARGEST_UNROLLED = 24

Shapes = Mapping[CellKey, tuple[int, ...]]


class Anchor(NamedTuple):
    """The case's own solution. Lanes solve for the unknowns in units of `sizes`."""

    unknowns: Array
    sizes: Array
    signed: Array
    floors: Array
    projection: Array  # makes the conditions a square system whose derivative here is the identity


class _Walk(NamedTuple):
    """The state of a lane's continuation from the file's values to its own."""

    reached: Array  # the share of the way
    settled: Array  # the solution there
    stride: Array
    y: Array
    tries: Array


def continuation_solver(steady_case: SteadyCase, arrays: Mapping[str, Floats]) -> ContinuationSolver:
    """Makes a solver that starts each lane from the solution `arrays` of this case."""

    def anchor() -> tuple[Anchor, bool]:
        from ..cells import flatten, typical_sizes
        from ..numerical.newton import sizes_at
        from .inverse import InverseProblem

        problem = InverseProblem(steady_case)
        x = flatten(arrays, problem.shapes)
        here, sizes = problem.linear_system(x), sizes_at(x, typical_sizes(x, problem.shapes))
        inverse = problem.scaled(x, here).solve(np.eye(len(here.residual))) / sizes[:, None]
        return Anchor(x / sizes, sizes, problem.signed | (x < 0), here.floor, inverse), bool(
            problem.linearisation.stiff
        )

    found, stiff = steady_case.disk_cached("anchor", anchor)
    residual, read = steady_case.residual(), inputs_of_unknowns(steady_case.model)
    pinned = timing_parameters(steady_case.model) if residual.kind == "cycle" else ()
    return ContinuationSolver(
        residual, tuple(sorted(read)), tuple(sorted(pinned)), stiff, (residual.numbers(steady_case.settings), found)
    )


@dataclass(frozen=True, eq=False)
class ContinuationSolver:
    """Moves each lane's inputs gradually from the case's values to its own, correcting the unknowns on the way.

    A lane that would have to pass a fold, or land on another branch, has no solution here.
    """

    residual: Residual
    read: tuple[str, ...]  # the inputs that matter
    pinned: tuple[str, ...]  # those that would change the cycle itself
    stiff: bool
    arguments: tuple[ResidualArguments, Anchor]

    @property
    def most_lanes(self) -> int | None:
        """Limits a block to one lane where the Jacobian fills the vector unit, since a block waits for its slowest."""
        return 1 if self.arguments[1].unknowns.size > _LARGEST_UNROLLED else None

    @property
    def structure(self) -> str:
        """Identifies the solver's code, apart from its numbers."""
        return repr(("following", self.residual.structure, self.read, self.pinned, self.stiff))

    def __call__(
        self, arguments: tuple[ResidualArguments, Anchor], lanes: RunInputs
    ) -> tuple[Mapping[str, Array], Array]:
        given = [{cells: value for cells, value in each.items() if cells[0] in self.read} for each in lanes[:2]]
        varied, perturbed = ({cells: value.shape[:-1] for cells, value in each.items()} for each in given)
        values = [value for each in given for value in each.values()]
        y, found = arguments[1].unknowns[:, None], jnp.ones(1)
        if values:
            inputs = stacked(values, max(value.shape[-1] for value in values))
            y, found = _Continuation(self, varied, perturbed).solve(jax.lax.stop_gradient(arguments), inputs)
        return split(y * arguments[1].sizes[:, None], self.residual.unknowns), found > 0


class _Continuation:
    """The continuation for lanes whose `inputs` are the values of the varied cells, and then the perturbations."""

    def __init__(self, solver: ContinuationSolver, varied: Shapes, perturbed: Shapes) -> None:
        self.solver, self.residual, self.varied, self.perturbed = solver, solver.residual, varied, perturbed
        self.solve = jax.custom_jvp(lambda arguments, inputs: self._walk(arguments, inputs))
        self.solve.defjvp(self._implicitly)

    def _linearised(self, arguments: tuple[ResidualArguments, Anchor], at: Array, fixed: Array) -> tuple[Array, Array]:
        """Computes the conditions, and their Jacobian for `at`. `at` and `fixed` hold the unknowns, then the inputs."""
        (numbers, anchor), residual = arguments, self.residual

        def part(conditions: Callable[[compiler.Stepper, ResidualArguments, State], list[Array]], at: Array) -> Array:
            y, values, perturbations = jnp.split(
                jnp.vstack([at, fixed]), np.cumsum([len(anchor.sizes), size_of(self.varied)])
            )
            solved = split(y * anchor.sizes[:, None], residual.unknowns)
            lanes = RunInputs(
                split(values, self.varied), split(perturbations, self.perturbed), solved, jnp.zeros(1, jnp.uint64)
            )
            stepper = residual.stepper(numbers, lanes, stiff=self.solver.stiff)
            return stacked(conditions(stepper, numbers, residual.start(stepper)), y.shape[-1])

        if not residual.givens or not residual.suits_reverse_mode(residual.givens, len(at)):
            return _forwards(partial(part, residual.conditions), at)
        drifts, misses = _forwards(partial(part, residual.drifts), at), _backwards(partial(part, residual.misses), at)
        return jnp.concatenate([drifts[0], misses[0]]), jnp.concatenate([drifts[1], misses[1]])

    def _own_inputs(self, arguments: tuple[ResidualArguments, Anchor]) -> Array:
        numbers, anchor = arguments
        solved = split((anchor.unknowns * anchor.sizes)[:, None], self.residual.unknowns)
        stepper = self.residual.stepper(numbers, RunInputs({}, {}, solved, jnp.zeros(1, jnp.uint64)))
        return stacked([*map(stepper.input, self.varied), jnp.zeros((size_of(self.perturbed), 1))], 1)

    def _walk(self, arguments: tuple[ResidualArguments, Anchor], inputs: Array) -> tuple[Array, Array]:
        """Tries the whole way at once, and shortens the stride wherever that fails."""
        from ..numerical.newton import stepped

        anchor, origin, width = arguments[1], self._own_inputs(arguments), inputs.shape[-1]

        def going(walk: _Walk) -> Array:
            return (walk.reached < 1) & (walk.stride > _SHORTEST)

        def iterate(carry: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
            count, walk = carry
            goal, y = jnp.minimum(walk.reached + walk.stride, 1), walk.y
            between = jnp.where(goal[None] == 1, inputs, origin + goal[None] * (inputs - origin))
            residual, matrix = self._linearised(arguments, y, between)
            step, upright = _solved(anchor.projection, matrix, -residual[:, None])
            step, sizes = step[:, 0], jnp.abs(y) + 1e-6
            new = stepped(y, step, anchor.signed[:, None], jnp)
            new = jnp.where(jnp.abs(new) < 1e-13 * (anchor.unknowns == 0)[:, None], 0.0, new)
            settles = (jnp.abs(step) <= 1e-7 * sizes).all(0)
            weights = (jnp.abs(matrix) * sizes[None]).sum(1) + anchor.floors[:, None]
            agrees = (jnp.abs(residual + (matrix * step[None]).sum(1)) <= 1e-8 * weights).all(0)
            short = walk.stride < _SHORT
            # A size that collapses in one long stride is on its way to another solution.
            collapses = (~anchor.signed[:, None] & (new < walk.settled / 100) & (walk.settled > 1e-9)).any(0) & ~short
            good = going(walk) & settles & agrees & upright & ~collapses
            lost = settles | collapses | ~(jnp.abs(step) < jnp.inf).all(0) | (walk.tries >= jnp.where(short, 40, 8))
            bad = going(walk) & ~good & lost
            settled = jnp.where(good[None], new, walk.settled)
            return count + 1, _Walk(
                jnp.where(good, goal, walk.reached),
                settled,
                jnp.where(good, 2 * walk.stride, jnp.where(bad, (goal - walk.reached) / 3, walk.stride)),
                jnp.where((bad | ~going(walk))[None], settled, new),
                jnp.where(good | bad, 0.0, walk.tries + 1),
            )

        zeros, y = jnp.zeros(width), jnp.broadcast_to(anchor.unknowns[:, None], (len(anchor.unknowns), width))
        carry = jnp.array(0), _Walk(zeros, y, zeros + 1, y, zeros)
        walk = jax.lax.while_loop(lambda c: (c[0] < _MOST_ITERATIONS) & going(c[1]).any(), iterate, carry)[1]
        found = walk.reached == 1
        for cells, moved in split((inputs != origin)[: size_of(self.varied)], self.varied).items():
            found &= ~moved.reshape(-1, width).any(0) if cells[0] in self.solver.pinned else True
        return walk.settled, found.astype(float)

    def _implicitly(self, primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
        """Differentiates the solution. The whole Jacobian is found first, so that it serves reverse mode too."""
        arguments, inputs = primals
        y, found = self.solve(arguments, inputs)
        _, matrix = self._linearised(arguments, jnp.vstack([y, inputs]), inputs[:0])
        own, others = jnp.split(matrix, [len(y)], axis=1)
        derivatives, _ = _solved(arguments[1].projection, own, -others)
        return (y, found), ((derivatives * tangents[1][None]).sum(1), jnp.zeros_like(found))


def _forwards(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Computes the values (rows, lanes) and the Jacobian (rows, columns, lanes), a column at a time."""

    def towards(column: Array) -> Any:
        return jax.jvp(function, (at,), (jnp.broadcast_to((jnp.arange(len(at)) == column)[:, None], at.shape) * 1.0,))

    values, derivatives = jax.vmap(towards, out_axes=(None, 1))(jnp.arange(len(at)))
    return values, derivatives


def _backwards(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Computes the values and the Jacobian, a row at a time."""
    values, pull_back = jax.vjp(function, at)
    rows = jnp.broadcast_to(jnp.eye(len(values))[:, :, None], (len(values), *values.shape))
    return values, jax.vmap(pull_back)(rows)[0]


def _solved(projection: Array, matrix: Array, sides: Array) -> tuple[Array, Array]:
    """Solves each lane's linear system, and says whether its determinant has kept its sign.

    The sign changes at a fold, or where branches cross.
    """
    size, both = len(projection), jnp.concatenate([matrix, sides], axis=1)
    if size > _LARGEST_UNROLLED:
        square, right = jnp.split(jnp.einsum("ij,jkl->lik", projection, both), [size], axis=2)
        upright = jnp.linalg.slogdet(jax.lax.stop_gradient(square))[0] > 0
        return jnp.moveaxis(jnp.linalg.solve(square, right), 0, -1), upright

    # Across the lanes, which a factorisation of each is not. Near the identity no pivoting is needed.
    def clear(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, upright = carry
        row = table[k] / table[k, k][None]
        cleared = jnp.where((jnp.arange(size) == k)[:, None, None], row[None], table - table[:, k][:, None] * row[None])
        return cleared, upright ^ (table[k, k] < 0)

    table = (projection[:, :, None, None] * both[None]).sum(1)
    table, upright = jax.lax.fori_loop(0, size, clear, (table, jnp.ones(both.shape[-1], bool)))
    return table[:, size:], upright
