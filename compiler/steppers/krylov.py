"""BiCGStab, for a linear system in each lane. It keeps no basis, so its memory is a few vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .inputs import Array

Linear = Callable[[Array], Array]

_ROUNDING = 1e-15  # how far the recurrence strays from the true residual, as a share of the largest that it has met


class _Iterate(NamedTuple):
    """The state of BiCGStab between two iterations."""

    x: Array
    residual: Array
    direction: Array
    rho: Array
    peak: Array
    count: Array
    sound: Array  # whether the recurrence can go on; otherwise it starts afresh from the true residual
    met: Array


def norm(vector: Array) -> Array:
    """Give the Euclidean norm of a vector in each lane."""
    return jnp.sqrt(_dot(vector, vector))


def bicgstab(
    apply: Linear, precondition: Linear, side: Array, allowed: Callable[[Array], Array], most: int
) -> tuple[Array, Array]:
    """Solve `apply(x) = side` in `most` iterations, and give x and the lanes whose residual fell to `allowed(x)`."""

    def open_lanes(now: _Iterate) -> Array:
        return ~now.met & (now.count < most)

    def restart(before: _Iterate) -> _Iterate:
        first = side - apply(before.x)
        rho, active = _dot(first, first), open_lanes(before)

        def going(now: _Iterate) -> Array:
            return active & open_lanes(now) & now.sound

        def iterate(now: _Iterate) -> _Iterate:
            pushed = apply(towards := precondition(now.direction))
            alpha = _ratio(now.rho, _dot(first, pushed))
            half = now.residual - alpha[None] * pushed
            turned = apply(onwards := precondition(half))
            omega = _ratio(_dot(turned, half), _dot(turned, turned))
            x, residual = now.x + alpha[None] * towards + omega[None] * onwards, half - omega[None] * turned
            new_rho = _dot(first, residual)
            beta = _ratio(new_rho, now.rho) * _ratio(alpha, omega)
            direction = residual + beta[None] * (now.direction - omega[None] * pushed)
            peak, enough = jnp.maximum(now.peak, norm(half)), allowed(x)
            sound = (norm(residual) > jnp.maximum(enough, _ROUNDING * peak)) & (beta != 0)
            met = jnp.maximum(norm(residual), _ROUNDING * peak) <= enough
            new = _Iterate(x, residual, direction, new_rho, peak, now.count + 1, sound, met)
            return _chosen(going(now), new, now)

        count = jnp.where(rho < jnp.inf, before.count, most)
        start = _Iterate(before.x, first, first, rho, norm(first), count, active, norm(first) <= allowed(before.x))
        return _chosen(active, jax.lax.while_loop(lambda now: going(now).any(), iterate, start), before)

    x = precondition(side)
    zeros = jnp.zeros(x.shape[1:])
    start = _Iterate(x, x, x, zeros, zeros, zeros, zeros > 0, zeros > 0)
    end = jax.lax.while_loop(lambda now: open_lanes(now).any(), restart, start)
    return end.x, end.met


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, giving 0 at a breakdown, after which the method starts afresh."""
    return top / jnp.where(bottom == 0, jnp.inf, bottom)


def _chosen(lanes: Array, yes: _Iterate, no: _Iterate) -> _Iterate:
    """Take `yes` in the chosen lanes. One that has ended stays as it is while it waits for the others."""
    return _Iterate(*(jnp.where(lanes[None] if a.ndim > 1 else lanes, a, b) for a, b in zip(yes, no, strict=True)))
