"""Sums and their like. The terms are always taken one by one in their order, so a lane's sum is that of a lone run."""

from __future__ import annotations

from functools import partial, reduce
from itertools import product
from operator import mul

import numpy as np

from .assembly import BOOL, Register, literal
from .graph import DType, Operation
from .storage import Storage
from .views import View

REDUCTIONS = {
    f"reduce_{kind}": name
    for kind, name in {"sum": "add", "prod": "mul", "max": "max", "min": "min", "or": "or", "and": "and"}.items()
}


def reduced(storage: Storage, operation: Operation) -> View:
    """Emit one of the `REDUCTIONS`, and return the view of its result."""
    (source,), (output,), memory = operation.inputs, operation.outputs, storage.memory
    name, axes = REDUCTIONS[operation.name], sorted(operation.parameters["axes"])
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    if not source.size:
        return memory.in_registers([_identity(name, source.dtype, 0.0)], (), source.dtype).broadcast(output.shape)
    if memory.is_small(source.shape):
        return _in_registers(storage, name, storage.view(source), kept, axes)
    result = storage.buffer_for(output)
    if output.size < 4:
        storage.view(source)  # on its own, the arithmetic can be vectorised along the terms
    fusion = storage.consume(source)
    sources = [view.axes([*kept, *axes]) for view in fusion.sources]
    for target, *pieces in memory.by_vector([result, *sources], len(kept), fusion.work + 1):
        total = [memory.code.widened(_identity(name, source.dtype, -0.0), target.shape[0])]
        for terms in memory.by_element(pieces, len(axes), total):
            total[0] = storage.arithmetic(name, total[0], fusion.evaluate(terms)[source])
        memory.store(target, total[0])
    return result


def _in_registers(storage: Storage, name: str, view: View, kept: list[int], axes: list[int]) -> View:
    """Emit a reduction over `axes` without a loop, and return the view of the registers that hold its result."""
    memory, combine, terms = storage.memory, partial(storage.arithmetic, name), view.axes(axes)
    totals = []
    for row in memory.rows(view.axes(kept)):
        if view.dtype == BOOL and not row.shape and name in ("or", "and"):
            flags = reduce(combine, memory.read(terms._replace(offset=row.offset)))
            totals.append(_across_lanes(storage, name, flags))
        else:
            shifts = (sum(map(mul, index, terms.strides)) for index in product(*map(range, terms.shape)))
            totals.append(reduce(combine, (memory.load(row.laid_out(row.shape, row.strides, s)) for s in shifts)))
    return memory.in_registers(totals, view.axes(kept).shape, view.dtype)


def _across_lanes(storage: Storage, name: str, flags: Register) -> Register:
    code, bits = storage.memory.code, f"i{flags.width}"
    if flags.width == 1:
        return flags
    packed = code.pure(f"bitcast {flags} to {bits}")
    return code.compute(f"icmp ne {bits} {packed}, 0" if name == "or" else f"icmp eq {bits} {packed}, -1", BOOL)


def _identity(name: str, dtype: DType, zero: float) -> Register:
    """Give the number with which a reduction starts. For a sum that is -0, although an empty sum is 0."""
    if name not in ("max", "min"):
        return literal({"add": zero, "mul": 1, "or": 0, "and": -1}[name], dtype)
    if dtype.kind in "iu":
        return literal(np.iinfo(dtype).max if name == "min" else np.iinfo(dtype).min, dtype)
    return literal(name == "min" if dtype == BOOL else np.inf if name == "min" else -np.inf, dtype)
