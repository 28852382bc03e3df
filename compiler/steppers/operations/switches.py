"""Comparisons and roundings, and how far each is from changing its value."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from schisto.dsl import rounding as allowed

from ...program.ir import NodeOp
from ..inputs import Array
from .arithmetic import real

_MOST_COMPARED = 64  # bounds; a longer list is searched by halves


def switch(op: NodeOp, args: list[Array], rounding: float, bounds: Array | None) -> Array:
    """Evaluate a comparison, a `floor` or a rank among `bounds`, allowing for a relative error of `rounding`."""
    level = _level(op, args, rounding)
    if op in ("<", "<="):
        if not rounding:
            return args[0] < args[1] if op == "<" else args[0] <= args[1]
        return level > 0 if op == "<" else (level >= 0) | (args[0] == args[1])  # two infinities have no level
    if bounds is None:
        return jnp.floor(level)
    method = "compare_all" if len(bounds) <= _MOST_COMPARED else "scan"
    count = jnp.searchsorted(bounds, jax.lax.stop_gradient(level), side="right", method=method)
    return jnp.where(jnp.isnan(level), jnp.nan, count.astype(float))


def overshoots(op: NodeOp, args: list[Array], rounding: float, bounds: Array | None, held: Array) -> list[Array]:
    """Give smooth functions of the operands, of which one is positive once the switch has left the value `held`."""
    level = _level(op, args, rounding)
    if op in ("<", "<="):
        return [(1 - 2 * real(held)) * level]
    if bounds is None:
        return [held - level, level - (held + 1)]
    edges, at = jnp.concatenate([bounds[:1], bounds, bounds[-1:]]), held.astype(int)
    return [jnp.where(at > 0, edges[at] - level, -1.0), jnp.where(at < len(bounds), level - edges[at + 1], -1.0)]


def _level(op: NodeOp, args: list[Array], rounding: float) -> Array:
    """Give the smooth value that decides a switch: a comparison's margin, or else the operand, with its rounding."""
    if op in ("<", "<="):
        slack = rounding * jax.lax.stop_gradient(jnp.minimum(jnp.abs(args[0]), jnp.abs(args[1])))
        return args[1] - args[0] + (slack if op == "<=" else -slack)
    if not rounding:
        return args[0]
    return args[0] + jax.lax.stop_gradient(jnp.minimum(rounding * jnp.abs(args[0]), allowed.MOST_LIFT))
