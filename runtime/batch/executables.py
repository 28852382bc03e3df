"""Compiling a function once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from schisto.dsl import remembered

from ..tracing import jax
from ..trees import map_leaves

Function = Callable[..., Any]


class Executable(NamedTuple):
    compiled: Any

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64():
            return map_leaves(np.asarray, self.compiled(*arguments))


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def executable(structure: Hashable, function: Function, *examples: Any, lanes: int = 1) -> Executable:
    """`structure` must tell the function from every one with other code, by its `repr`."""

    def compile_it() -> Executable:
        with jax.enable_x64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return Executable(jax.jit(lambda *given: function(*given)).lower(*examples).compile())

    key = repr((structure, map_leaves(lambda leaf: (np.shape(leaf), np.asarray(leaf).dtype.str), examples)))
    return remembered(("executable", key), compile_it)
