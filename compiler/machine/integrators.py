"""One trial step of an explicit and of an implicit method, on `y` of shape (variables, lanes)."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .inputs import Array

Slope = Callable[[Array, Array], Array]


class Trial(NamedTuple):
    y: Array
    slope: Array
    error: Array
    probe: tuple[Array, Array] | None  # a small change in y and its change in slope: their ratio shows stiffness


# Dormand and Prince (1980), order 5. The last row is the solution, and its slope starts the next step.
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# Hairer and Wanner's RODAS, a Rosenbrock method of order 4: for each stage its node, the weight of the slope's
# derivative in time, and the weights of the earlier stages in the argument and on the right-hand side.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STAGES = (
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (1, 0, _FIFTH, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        1,
        0,
        (*_FIFTH, 1),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
_LARGEST_UNROLLED = 10


def dormand_prince(f: Slope, t: Array, y: Array, slope: Array, h: Array) -> Trial:
    slopes, points = [slope], [y]
    for node, row in zip(_NODES, _TABLEAU, strict=True):
        points.append(y + h[None] * _combine(row, slopes))
        slopes.append(f(t + node * h, points[-1]))
    probe = points[-1] - points[-2], slopes[-1] - slopes[-2]
    return Trial(points[-1], slopes[-1], h[None] * _combine(_ERROR, slopes), probe)


def rosenbrock(f: Slope, t: Array, y: Array, slope: Array, h: Array) -> Trial:
    identity = jnp.eye(len(y))[..., None]
    column: Callable[[Array], Array] = jax.vmap(lambda along: jax.jvp(partial(f, t), (y,), (along,))[1], out_axes=1)
    solve = _solver(identity / (_GAMMA * h[None, None]) - column(jnp.broadcast_to(identity, (len(y), *y.shape))))
    drift = h[None] * jax.jvp(lambda t: f(t, y), (t,), (jnp.ones_like(t),))[1]
    stages, point = [solve(slope + _GAMMA * drift)], y
    for node, weight, in_point, in_side in _STAGES:
        point = y + _combine(in_point, stages)
        stages.append(solve(f(t + node * h, point) + weight * drift + _combine(in_side, stages) * (1 / h)[None]))
    return Trial(point + stages[-1], f(t + h, point + stages[-1]), stages[-1], None)


def _combine(weights: Sequence[float], values: Sequence[Array]) -> Array:
    return reduce(operator.add, (weight * value for weight, value in zip(weights, values, strict=True) if weight))


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves systems with a matrix of shape (n, n, lanes)."""
    size = len(matrix)
    if size > _LARGEST_UNROLLED:
        factors = jax.vmap(jax.scipy.linalg.lu_factor, 2)(matrix)
        return lambda side: jax.vmap(jax.scipy.linalg.lu_solve, (0, 1), 1)(factors, side)

    # Gauss-Jordan across the lanes, without pivots: a short enough step makes the diagonal dominant, and a step
    # that is spoilt by a small pivot fails the error test.
    def eliminate(k: Array, a: Array) -> Array:
        row, column = a[k], a[:, k]
        own, inverse = (jnp.arange(size) == k)[:, None], 1 / row[k][None]
        row = jnp.where(own, 1.0, row) * inverse
        return jnp.where(own[:, None], row[None], jnp.where(own[None], 0.0, a) - column[:, None] * row[None])

    inverse = jax.lax.fori_loop(0, size, eliminate, matrix)
    return lambda side: reduce(operator.add, (inverse[:, k] * side[k][None] for k in range(size)))
