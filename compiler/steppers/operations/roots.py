"""The root of one equation in each cell, with its implicit derivatives."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..inputs import Array
from .arithmetic import finite_or_zero

_MOST_TRIALS = 200


def find_root(residual: Callable[[Array, list[Array]], Array], given: list[Array], low: Array, high: Array) -> Array:
    """Find in each cell the root of `residual` between `low` and `high`, or NaN if it has one sign at both.

    `given` is all else that the residual reads.
    """
    fixed, low, high = jax.lax.stop_gradient((given, low, high))
    shape = jnp.broadcast_shapes(low.shape, high.shape, residual(low + 0 * high, fixed).shape)
    low, high = jnp.broadcast_to(low, shape), jnp.broadcast_to(high, shape)
    at_low, at_high = residual(low, fixed), residual(high, fixed)

    def with_slope(x: Array, values: list[Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(lambda x: residual(x, values), (x,), (jnp.ones_like(x),))
        return value, slope

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Newton's step while it stays in the bracket and shrinks fast enough; otherwise a bisection."""
        trial, done, x, stride, below, above = carry
        value, slope = with_slope(x, fixed)
        same_side = (value < 0) == (at_low < 0)
        below, above = jnp.where(same_side, x, below), jnp.where(same_side, above, x)
        newton = x - value / slope
        good = ((newton - below) * (newton - above) <= 0) & (jnp.abs(newton - x) <= stride / 2)
        new = jnp.where(done | (value == 0), x, jnp.where(good, newton, (below + above) / 2))
        return trial + 1, jnp.abs(new - x) <= 1e-15 * jnp.abs(x), new, jnp.abs(new - x), below, above

    bracketed = jnp.sign(at_low) * jnp.sign(at_high) <= 0
    start = jnp.where(at_low == 0, low, jnp.where(at_high == 0, high, (low + high) / 2))
    carry = (jnp.array(0), ~bracketed, start, jnp.abs(high - low), low, high)
    root = jax.lax.while_loop(lambda c: (c[0] < _MOST_TRIALS) & ~c[1].all(), narrow, carry)[2]

    # Two more Newton steps from the root leave its value, and give it exact first and second derivatives.
    for _ in range(2):
        value, slope = with_slope(root, given)
        usable = finite_or_zero(slope) != 0
        root -= jnp.where(usable, (value - jax.lax.stop_gradient(value)) / jnp.where(usable, slope, 1.0), 0.0)
    return jnp.where(bracketed, root, jnp.nan)
