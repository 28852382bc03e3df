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


# Tsitouras (2011), order 5. The last row is the solution, and its slope starts the next step.
_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_TABLEAU = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERROR = (
    0.0017800110522257773,
    0.0008164344596567463,
    -0.007880878010261994,
    0.1447110071732629,
    -0.5823571654525552,
    0.45808210592918686,
    -0.015151515151515152,
)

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


def tsitouras(f: Slope, t: Array, y: Array, slope: Array, h: Array) -> Trial:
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
