"""The error that a step may make in each cell.

By default it is a share of the cell's own size, however small. So no result depends on the units, and an infection
that falls to 1e-60 comes back on time. Two kinds of cell cannot meet that at any length of step: one that has just
left 0, far along a chain, and one that holds only the rounding of a difference. These are not *resolved*, and may err
by a share of the largest cell too. Each cell has a credit, which is positive while it is resolved.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from .inputs import Array

CREDIT = 100.0  # steps that a cell may hold back without moving, before it is taken for rounding
_LEAST = 1e-290  # of an error, since a number below 2e-308 is 0
_SHARE = 1e-6  # of the largest cell, that an unresolved one is measured against
_MOVES, _CRAWLS = 1e-2, 1e-4  # changes in one step, as shares of a cell


class Tolerance(NamedTuple):
    """The relative and absolute tolerances of the integrator."""

    rtol: Array
    atol: Array  # or 0, to follow the size of each cell

    def allowed(self, sizes: Array, credit: Array) -> Array:
        """Give the error that a step may make in cells of these sizes. It is larger in those without credit."""
        share = jnp.where(self.atol > 0, 0.0, self.rtol * _SHARE)
        return self.resolved(sizes) + jnp.where(credit > 0, 0.0, share * sizes.max(0, keepdims=True))

    def resolved(self, sizes: Array) -> Array:
        """Give the error that a step may make in resolved cells of these sizes."""
        return jnp.maximum(self.atol, _LEAST) + self.rtol * sizes

    def credit_after(self, credit: Array, sizes: Array, moves: Array, errors: Array, stiff: Array) -> Array:
        """Update the cells' credit after a trial step. A `stiff` one is short for stability, so no cell is blamed."""
        own = self.resolved(sizes)
        crawls = (errors > 0.3 * own) & (moves < _CRAWLS * sizes) & ~stiff[None]
        return jnp.where((errors < own) & (moves > _MOVES * sizes), CREDIT, credit - crawls)
