"""Compiling a function of which one part is a single kernel, with as much of the fast path as this JAX accepts."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np

Function = Callable[..., Any]
Build = Callable[[Callable[[Function], Function]], Function]

# XLA would split a large operation among threads, or hand it to a library. A single kernel can hold neither.
# It would also make a tree of a long sum, so that compiling took longer with more strata.
OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_UNFIT = re.compile(r"stablehlo\.(scatter|sort|custom_call @lapack)")  # XLA would refuse these, late and noisily
# XLA may abort the process on loops that it has not made, so they are kept from versions that we have not tried.
_NEWEST_TRIED = 0, 12
_SIGNALLING_NAN = np.uint64(0x7FF0_0000_0000_0001)  # which no sum can be

_log = logging.getLogger("schisto")


def compile_kernel(build: Build, examples: Sequence[Any]) -> jax.stages.Compiled | None:
    """`build(fuse)` gives the function, in which `fuse` wraps the kernel. None if it cannot be one."""
    try:
        lowered = jax.jit(build(_one_kernel)).lower(*examples)
        if not _UNFIT.search(lowered.as_text()):
            return _with_our_loops(lowered) or jax.jit(build(_one_kernel)).lower(*examples).compile(OPTIONS)
    except (ImportError, jax.errors.JaxRuntimeError) as refusal:
        _log.debug("%s", refusal)
    _log.info("the fast path fell back to separate kernels")
    return None


def _with_our_loops(lowered: jax.stages.Lowered) -> jax.stages.Compiled | None:
    """Changes `lowered`."""
    try:
        if jaxlib.version.__version_info__[:2] <= _NEWEST_TRIED:
            from .rewriting import rewritten

            with rewritten(lowered.compiler_ir()):
                return lowered.compile(OPTIONS)
    except Exception as refusal:  # of whatever kind, it costs only time
        _log.debug("%s", refusal, exc_info=True)
    _log.info("the fast path fell back to XLA's own loops")
    return None


def _one_kernel(function: Function) -> Function:
    """Otherwise XLA's CPU runtime dispatches each operation of each step.

    XLA aborts the process if such a kernel has an argument that it does not read, so a result is made to
    depend on every one, through a condition that is never true.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    def witnessed(*arguments: Any) -> Any:
        firsts = (jnp.ravel(leaf)[0].astype(float) for leaf in jax.tree.leaves(arguments) if leaf.size)
        never = jax.lax.bitcast_convert_type(sum(firsts, jnp.ones(())), jnp.uint64) == _SIGNALLING_NAN
        return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), function(*arguments))

    kernel: Function = xla_metadata_call(witnessed, xla_cpu_small_call="true", inlineable="false")
    return kernel
