"""Which products are added with one rounding, by the processor's fused multiply-add.

If LLVM chose, the last bits would move with the width and the level of optimisation. We choose from the jaxpr, which
is the same at every width but for broadcasts along the lanes.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

_SUMS = ("add", "add_any", "sub")


def fused_products(jaxpr: Any) -> dict[int, tuple[int, Any]]:
    """Find the sums that can be fused multiply-adds, as they have a product that nothing else reads.

    The result maps the `id` of each sum's equation to the product's position among its operands, and its equation. A
    product that is read twice must be one number in both places, or `x - x` would not be 0.
    """
    products: dict[int, Any] = {}  # by the `id` of a variable
    reads, sums = Counter[int](), []
    for equation in jaxpr.eqns:
        name, first = equation.primitive.name, equation.invars[0] if equation.invars else None
        if name == "broadcast_in_dim" and id(first) in products and _only_widens(first, equation.outvars[0]):
            products[id(equation.outvars[0])] = products[id(first)]
            continue
        reads.update(id(products[id(atom)]) for atom in equation.invars if id(atom) in products)
        if name == "mul" and equation.outvars[0].aval.dtype.kind == "f":
            products[id(equation.outvars[0])] = equation
        elif name in _SUMS:
            sums.append(equation)
    reads.update(id(products[id(atom)]) for atom in jaxpr.outvars if id(atom) in products)
    return {
        id(equation): (number, product)
        for equation in sums
        for number, atom in enumerate(equation.invars)
        if (product := products.get(id(atom))) and reads[id(product)] == 1
    }


def _only_widens(before: Any, after: Any) -> bool:
    return bool(before.aval.ndim == after.aval.ndim and before.aval.shape[:-1] == after.aval.shape[:-1])
