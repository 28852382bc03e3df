"""Random bits by counting: SplitMix64's mixer (Steele, Lea and Flood 2014) over run, stream, step and cell."""

import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .elementary import as_float, log

# Odd strides with no small relation between them: the fractional parts of the golden ratio, root 3 and root 7.
_NUMBER_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_CELL_STRIDE = np.uint64(0xBB67AE8584CAA73B)
_COUNTER_STRIDE = np.uint64(0xA54FF53A5F1D36F1)


def _mix(z: Any) -> Any:
    """A bijection of 64 bits, for NumPy and JAX arrays alike."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def run_keys(seed: ArrayLike, runs: ArrayLike) -> Any:
    """One key for each run number. Given no JAX array, this works on the host and returns a NumPy array."""
    module = jnp if isinstance(seed, Array) or isinstance(runs, Array) else np
    start, numbers = module.asarray(seed, dtype=np.uint64), module.asarray(runs).astype(np.uint64)
    with np.errstate(over="ignore"):
        return _mix(_mix(start + _COUNTER_STRIDE) + numbers * _NUMBER_STRIDE)


def stream_id(text: str) -> int:
    """A 64-bit hash that is the same in every process and version."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def cell_keys(key: Array, stream: int, counter: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Keys of shape `(*shape, lanes)`, independent for every run, stream, counter and cell."""
    steps = jnp.asarray(counter).astype(np.uint64)
    lanes = _mix(_mix(key ^ np.uint64(stream)) + steps * _COUNTER_STRIDE)
    if not shape:
        return jnp.asarray(lanes)
    cells = lax.iota(np.uint64, math.prod(shape)).reshape(*shape, 1)
    return jnp.expand_dims(lanes, range(len(shape))) + cells * _CELL_STRIDE


def fork(keys: Array, branch: int) -> Array:
    """Fresh keys for one part of a draw that has several."""
    return jnp.asarray(_mix(keys ^ np.uint64(stream_id(f"branch {branch}"))))


@jax.jit
def uniform(keys: Array, n: ArrayLike = 0) -> Array:
    """The n-th number of each key, uniform on the midpoints of 2^52 equal parts of (0, 1)."""
    bits = _mix(keys + jnp.asarray(n).astype(np.uint64) * _NUMBER_STRIDE)
    return as_float((bits >> 12) | np.uint64(1023 << 52)) - (1 - 2.0**-53)


@jax.jit
def exponential(keys: Array, n: ArrayLike = 0) -> Array:
    """The n-th number of each key as a positive exponential variate of mean 1."""
    return -log(uniform(keys, n))
