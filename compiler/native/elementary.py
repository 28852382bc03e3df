"""Exponentials and logarithms of doubles for all arguments, in operations that vectorise. Good to two ulps."""

from __future__ import annotations

import math

import numpy as np
from jax import Array, lax

from ..cellwise import unless_rare
from ..random.elementary import LOG2_HIGH, LOG2_LOW, exp_parts, log_parts, polynomial, power_of_two
from ..random.elementary import exp as moderate_exp


def _where(holds: Array, yes: Array | float, no: Array) -> Array:
    return lax.select(holds, lax.full_like(no, yes) if isinstance(yes, float) else yes, no)


def exp(x: Array) -> Array:
    """Compute the exponential of each double."""
    return unless_rare(lax.abs(x) < 700, lambda: moderate_exp(x), _extreme_exp, x)


def _extreme_exp(x: Array) -> Array:
    whole, small = exp_parts(lax.clamp(-746.0, x, 710.0))
    half = lax.floor(whole * 0.5)  # two factors reach past the range of one, so the product overflows or vanishes
    return (1 + small) * power_of_two(half) * power_of_two(whole - half)


def expm1(x: Array) -> Array:
    """Compute `exp(x) - 1`, accurately near 0."""
    whole, small = exp_parts(lax.clamp(-40.0, x, 710.0))
    half = power_of_two(whole - 1)
    return _where(whole == 0, small, 2 * (half * small + (half - 0.5)))


def _log_plus(x: Array, correction: Array) -> Array:
    """Compute log(x) plus a correction that is too small to survive being added afterwards."""
    whole, f = log_parts(x)
    s, half_square = f / (f + 2), 0.5 * f * f
    series = s * s * polynomial(s * s, [2 / j for j in range(3, 25, 2)])
    value = whole * LOG2_HIGH + (f - (half_square - (s * (half_square + series) + (whole * LOG2_LOW + correction))))
    return unless_rare((x > 0) & (x < np.inf), lambda: value, _at_the_edges, x, value)


def _at_the_edges(x: Array, value: Array) -> Array:
    return _where((x > 0) & (x < np.inf), value, _where(x == 0, -math.inf, _where(x < 0, math.nan, x)))


def log(x: Array) -> Array:
    """Compute the natural logarithm of each double."""
    return _log_plus(x, lax.full_like(x, 0))


def log1p(x: Array) -> Array:
    """Compute `log(1 + x)`, accurately near 0."""
    rounded = 1 + x
    return _log_plus(rounded, (x - (rounded - 1)) / rounded)
