"""When a timed trigger is next due."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from ..program.ir import Trigger
from .evaluator import NodeEvaluator
from .inputs import Array


@jax.jit
def slack(time: Array) -> Array:
    """Give the difference within which two times near this one count as the same: they differ by rounding alone."""
    return 2e-14 * jnp.maximum(jnp.abs(jax.lax.stop_gradient(time)), 1e-2)


def first_row(due: Array) -> Array:
    """Find in each lane the first row of a table that is due, or 0 if none is."""
    rows = jnp.where(due, jnp.arange(len(due))[:, None], len(due)).min(0)
    return jnp.where(rows < len(due), rows, 0)


def in_row(table: Array, row: Array) -> Array:
    """Mark the cells of a table, of shape (rows, lanes), that lie in their lane's `row`."""
    return jnp.arange(len(table))[:, None] == row[None]


class Timer:
    """The times at which one trigger is due. For a table they have a first axis of rows."""

    def __init__(self, trigger: Trigger, constant: NodeEvaluator) -> None:
        self.rows = len(trigger.kinds)
        self.times = jnp.stack(jnp.broadcast_arrays(*(constant[time] for time in trigger.times)))
        self.period = None if trigger.period is None else constant[trigger.period]
        self.until = None if trigger.until is None else constant[trigger.until]

    def first(self, start: Array) -> Array:
        """Give the first time at or after `start` at which the trigger is due, or infinity."""
        start = start[None] if self.rows else start
        return self._after(start - 4 * self._slack(start))

    def past(self, time: Array) -> Array:
        """Give when the trigger is next due, once it has fired as often as it was due by `time`."""
        return self._after(time[None] if self.rows else time)

    def following(self, due: Array) -> Array:
        """Give the next time after `due` at which the trigger is due, or infinity."""
        return jnp.where(due < jnp.inf, self._after(jnp.where(due < jnp.inf, due, 0.0)), jnp.inf)

    def _slack(self, time: Array) -> Array:
        """Give the rounding to allow in a time. A repeat near 0 carries the rounding error of the first."""
        return slack(time) if self.period is None else slack(time) + slack(self.times[0])

    def _after(self, time: Array) -> Array:
        """Give the first time that is later than `time` by more than rounding when the trigger is due, or infinity."""
        time = jax.lax.stop_gradient(time + self._slack(time))
        if self.period is None:
            due = jnp.where(self.times > time[None], self.times, jnp.inf).min(0)
        else:
            first = self.times[0]
            count = jnp.maximum(jnp.floor((time - first) / self.period) + 1, 0)
            count += first + count * self.period <= time  # where the division rounded down
            due = jnp.where(self.period > 0, first + count * self.period, jnp.inf)
        return due if self.until is None else jnp.where(due < self.until - self._slack(self.until), due, jnp.inf)
