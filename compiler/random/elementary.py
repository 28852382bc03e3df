"""Exponentials and logarithms without the checks of extreme arguments. Good to a few ulps; not for differentiating."""

import math
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG2_HIGH, LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # the first multiplies exactly
_SHIFT = 2.0**52 + 1023  # adding it to a whole number leaves the biased exponent in the low bits
_ROOT_HALF_TO_ONE = np.float64(1).view(np.uint64) - np.sqrt(0.5).view(np.uint64)


def as_bits(x: Array) -> Array:
    """Reinterpret doubles as unsigned 64-bit integers."""
    return lax.bitcast_convert_type(x, np.uint64)


def as_float(bits: Array) -> Array:
    """Reinterpret unsigned 64-bit integers as doubles."""
    return lax.bitcast_convert_type(bits, np.float64)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate a polynomial, whose coefficients run from the constant term up.

    This is Estrin's scheme: Horner's would wait on each term in turn.
    """
    first, *terms = cast("Sequence[Array]", coefficients)
    power = x
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return first + terms[0] * x  # last and alone, since it sets the rounding


def power_of_two(whole: Array) -> Array:
    """Compute 2^whole, for whole numbers from -1022 to 1023."""
    return as_float(as_bits(whole + _SHIFT) << 52)


def exp_parts(x: Array) -> tuple[Array, Array]:
    """Find a whole number and a small one, with exp(x) = 2^whole * (1 + small)."""
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * LOG2_HIGH - k * LOG2_LOW
    return k, r * polynomial(r, [1 / math.factorial(j) for j in range(1, 14)])


def exp(x: Array) -> Array:
    """Compute the exponential, for -700 <= x <= 700."""
    whole, small = exp_parts(x)
    return power_of_two(whole) * (1 + small)


def expm1(x: Array) -> Array:
    """Compute `exp(x) - 1` accurately near 0, for -700 <= x <= 700."""
    whole, small = exp_parts(x)
    power = power_of_two(whole)
    return power * small + (power - 1)


def log_parts(x: Array) -> tuple[Array, Array]:
    """Find a whole number and a small one, with x = 2^whole * (1 + small)."""
    biased = (as_bits(x) + _ROOT_HALF_TO_ONE) >> 52
    whole = as_float(biased | np.uint64(1075 << 52)) - _SHIFT
    return whole, as_float(as_bits(x) - ((biased - np.uint64(1023)) << 52)) - 1


def _log_from_parts(whole: Array, small: Array) -> Array:
    s = small / (small + 2)
    return (whole * math.log(2) + s) + s * polynomial(s * s, [1, *(2 / j for j in range(3, 21, 2))])


def log(x: Array) -> Array:
    """Compute the natural logarithm, for finite x > 0."""
    return _log_from_parts(*log_parts(x))


def log1p(x: Array) -> Array:
    """Compute `log(1 + x)` accurately near 0, for finite x > -1."""
    whole, small = log_parts(1 + x)
    return _log_from_parts(whole, jnp.where(whole == 0, x, small))
