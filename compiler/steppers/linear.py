"""The linear systems of an implicit step, `x / h - J x = side`, with J the Jacobian of `rhs` in each lane."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from .inputs import Array
from .krylov import Linear, bicgstab, norm
from .tolerance import Tolerance

if TYPE_CHECKING:
    from .elimination import EliminationPlan

Rhs = Callable[[Array, Array], Array]  # from t and y to dy/dt
Solve = Callable[[Array], tuple[Array, Array]]  # gives the solution, and the lanes in which it was found
Factorise = Callable[[Rhs, Array, Array, Array], Solve]  # from the right-hand side, the time, the state and h

LARGEST_DENSE = 10
_ACCURACY = 0.03  # of an iterated solution, as a share of the step's tolerance
_ROUNDING = 1e-13
# A step that needs more iterations is refused for a shorter one. Its derivatives cannot refuse it, so they get more.
_MOST_ITERATIONS, _MOST_FOR_DERIVATIVES = 1000, 10_000


def dense(rhs: Rhs, t: Array, y: Array, h: Array) -> Solve:
    """Make a solver of an implicit step's system by inverting its matrix, which if small stays in registers."""
    size, identity = len(y), jnp.eye(len(y))[..., None]
    column: Linear = jax.vmap(lambda along: jax.jvp(partial(rhs, t), (y,), (along,))[1], out_axes=1)
    matrix = identity / h[None, None] - column(jnp.broadcast_to(identity, (size, *y.shape)))

    # Gauss-Jordan across the lanes, without pivots: a short enough step makes the diagonal dominant, and a step
    # that is spoilt by a small pivot fails the error test.
    def eliminate(k: Array, a: Array) -> Array:
        row, column = a[k], a[:, k]
        own, inverse = (jnp.arange(size) == k)[:, None], 1 / row[k][None]
        row = jnp.where(own, 1.0, row) * inverse
        return jnp.where(own[:, None], row[None], jnp.where(own[None], 0.0, a) - column[:, None] * row[None])

    inverse = jax.lax.fori_loop(0, size, eliminate, matrix)
    return lambda side: (reduce(operator.add, (inverse[:, k] * side[k][None] for k in range(size))), np.True_)


class SparseSolver(NamedTuple):
    """A solver that factorises the sparse part of the matrix. If there is more, BiCGStab corrects for the rest."""

    plan: EliminationPlan
    local: Callable[[Array, Array], Linear]  # dy/dt as a function of y, with the plan's cut nodes held at (t, y)
    tolerance: Tolerance
    credit: Array
    differentiated: bool

    def factorise(self, rhs: Rhs, t: Array, y: Array, h: Array) -> Solve:
        """Factorise the matrix of an implicit step of length `h` at (t, y), and give a function to solve with it."""
        apply = jax.tree_util.Partial(_shifted, jax.linearize(partial(rhs, t), y)[1], h)
        factors = self._factors(*stop_gradient((t, y, h)))
        rtol, sizes = self.tolerance.rtol, jnp.abs(stop_gradient(y))
        sizes = jnp.where(sizes.max(0, keepdims=True) > 0, sizes, 1.0)
        # A derivative need not be small where its cell is. Nor may a square overflow.
        coarse = self.tolerance.allowed(sizes, 0 * self.credit) / rtol
        fine = jnp.maximum(self.tolerance.allowed(sizes, self.credit) / rtol, 1e-100 * coarse)

        def solved(apply: Linear, side: Array, *, transposed: bool = False, derivative: bool) -> tuple[Array, Array]:
            precondition = partial(factors.solve, transposed=transposed)
            if self.plan.exact:
                return precondition(side), jnp.ones(side.shape[1:], bool)
            units = 1 / coarse if transposed else coarse if derivative else fine

            def scaled(function: Linear) -> Linear:
                return lambda x: function(x * units) / units

            def allowed(x: Array) -> Array:
                # Against the move itself, or the misses of many short steps would add up. A derivative has any size.
                move = norm(x)
                rounding = _ROUNDING * (move if derivative else jnp.maximum(move, 1))
                return jnp.maximum(_ACCURACY * rtol * jnp.minimum(move, 1), rounding)

            most = _MOST_FOR_DERIVATIVES if derivative else _MOST_ITERATIONS
            x, met = bicgstab(scaled(apply), scaled(precondition), side / units, allowed, most)
            # A NaN in a refused step would reach the gradient in reverse mode.
            return jnp.where(met[None], x * units, jnp.nan if derivative else 0.0), met

        def solve(side: Array) -> tuple[Array, Array]:
            side = h[None] * side
            x, met = solved(stop_gradient(apply), stop_gradient(side), derivative=False)
            if not self.differentiated:
                return x, met
            # This has the value 0, and the derivatives of the exact solution: none is taken through the loops.
            miss = side - apply(x)
            return x + jax.lax.custom_linear_solve(
                apply,
                miss - stop_gradient(miss),
                lambda apply, side: solved(apply, side, derivative=True)[0],
                lambda apply, side: solved(apply, side, transposed=True, derivative=True)[0],
            ), met

        return solve

    def _factors(self, t: Array, y: Array, h: Array) -> _Factors:
        """Give the sparse LU factors of `I - h J`, finding the Jacobian J by a product for each colour of columns."""
        plan, size, local = self.plan, len(y), self.local(t, y)

        def probe(colour: Array) -> Array:
            along = jnp.broadcast_to(jnp.where(plan.colours == colour, 1.0, 0.0)[:, None], y.shape)
            return jax.jvp(local, (y,), (along,))[1]

        def update(entries: Array, batch: Array) -> tuple[Array, None]:
            left, right, pivot = (_take(entries, places) for places in batch[1:])
            return _subtract(entries, batch[0], left * right / pivot), None

        probes = stop_gradient(jax.lax.map(probe, np.arange(plan.colours.max() + 1)))
        known = -h[None] * _take(probes.reshape(-1, y.shape[1]), plan.probed)
        entries = jnp.concatenate([1 + known[:size], known[size:], jnp.zeros((plan.entries - len(known), y.shape[1]))])
        entries = jax.lax.scan(update, entries, plan.updates)[0]
        inverses = 1 / entries[:size]
        return _Factors(plan.sweep, _take(entries, plan.sweep[:, 2]) * _take(inverses, plan.sweep[:, 1]), inverses)


class _Factors(NamedTuple):
    """The LU factors of a sparse matrix, as the weights of the plan's sweep."""

    sweep: Array
    weights: Array
    inverses: Array  # of the pivots

    def solve(self, side: Array, *, transposed: bool) -> Array:
        """Solve the factorised system, or its transpose, by substitution."""

        def step(x: Array, batch: tuple[Array, Array, Array]) -> tuple[Array, None]:
            targets, sources, weights = batch
            return _subtract(x, targets, weights * _take(x, sources)), None

        rows, columns = self.sweep[:, 0], self.sweep[:, 1]
        if transposed:
            return jax.lax.scan(step, side * self.inverses, (columns, rows, self.weights), reverse=True)[0]
        return jax.lax.scan(step, side, (rows, columns, self.weights))[0] * self.inverses


def _shifted(jacobian: Linear, h: Array, x: Array) -> Array:
    return x - h[None] * jacobian(x)


def _take(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _subtract(values: Array, places: Array, amounts: Array) -> Array:
    return values.at[places].add(-amounts, mode="promise_in_bounds", wrap_negative_indices=False)
