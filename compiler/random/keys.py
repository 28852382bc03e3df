"""The keys of runs and the names of streams. They are made on the host too, so JAX is not imported."""

import hashlib
from typing import Any

import numpy as np

# Odd strides with no small relation between them: the fractional parts of the golden ratio, root 3 and root 7.
NUMBER_STRIDE = np.uint64(0x9E3779B97F4A7C15)
CELL_STRIDE = np.uint64(0xBB67AE8584CAA73B)
COUNTER_STRIDE = np.uint64(0xA54FF53A5F1D36F1)


def mix(z: Any) -> Any:
    """Scramble 64 bits by SplitMix64's bijection, in NumPy and JAX arrays alike."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def run_keys(seed: Any, runs: Any) -> Any:
    """Derive a random key for each run number from the seed.

    Given no JAX array, this works on the host and returns a NumPy array.
    """
    on_device = (one for one in (seed, runs) if hasattr(one, "aval"))
    module = next((one.__array_namespace__() for one in on_device), np)
    start, numbers = module.asarray(seed, dtype=np.uint64), module.asarray(runs).astype(np.uint64)
    with np.errstate(over="ignore"):
        return mix(mix(start + COUNTER_STRIDE) + numbers * NUMBER_STRIDE)


def stream_id(text: str) -> int:
    """Hash a stream's name to 64 bits, the same in every process and version."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
