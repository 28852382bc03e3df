"""The passes over a kernel's code, in order."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from jax.extend import xla
from jax.extend.mlir import ir
from jaxlib import _hlo  # type: ignore[attr-defined]

from . import code
from .loops import in_loops
from .packing import with_packed_constants
from .pruning import pruned
from .rows import in_rows

_NAME = "schisto_kernel"
_numbers = count()


@contextmanager
def rewritten(module: Any) -> Iterator[None]:
    """Gives each kernel of a StableHLO module a new body that computes the same. Compile it within the block."""
    with module.context, ir.Location.unknown():
        functions = {function.attributes["sym_name"].value: function for function in module.body.operations}
        kernels = [function for name, function in functions.items() if name.startswith("xla_metadata_call")]
        for kernel, body in [(kernel, code.read(kernel, functions)) for kernel in kernels]:
            code.write(pruned(in_loops(with_packed_constants(pruned(in_rows(body))), {})), kernel)
        module.operation.attributes["sym_name"] = ir.StringAttr.get(_NAME)
        module.operation.verify()
    name = f"{_NAME} {next(_numbers)}"
    xla.register_hlo_module_transformation(_with_layouts, name=name, platforms="cpu")
    try:
        yield
    finally:
        xla.clear_hlo_module_transformation(name, platforms="cpu")


def _with_layouts(serialised: bytes) -> bytes | None:
    """XLA strips the layouts within our loops, and later needs them. Its parser gives them the default, as it was."""
    module = _hlo.HloModule.from_serialized_hlo_module_proto(serialised)
    if module.name != _NAME:  # of another thread
        return None
    whole = _hlo.HloPrintOptions()
    whole.print_large_constants, whole.print_metadata = True, False
    restored: bytes = _hlo.hlo_module_from_text(module.to_string(whole)).as_serialized_hlo_module_proto()
    return restored
