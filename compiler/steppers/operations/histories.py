"""`delay` and `window`, on a ring buffer whose first axis holds the last steps. Times here are counted in steps."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from ..inputs import Array
from .indexing import spread

_ROUNDING = 1e-9


def record(buffer: Array, value: Array, now: Array) -> Array:
    """Write a value into the buffer's slot for the step `now`."""
    slot = jnp.round(jax.lax.stop_gradient(now)).astype(int) % len(buffer)
    if slot.size > 1:
        return jnp.where(_slots(buffer) == slot, value, buffer)
    return jax.lax.dynamic_update_index_in_dim(
        buffer, jnp.broadcast_to(value, (1, *buffer.shape[1:])), slot.ravel()[0], 0
    )


def delay(buffer: Array, value: Array, now: Array, lag: Array, continuous: bool) -> Array:
    """Read the value of `lag` steps ago, interpolating between the recorded steps and the present `value`."""
    now, lag = _snapped(now), _snapped(lag)
    then, last = now - lag, jnp.ceil(now) - 1
    # The integrator weighs the end of its step far more than the start, so a corner takes the slope that leads to it.
    earlier = jnp.minimum(jnp.ceil(then) - 1 if continuous else jnp.floor(then), last)
    recent = earlier == last
    low, high = _slot(buffer, earlier), jnp.where(recent, value, _slot(buffer, earlier + 1))
    share = (then - earlier) / jnp.where(recent, now - last, 1.0) if continuous else then - earlier
    return _within_reach(buffer, lag, low + share * (high - low))


def window(buffer: Array, value: Array, now: Array, length: Array, continuous: bool) -> Array:
    """Add up the last `length` steps of a history: as a sum, or if `continuous` by the trapezoid rule."""
    now, length = _snapped(now), _snapped(length)
    last = jnp.ceil(now) - 1
    age = ((last.astype(int)[None] - _slots(buffer)) % len(buffer)).astype(float)  # 0 for the last step recorded
    if not continuous:
        reach = length[None] - age
        return _within_reach(
            buffer, length, (jnp.where(reach < 0, 0.0, jnp.where(reach < 1, reach, 1.0)) * buffer).sum(0)
        )
    # The area under the broken line through the recorded values and the present one.
    recent = jnp.where(length < now - last, length, now - last)
    older = ((_under_hat(age) - _under_hat(age - (length - recent)[None])) * buffer).sum(0)
    return _within_reach(buffer, length, older + recent * (value + delay(buffer, value, now, recent, True)) / 2)


def _under_hat(z: Array) -> Array:
    z = jnp.clip(z, -1, 1)
    return jnp.where(z < 0, (1 + z) ** 2 / 2, 1 - (1 - z) ** 2 / 2)


def _snapped(steps: Array) -> Array:
    off = jax.lax.stop_gradient(steps - jnp.round(steps))
    return steps - jnp.where(jnp.abs(off) < _ROUNDING, off, 0.0)


def _slots(buffer: Array) -> Array:
    return jax.lax.broadcasted_iota(int, (len(buffer), *[1] * (buffer.ndim - 1)), 0)


def _slot(buffer: Array, step: Array) -> Array:
    slot = step.astype(int) % len(buffer)
    if slot.size == 1:
        return jax.lax.dynamic_index_in_dim(buffer, slot.ravel()[0], keepdims=False)
    buffer = spread(buffer, buffer.shape[:-1], max(buffer.shape[-1], slot.shape[-1]))
    return jnp.take_along_axis(buffer, slot[None], axis=0, mode="promise_in_bounds")[0]


def _within_reach(buffer: Array, steps: Array, value: Array) -> Array:
    return jnp.where((steps >= 0) & (steps <= len(buffer) - 2), value, jnp.nan)
