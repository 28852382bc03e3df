"""The parts of a next-generation matrix in symbols: the Jacobian, the blocks, and the spectral radius of a block."""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import TypeVar

import sympy

from schisto.dsl import hidden_name

from ..symbols import ONE, ZERO, Expr
from .algebra import CHOICES, Numbers, mp, parts, shorten, substitute
from .expansion import NumbersOnly

Row = TypeVar("Row", bound=Hashable)

MOST_ROWS = 12  # of a next-generation matrix in symbols
_NO_DERIVATIVE = sympy.Symbol(hidden_name("no derivative"))


def linearised(
    changes: Sequence[Expr], cells: Sequence[Expr], sizes: Mapping[Expr, Expr], numbers: Numbers
) -> list[list[Expr]]:
    """Derive the Jacobian of `changes` at `sizes`, in symbols. `numbers` decide the side of any kink."""
    known, gradients = dict(sizes), {cell: {cell: ONE} for cell in cells}

    def gradient(expr: Expr) -> dict[Expr, Expr]:
        if expr not in gradients:
            name, operands = parts(expr)
            total: dict[Expr, Expr] = {}
            for at, operand in enumerate(operands):
                for cell, inner in gradient(operand).items():
                    weight = partial(expr, name, operands, at)
                    total[cell] = total.get(cell, ZERO) + (weight * inner if weight != 0 else ZERO)
            gradients[expr] = {cell: value for cell, value in total.items() if value != 0}
        return gradients[expr]

    def partial(expr: Expr, name: str, operands: tuple[Expr, ...], at: int) -> Expr:
        if expr.is_Add:
            return ONE
        values = [substitute(operand, known) for operand in operands]
        if expr.is_Mul:
            others = values[:at] + values[at + 1 :]
            return ZERO if ZERO in others or sympy.zoo in values else sympy.Mul(*others)
        if name == "^" and at == 0:
            return values[1] * values[0] ** (values[1] - 1)
        if name == "log":
            return 1 / values[0]
        if name in ("exp", "^"):
            return substitute(expr, known) * sympy.log(sympy.E if name == "exp" else values[0])
        return sympy.Integer(at == numbers.acting(expr)) if name in CHOICES else _NO_DERIVATIVE

    rows = [[gradient(change).get(cell, ZERO) for cell in cells] for change in changes]
    if any(entry.has(_NO_DERIVATIVE, sympy.zoo, sympy.nan) for row in rows for entry in row):
        raise NumbersOnly
    return rows


def irreducible_blocks(rows: Sequence[Row], entries: Container[tuple[Row, Row]]) -> list[tuple[Row, ...]]:
    """Group the rows that infect one another, given the entries that are not 0. A row on no cycle is in no group."""
    reach = {i: {j for j in rows if (i, j) in entries} for i in rows}
    for middle in rows:
        reach = {i: found | reach[middle] if middle in found else found for i, found in reach.items()}
    return list(dict.fromkeys(tuple(j for j in rows if j in reach[i] and i in reach[j]) for i in rows if i in reach[i]))


def characteristic_orders(matrix: Expr) -> list[int]:
    """List each k for which the sum of the principal minors of order k is not 0, by Newton's identities."""
    sums, traces, power = [mp.one], [], mp.eye(matrix.rows)
    for k in range(1, matrix.rows + 1):
        power = power * matrix
        traces.append(mp.fsum(power[i, i] for i in range(matrix.rows)))
        terms = [(-1) ** i * sums[k - 1 - i] * traces[i] / k for i in range(k)]
        sums.append(mp.fsum(terms) if abs(mp.fsum(terms)) > mp.mpf(10) ** -45 * max(map(abs, terms)) else mp.zero)
    return [k for k, value in enumerate(sums) if k and value]


def block_radius(matrix: Expr, orders: Sequence[int]) -> Expr | None:
    """Write the spectral radius of an irreducible block as a formula, if it has one.

    If every cycle's length is a multiple of d, the d-th power of the radius may solve a line or a quadratic.
    """
    period = math.gcd(*orders)
    if not orders or max(orders) > 2 * period:
        return None
    power = matrix**period
    root = first = sympy.expand(power.trace() / period)
    if max(orders) > period and matrix.rows == 2:
        root = (first + sympy.sqrt((matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * matrix[0, 1] * matrix[1, 0])) / 2
    elif max(orders) > period:
        spread = sympy.expand(2 * (power * power).trace() / period - first**2)
        root = (first + sympy.sqrt(shorten(spread, {}))) / 2
    return root ** sympy.Rational(1, period)
