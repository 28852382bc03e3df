"""Compiling a function once: for this process in memory, and for the next on disk."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from schisto import compiler
from schisto.dsl import remembered, store

Function = Callable[..., Any]
Build = Callable[[Callable[[Function], Function]], Function]


class Executable(NamedTuple):
    compiled: Any
    fused: bool  # False where the fast path was missing, refused, or not wanted

    def __call__(self, *arguments: Any) -> Any:
        """The results as NumPy arrays. The scope is opened here because it belongs to a thread."""
        with jax.enable_x64():
            return jax.tree.map(np.asarray, self.compiled(*arguments))


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def executable(structure: Hashable, build: Build, *examples: Any, lanes: int = 1) -> Executable:
    """`build(fuse)` gives the function, in which `fuse` wraps the part that should be one CPU kernel.

    `structure` must tell it from every function with other code, by its `repr`. The examples' shapes are added here.
    """
    leaves, tree = jax.tree.flatten(examples)
    fuse = not on_accelerator() and os.environ.get("SCHISTO_FUSE") != "0"
    key = repr((structure, fuse, str(tree), [(np.shape(leaf), np.asarray(leaf).dtype.str) for leaf in leaves]))
    return remembered(("executable", key), lambda: _load(key) or _compile(key, build, examples, fuse, lanes))


def _load(key: str) -> Executable | None:
    entry: Any = store.load("executable", (key, _platform()))
    with suppress(Exception), jax.enable_x64():  # an entry that this JAX cannot load is only a miss
        if entry is not None:
            (code, inputs, outputs), fused = entry
            load = serialize_executable.deserialize_and_load
            return Executable(load(code, inputs, outputs, execution_devices=jax.local_devices()[:1]), fused)
    return None


def _compile(key: str, build: Build, examples: Any, fuse: bool, lanes: int) -> Executable:
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        kernel = compiler.compile_kernel(build, examples, lanes) if fuse else None
        compiled = kernel or jax.jit(build(lambda function: function)).lower(*examples).compile()
    result = Executable(compiled, kernel is not None)
    with suppress(Exception):  # some back ends cannot save an executable
        store.save("executable", (key, _platform()), (serialize_executable.serialize(result.compiled), result.fused))
    return result


@cache
def _platform() -> str:
    """Machine code is for one version of XLA and one kind of processor, and a home folder may serve several."""
    features = platform.processor()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    device = jax.local_devices()[0]
    versions = jax.__version__, jaxlib.version.__version__, os.environ.get("XLA_FLAGS")
    return repr((versions, platform.machine(), features, device.platform, device.device_kind))
