"""The part of a report on the steady state: the unknowns, R0 and the equilibria."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import sympy

from schisto import dsl
from schisto.dsl import model as checked

from ..api.model import Model
from ..steady.display import Relation, Result, number
from .markup import Html, equations, prose, tag
from .typeset import changing, escape, mathml


def unknowns(model: Model, checked_model: dsl.Model, options: Mapping[str, Any]) -> Iterator[Html]:
    values = [one.value for table in (checked_model.parameters, checked_model.variables) for one in table.values()]
    if any(isinstance(value, checked.Unknown) for value in values):
        yield tag("h3", "Solved so that the model starts at rest")
        yield from _typeset(model.solve(**options), checked_model)


def r0(model: Model, checked_model: dsl.Model, options: Mapping[str, Any]) -> Iterator[Html]:
    if checked_model.infected:
        yield tag("h3", "Reproduction number")
        yield from _typeset(model.r0(**options), checked_model)


def equilibria(model: Model, checked_model: dsl.Model, options: Mapping[str, Any]) -> Iterator[Html]:
    if checked_model.infected:
        yield tag("h3", "Equilibria")
        yield from _typeset(model.equilibria(**options), checked_model)


PARTS = unknowns, r0, equilibria


def _typeset(result: Result, model: dsl.Model) -> Iterator[Html]:
    late = changing(model)
    for block in filter(None, result._blocks()):
        yield tag("p", prose(block)) if isinstance(block, str) else equations(_sides(one, late) for one in block)


def _number(value: float) -> str:
    return mathml(sympy.Float(number(value))).replace(".0</mn>", "</mn>")


def _sides(relation: Relation, late: set[str]) -> tuple[str, str]:
    left, formula, value = relation.sides(lambda part: mathml(part, late), _number)
    unit = f"<mtext>&#160;{escape(relation.unit)}</mtext>" if relation.unit and value else ""
    return left, "<mo>=</mo>".join(filter(None, [formula, value + unit]))
