"""A primitive for a function of each cell that may have loops and branches of its own, as a sampler has.

It is traced once, however often it is called and on whatever shapes. Our back end compiles it for one vector and
calls it within its loops, so a branch is taken only for the few cells that need it. XLA gets it for the whole array.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_primitive = Primitive("cellwise")


def cellwise(function: Callable[..., Array], dtype: Any = np.float64) -> Callable[..., Array]:
    """Wrap an elementwise function with results of `dtype`, so that it is traced once for all shapes.

    `function` is given arrays of one shape, and no cell may depend on another. The wrapper takes arrays of one rank
    that broadcast together. It has no derivative: stop any gradient first.
    """
    return partial(_primitive.bind, function=function, dtype=np.dtype(dtype))


def unless_rare(usual: Array, quick: Callable[[], Array], in_full: Callable[..., Array], *arrays: Array) -> Array:
    """Give `quick()` if all cells are `usual`, and otherwise `in_full(*arrays)`. Use it within a cellwise function.

    The two must agree in every usual cell, to the last bit, or a result would depend on its neighbours.
    """
    return jnp.asarray(jax.lax.cond(usual.all(), quick, lambda: cellwise(in_full)(*arrays)))


def _on_arrays(*arrays: Array, function: Callable[..., Array], dtype: Any) -> Array:
    return function(*jnp.broadcast_arrays(*arrays))


def _result(*arrays: Any, function: Callable[..., Array], dtype: Any) -> Any:
    if len({array.ndim for array in arrays} - {0}) > 1:
        raise TypeError(f"the arguments of `{function.__name__}` differ in rank")
    return jax.core.ShapedArray(np.broadcast_shapes(*(array.shape for array in arrays)), dtype)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> tuple[Array, int]:
    leading = [
        array[None] if at is None else jnp.moveaxis(array, at, 0) for array, at in zip(arrays, axes, strict=True)
    ]
    rank = max(array.ndim for array in leading)
    return _primitive.bind(*(jnp.expand_dims(x, range(x.ndim, rank)) for x in leading), **parameters), 0


_primitive.def_impl(_on_arrays)
_primitive.def_abstract_eval(_result)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_on_arrays, multiple_results=False))
