"""One trial step of an explicit and of an implicit method, on `y` of shape (variables, lanes)."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .inputs import Array
from .linear import Factorise, Rhs, dense


class Trial(NamedTuple):
    """The end of one step, which may yet be refused, with an estimate of its error."""

    y: Array
    dydt: Array
    error: Array
    stiffness: tuple[Array, Array] | None  # a small change in y and the change in dy/dt: their ratio is a fast rate


# Tsitouras (2011), order 5. The last row is the solution, and its dy/dt starts the next step.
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

# Hairer and Wanner's RODAS, a Rosenbrock method of order 4: for each stage its node, the weight of the right side's
# derivative in time, and the weights of the earlier stages in the argument and in the linear system.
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


def tsitouras(rhs: Rhs, t: Array, y: Array, dydt: Array, h: Array) -> Trial:
    """Try one step of length `h` by Tsitouras's explicit Runge-Kutta method of order 5."""
    stages, points = [dydt], [y]
    for node, row in zip(_NODES, _TABLEAU, strict=True):
        points.append(y + h[None] * _combine(row, stages))
        stages.append(rhs(t + node * h, points[-1]))
    stiffness = points[-1] - points[-2], stages[-1] - stages[-2]
    return Trial(points[-1], stages[-1], h[None] * _combine(_ERROR, stages), stiffness)


def rosenbrock(rhs: Rhs, t: Array, y: Array, dydt: Array, h: Array, factorise: Factorise = dense) -> Trial:
    """Try one step of length `h` by the implicit method RODAS. The error is infinite where a system was not solved."""
    solve = factorise(rhs, t, y, _GAMMA * h)
    drift = h[None] * jax.jvp(lambda t: rhs(t, y), (t,), (jnp.ones_like(t),))[1]

    def stage(earlier: list[Array], row: Sequence[Any]) -> tuple[list[Array], Array]:
        node, weight, in_point, in_side = row
        side = rhs(t + node * h, y + _combine(in_point, earlier)) + _combine(in_side, earlier) * (1 / h)[None]
        new, solved = solve(side + weight * drift)
        return [*earlier, new], solved

    if factorise is dense:
        first, solved = solve(dydt + _GAMMA * drift)
        stages = reduce(lambda earlier, row: stage(earlier, row)[0], _STAGES, [first])
    else:
        # As a loop, so that the code of a large solver is there once. Stages that are yet to come are 0.
        def shifted(latest: list[Array], row: Sequence[Array]) -> tuple[list[Array], Array]:
            return stage(latest[1:], [*row[:2], jnp.unstack(row[2]), jnp.unstack(row[3])])

        nodes, weights, *rows = zip((0, _GAMMA, (), ()), *_STAGES, strict=True)
        padded = ([np.pad(row, (len(_STAGES) - len(row), 0)) for row in each] for each in rows)
        table = [np.array(column, float) for column in (nodes, weights, *padded)]
        stages, each = jax.lax.scan(shifted, [jnp.zeros_like(y)] * len(nodes), table)
        solved = each.all(0)[None]
    end = y + _combine(_STAGES[-1][2], stages[:-1]) + stages[-1]
    return Trial(end, rhs(t + h, end), jnp.where(solved, stages[-1], jnp.inf), None)


def _combine(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return reduce(operator.add, (weight * value for weight, value in zip(weights, values, strict=True)))
