"""Random bits by counting: SplitMix64's mixer (Steele, Lea and Flood 2014) over run, stream, step and cell."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .elementary import as_float, log
from .keys import CELL_STRIDE, COUNTER_STRIDE, NUMBER_STRIDE, mix, stream_id


def cell_keys(key: Array, stream: int, counter: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Derive keys that are independent for every run, stream, counter and cell.

    They have the axes `shape` before the lanes of `key`.
    """
    steps = jnp.asarray(counter).astype(np.uint64)
    lanes = mix(mix(key ^ np.uint64(stream)) + steps * COUNTER_STRIDE)
    if not shape:
        return jnp.asarray(lanes)
    cells = np.arange(math.prod(shape), dtype=np.uint64).reshape(*[1] * (lanes.ndim - 1), *shape, 1)
    return jnp.expand_dims(lanes, range(lanes.ndim - 1, cells.ndim - 1)) + cells * CELL_STRIDE


def fork(keys: Array, branch: int) -> Array:
    """Derive fresh keys for one part of a draw that has several."""
    return jnp.asarray(mix(keys ^ np.uint64(stream_id(f"branch {branch}"))))


@jax.jit
def uniform(keys: Array, n: ArrayLike = 0) -> Array:
    """Give the n-th random number of each key, uniform on the midpoints of 2^52 equal parts of (0, 1)."""
    bits = mix(keys + jnp.asarray(n).astype(np.uint64) * NUMBER_STRIDE)
    return as_float((bits >> 12) | np.uint64(1023 << 52)) - (1 - 2.0**-53)


@jax.jit
def exponential(keys: Array, n: ArrayLike = 0) -> Array:
    """Give the n-th random number of each key as a positive exponential variate of mean 1."""
    return -log(uniform(keys, n))
