"""How far R0 is from a given value, in compiled lanes and with its derivatives: the condition `given r0 = ...`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array

from ..tracing import jax, jnp

Change = Callable[[Array], Array]  # from a state to its change, each with the axes (cells, lanes)

_TRACE = 1e-60  # of infection, so that `max(I, 0)` and `if I > 0` have the slopes that a first case meets
_LONGEST = 1e6  # step, in units of the fastest time. Rounding shifts a conserved total by 1e-16 times this.
_MOST_STEPS, _LAST_STEPS = 100, 12


class Cells(NamedTuple):
    """The parts that the cells of a flat state play."""

    infected: Array  # their positions
    settling: Array  # those of the uninfected that come to rest
    homes: Array  # for each cell, where it is put back
    is_count: Array  # whether each is a compartment's, and so is never negative


def without_infection(change: Change, frozen: Change, start: Array, cells: Cells) -> Array:
    """Find where a start comes to rest with its infected put back, or NaN in a lane where it does not.

    Implicit steps of growing length keep every conserved total. They take `frozen`, which is the same change without
    derivatives. A few more steps at the solution leave its value, and give it its derivatives.
    """
    back = jnp.zeros_like(start).at[cells.homes].add(start).at[cells.infected].set(0.0)
    if not len(moving := cells.settling):
        return back
    first = jax.lax.stop_gradient(back)

    def among(function: Change, x: Array, whole: Array) -> Array:
        return function(whole.at[moving].set(x))[moving]

    def relax(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, x, length, inverse = carry
        rates, matrix = _linearised(lambda x: among(frozen, x, first), x)
        fastest = jnp.abs(matrix * np.eye(len(x))[..., None]).max((0, 1))
        shift = np.eye(len(x))[..., None] * jnp.where(fastest > 0, fastest, _LONGEST) / length
        new = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(shift - matrix, -1, 0)), 0, -1)
        step, least = (new * rates[None]).sum(1), 1e-6 * jnp.maximum(jnp.abs(x), jnp.abs(first[moving])).max(0)
        # A step that is too long for a growing population overshoots to below 0.
        fine = (jnp.isfinite(step) & ~(cells.is_count[moving, None] & (x + step < -1e-3 * least))).all(0)
        settled = fine & (length == _LONGEST) & (jnp.abs(step) <= 1e-8 * (jnp.abs(x) + least)).all(0)
        length = jnp.where(fine, jnp.minimum(4 * length, _LONGEST), length / 8)
        return count + 1, done | settled, jnp.where(fine & ~done, x + step, x), length, jnp.where(done, inverse, new)

    lanes = jnp.zeros(start.shape[-1])
    carry = jnp.array(0), lanes > 0, first[moving], lanes + 0.25, jnp.zeros((len(moving), len(moving), len(lanes)))
    _, done, x, _, inverse = jax.lax.while_loop(lambda c: (c[0] < _MOST_STEPS) & ~c[1].all(), relax, carry)
    done &= jnp.abs(x).max(0) >= 1e-6 * jnp.abs(first[moving]).max(0)  # a population that dies out has no rest
    x += (back - first)[moving]
    x = jax.lax.fori_loop(0, _LAST_STEPS, lambda _, x: x + (inverse * among(change, x, back)[None]).sum(1), x)
    return jnp.where(done, back.at[moving].set(x), jnp.nan)


def spread_of_infection(whole: Change, without: Change, clear: Array, cells: Cells) -> Array:
    """Compute the spectral radius of F V^-1 at a state, from its change with new infections and without."""
    trace = _TRACE * ((clear[cells.homes] != 0) | (cells.homes == np.arange(len(clear)))[:, None])[cells.infected]

    def jacobian(change: Change) -> Array:
        return _linearised(lambda x: change(clear.at[cells.infected].set(x))[cells.infected], trace)[1]

    return compiler.generation_radius(jacobian(whole), jacobian(without))


def _linearised(function: Change, at: Array) -> tuple[Array, Array]:
    """Compute a function's values, and its Jacobian with the axes (rows, columns, lanes)."""
    columns = jnp.broadcast_to(jnp.eye(len(at))[..., None], (len(at), *at.shape))
    values, matrix = jax.vmap(lambda column: jax.jvp(function, (at,), (column,)), out_axes=(None, 1))(columns)
    return values, matrix
