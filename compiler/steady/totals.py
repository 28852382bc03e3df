"""Conserved totals: the weighted sums of cells that never change."""

from __future__ import annotations

import random
from collections.abc import Mapping
from math import prod
from typing import Any, TypeAlias

import flint
import sympy

from ..symbols import Expr, Op
from .algebra import parts, substitute

Law: TypeAlias = dict[Expr, Expr]  # the weight of each cell in a total


def sum_of(law: Law) -> Expr:
    """Write the total that a law conserves as a weighted sum of its cells."""
    return sympy.Add(*(weight * cell for cell, weight in law.items()))


def structural(changes: Mapping[Expr, Expr], laws: list[Law]) -> list[Law]:
    """Find those of the totals that `laws` span whose weights do not follow from the parameters' values.

    They are conserved at all values, or are plain sums, as is a population whose births happen to equal its deaths.
    The others are incidental: if the sick recover at 0.2 and die at 0.02, then `R - 10 * D` is one.
    """
    always = conserved(changes, {}) if laws else []
    firsts = {next(iter(law)) for law in always}
    return always + [law for law in laws if next(iter(law)) not in firsts and set(law.values()) == {1}]


def conserved(changes: Mapping[Expr, Expr], values: Mapping[Expr, Expr]) -> list[Law]:
    """Find the conservation laws: the weighted sums of changes that are 0 everywhere, exactly, from random points.

    Each has the weight 1 at its first cell, which no other has. A symbol without a value may have any.
    """
    if not changes:
        return []
    known, cells, draw = dict(values), list(changes), random.Random(0)
    exprs = [substitute(change, known) for change in changes.values()]
    opaque: dict[object, Any] = {}

    def at(expr: Expr, point: dict[Expr, Any]) -> Any:
        if expr not in point:
            name, operands = parts(expr)
            inner = [at(operand, point) for operand in operands]
            if expr.is_Rational:
                point[expr] = flint.fmpq(expr.p, expr.q)
            elif expr.is_Add or expr.is_Mul:
                point[expr] = sum(inner) if expr.is_Add else prod(inner)
            elif expr.is_Pow and expr.exp.is_Integer:
                point[expr] = inner[0] ** expr.exp.p if inner[0] else inner[0]
            else:
                # Any other function may as well be a random one.
                key = (expr.args[:2] if isinstance(expr, Op) else name, *inner) if expr.free_symbols else expr
                fresh = flint.fmpq(draw.randrange(1, 2**16))
                point[expr] = fresh if expr.is_Symbol else opaque.setdefault(key, fresh)
        return point[expr]

    # With the columns reversed, the null space comes out with each law's own cell first.
    points: list[dict[Expr, Any]] = [{} for _ in range(len(cells) + 3)]
    rows = [[at(expr, point) for expr in reversed(exprs)] for point in points]
    echelon, rank = flint.fmpq_mat(rows).rref()
    table = [row[::-1] for row in echelon.tolist()[:rank]]
    pivots = {max(column for column, x in enumerate(row) if x): row for row in table}
    laws = []
    for own in (column for column in range(len(cells)) if column not in pivots):
        weights = {cells[column]: -row[own] for column, row in sorted(pivots.items()) if row[own]}
        laws.append({cells[own]: sympy.S.One} | {x: sympy.Rational(int(w.p), int(w.q)) for x, w in weights.items()})
    return laws
