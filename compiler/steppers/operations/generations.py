"""The spectral radius of a next-generation matrix in compiled code, and with it the effective reproduction number.

A matrix here has the axes (rows, columns, lanes).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from ...program.ir import ProgramNode
from ..inputs import Array, split
from .arithmetic import divide
from .indexing import spread
from .slopes import Evaluator, Linear, Slopes

_MOST_SQUARINGS = 52  # after which eigenvalues that differ at all have parted
_SECANT_STEPS = 8


def generation_radius(whole: Array, without: Array) -> Array:
    """Compute the spectral radius of F V^-1 in each lane, from the matrices F - V and -V.

    It is NaN where infection would last even without new infections.
    """
    whole, without = jnp.broadcast_arrays(whole, without)
    if len(whole) == 1:
        return jnp.where(without[0, 0] < 0, divide(whole - without, -without)[0, 0], jnp.nan)
    return _in_each_lane(_radius, whole - without, -without)


def _in_each_lane(function: Callable[..., Array], *matrices: Array) -> Array:
    each = [jnp.moveaxis(matrix, -1, 0) for matrix in jnp.broadcast_arrays(*matrices)]
    return jnp.moveaxis(jax.lax.map(lambda own: function(*own), each), 0, -1)


def _radius(new: Array, transitions: Array) -> Array:
    solved = jnp.linalg.solve(transitions.T, jnp.vstack([new, jnp.ones(len(new))]).T).T
    matrix, lifetimes = solved[:-1], solved[-1]
    projector = _projector(jax.lax.stop_gradient(matrix))
    radius = divide((projector.T * matrix).sum(), jnp.trace(projector))
    return jnp.where((lifetimes > 0).all(), radius, jnp.nan)


def _projector(matrix: Array) -> Array:
    """Find a multiple of the product of the leading right and left eigenvectors, by squaring until one is left.

    A shift parts the radius from the eigenvalues of the same size that a cycle of hosts has. Most rows are 0, since
    infection enters by few cells, and those are skipped.
    """
    enters = (matrix != 0).any(1)

    def times(left: Array, right: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            return jax.lax.cond(enters[k], lambda old: old + left[:, k, None] * right[k], lambda old: old, total)

        return jax.lax.fori_loop(0, len(matrix), add, jnp.zeros_like(matrix))

    def squared(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, power = carry
        power = divide(power, jnp.abs(power).max())
        square, trace = times(power, power), jnp.trace(power)
        return count + 1, jnp.abs(jnp.trace(square) - trace**2) > 1e-10 * trace**2, square

    shift = jnp.sqrt(jnp.abs(times(matrix, matrix)).sum())
    start = jnp.array(0), jnp.array(True), matrix + shift * jnp.eye(len(matrix)) * enters
    return times(jax.lax.while_loop(lambda c: c[1] & (c[0] < _MOST_SQUARINGS), squared, start)[2], matrix)


def effective_reproduction(evaluator: Evaluator, node: ProgramNode) -> Array:
    """Evaluate an `rt` node: the divisor of new infections under which infection would just hold its own."""
    pairs = zip(node.args[1::2], node.args[2::2], strict=True)
    stages = [(kind, dict(islice(pairs, int(count)))) for kind, count in map(str.split, node.data)]
    change = partial(_change_matrix, evaluator, stages, evaluator[node.args[0]])
    if all(kind != "flow" for kind, _ in stages):
        return generation_radius(*jax.vmap(change)(np.array([[1.0], [0.0]])))
    return _divisor(change)


def _divisor(change: Callable[[Array], Array]) -> Array:
    """Find the divisor by the secant method in logarithms, where new infections cause more within one step."""
    without = change(jnp.zeros(1))

    def improved(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        scale, earlier, missed, slope, _ = carry
        radius = generation_radius(change(jnp.exp(scale)), without)
        miss = jnp.log(jnp.where(radius == 0, 1.0, radius))
        far = jnp.abs(scale - earlier) > 1e-6
        slope = jax.lax.stop_gradient(jnp.where(far, (miss - missed) / (scale - earlier), slope))
        return scale - miss / slope, scale, miss, slope, radius

    zeros = jnp.zeros(jax.eval_shape(change, jnp.zeros(1)).shape[-1])
    scale, _, miss, _, radius = jax.lax.fori_loop(
        0, _SECANT_STEPS, improved, (zeros - 7, zeros - 7, zeros, zeros + 1, zeros)
    )
    return jnp.where(radius == 0, 0.0, jnp.where(jnp.abs(miss) < 1e-6, jnp.exp(-scale), jnp.nan))


def _change_matrix(
    evaluator: Evaluator, stages: Sequence[tuple[str, dict[int, int]]], step: Array, scale: Array
) -> Array:
    """Compute the matrix that gives the change of the infected from their sizes, with new infections scaled."""
    program = evaluator.program
    shapes = {variable: program.shape(program.nodes[variable].dims) for variable in stages[0][1]}
    identity = jnp.eye(sum(map(prod, shapes.values())))[..., None]

    def with_slopes(state: dict[int, Linear], matrix: Array) -> dict[int, Linear]:
        """Give the infected these rows as their slopes, each with the columns along a first axis."""
        rows = split(matrix, shapes)
        return state | {x: state[x]._replace(slope=jnp.moveaxis(rows[x], -2, 0)) for x in shapes}

    def matrix_of(found: dict[int, Linear], otherwise: Array) -> Array:
        """Join the slopes of the infected into a matrix. Those that were not `found` keep their rows of another."""
        rows = split(otherwise, shapes)
        for x in filter(found.__contains__, shapes):
            rows[x] = 0 * rows[x] if found[x].slope is None else jnp.moveaxis(found[x].slope, 0, -2)
        width = max(row.shape[-1] for row in rows.values())
        return jnp.concatenate(
            [spread(x, x.shape[:-1], width).reshape(-1, len(identity), width) for x in rows.values()]
        )

    def after(state: dict[int, Linear], update: dict[int, int]) -> dict[int, Linear]:
        def in_column(variables: dict[int, Linear]) -> list[Linear]:
            return Slopes(evaluator, {x: variables[x] for x in state}, scale).of(list(update.values()))

        axes = Linear(None, None, 0)
        found = jax.vmap(in_column, (dict.fromkeys(state, axes),), [axes] * len(update))(state)
        return dict(zip(update, found, strict=True))

    infected = {x: Linear(evaluator[traced], jnp.zeros((*shapes[x], 1)), None) for x, traced in stages[0][1].items()}
    state, rates = with_slopes(infected, identity), {}
    for kind, update in stages[1:]:
        if kind == "step":
            state |= after(state, update)
        elif kind == "rates":
            rates = after(state, update)
        else:
            flow = step * matrix_of(after(state, update), 0 * identity)
            state = with_slopes(state, _in_each_lane(jax.scipy.linalg.expm, flow))
    return matrix_of(rates, matrix_of(state, identity) - identity)
