"""Compiling a function of which one part is a kernel, with as much of the fast path as this JAX accepts."""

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

WIDE = 128  # lanes, with which a loop outlasts the time that XLA's runtime takes to dispatch it

# XLA would split a large operation among threads, or hand it to a library. A single kernel can hold neither.
# It would also make a tree of a long sum, so that compiling took longer with more strata.
OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_UNFIT = re.compile(r"stablehlo\.(scatter|sort|custom_call @lapack)")  # XLA would refuse these, late and noisily
_SIGNALLING_NAN = np.uint64(0x7FF0_0000_0000_0001)  # which no sum can be
_VERSION = jaxlib.version.__version_info__
_BOTH_FROM = 0, 12, 1  # before this, XLA does not vectorise a loop with several results inside a single kernel
_NEWEST_TRIED = 0, 12  # XLA may abort the process on loops that it has not made, so a later one is not given ours

_log = logging.getLogger("schisto")


def compile_kernel(build: Build, examples: Sequence[Any], lanes: int = 1) -> jax.stages.Compiled | None:
    """`build(fuse)` gives the function, in which `fuse` wraps the kernel. None if it cannot have the fast path."""
    try:
        if _VERSION >= _BOTH_FROM or lanes >= WIDE:
            mark = _one_kernel if _VERSION >= _BOTH_FROM else _marked
            if (lowered := _lower(build(mark), examples)) and (compiled := _with_our_loops(lowered)):
                return compiled
        if lowered := _lower(build(_one_kernel), examples):
            return lowered.compile(OPTIONS)
    except (ImportError, jax.errors.JaxRuntimeError) as refusal:
        _log.debug("%s", refusal)
    _log.info("the fast path fell back to separate kernels")
    return None


def _lower(function: Function, examples: Sequence[Any]) -> jax.stages.Lowered | None:
    lowered = jax.jit(function).lower(*examples)
    return None if _UNFIT.search(lowered.as_text()) else lowered


def _with_our_loops(lowered: jax.stages.Lowered) -> jax.stages.Compiled | None:
    try:
        if _VERSION[:2] <= _NEWEST_TRIED:
            from .rewriting import rewritten

            with rewritten(lowered.compiler_ir()):
                return lowered.compile(OPTIONS)
    except Exception as refusal:  # of whatever kind, it costs only time
        _log.debug("%s", refusal, exc_info=True)
    _log.info("the fast path fell back to XLA's own loops")
    return None


def _marked(function: Function) -> Function:
    """For `rewritten` to find. XLA's runtime then dispatches its loops one by one."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    kernel: Function = xla_metadata_call(function, inlineable="true")
    return kernel


def _one_kernel(function: Function) -> Function:
    """Otherwise XLA's CPU runtime dispatches each operation of each step.

    XLA aborts the process if such a kernel has an argument that it does not read, so the results are made to
    depend on every one, through a condition that is never true.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    def witnessed(*arguments: Any) -> Any:
        firsts = (jnp.ravel(leaf)[0].astype(float) for leaf in jax.tree.leaves(arguments) if leaf.size)
        never = jax.lax.bitcast_convert_type(sum(firsts, jnp.ones(())), jnp.uint64) == _SIGNALLING_NAN
        return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), function(*arguments))

    kernel: Function = xla_metadata_call(witnessed, xla_cpu_small_call="true", inlineable="false")
    return kernel
