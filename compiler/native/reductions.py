"""Sums and their like. The terms are always taken one by one in their order, so a lane's sum is that of a lone run."""

from __future__ import annotations

from functools import partial, reduce
from itertools import product
from operator import mul

import numpy as np

from .arrays import Storage
from .assembly import BOOL, Register, literal
from .graph import DType, Operation
from .views import View

REDUCTIONS = {
    f"reduce_{kind}": name
    for kind, name in {"sum": "add", "prod": "mul", "max": "max", "min": "min", "or": "or", "and": "and"}.items()
}


def reduced(arrays: Storage, operation: Operation) -> View:
    (source,), (output,), memory = operation.inputs, operation.outputs, arrays.memory
    name, axes = REDUCTIONS[operation.name], sorted(operation.parameters["axes"])
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    if not source.size:
        return memory.held([_identity(name, source.dtype, 0.0)], (), source.dtype).broadcast(output.shape)
    if memory.is_small(source.shape):
        return _in_registers(arrays, name, arrays.view(source), kept, axes)
    result = arrays.buffer_for(output)
    if output.size < 4:
        arrays.view(source)  # on its own, the arithmetic can be vectorised along the terms
    formula = arrays.consume(source)
    sources = [view.axes([*kept, *axes]) for view in formula.sources]
    for target, *pieces in memory.each([result, *sources], len(kept), formula.work + 1):
        total = [memory.code.widened(_identity(name, source.dtype, -0.0), target.shape[0])]
        for terms in memory.in_order(pieces, len(axes), total):
            total[0] = arrays.arithmetic(name, total[0], formula.evaluate(terms)[source])
        memory.store(target, total[0])
    return result


def _in_registers(arrays: Storage, name: str, view: View, kept: list[int], axes: list[int]) -> View:
    memory, combine, terms = arrays.memory, partial(arrays.arithmetic, name), view.axes(axes)
    totals = []
    for row in memory.rows(view.axes(kept)):
        if view.dtype == BOOL and not row.shape and name in ("or", "and"):
            flags = reduce(combine, memory.read(terms._replace(offset=row.offset)))
            totals.append(_across_lanes(arrays, name, flags))
        else:
            shifts = (sum(map(mul, index, terms.strides)) for index in product(*map(range, terms.shape)))
            totals.append(reduce(combine, (memory.load(row.laid_out(row.shape, row.strides, s)) for s in shifts)))
    return memory.held(totals, view.axes(kept).shape, view.dtype)


def _across_lanes(arrays: Storage, name: str, flags: Register) -> Register:
    code, bits = arrays.memory.code, f"i{flags.width}"
    if flags.width == 1:
        return flags
    packed = code.pure(f"bitcast {flags} to {bits}")
    return code.compute(f"icmp ne {bits} {packed}, 0" if name == "or" else f"icmp eq {bits} {packed}, -1", BOOL)


def _identity(name: str, dtype: DType, zero: float) -> Register:
    """What changes no other number. For a sum that is -0, although an empty sum is 0."""
    if name not in ("max", "min"):
        return literal({"add": zero, "mul": 1, "or": 0, "and": -1}[name], dtype)
    ends = (
        (-np.inf, np.inf)
        if dtype.kind == "f"
        else (0, 1)
        if dtype == BOOL
        else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return literal(ends[name == "min"], dtype)
