"""The part of a report on the steady state: the unknowns, R0 and the equilibria."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

import sympy

from schisto import dsl
from schisto.dsl import model as checked

from ..model import Model
from ..output import number_text
from ..steady.display import Relation, Result
from .markup import Html, equations, note, prose, tag, values
from .typeset import changing, escape, mathml

_MOST_SYMBOLS = 80  # in one formula: about five lines


@dataclass(frozen=True)
class Resting:
    """Each part gives nothing where the model has nothing for it."""

    model: Model
    scenario: dsl.Model
    options: Mapping[str, Any]

    def caveat(self) -> Iterator[Html]:
        if self.scenario.time.stochastic and (self._has_unknowns() or self.scenario.infected):
            yield note("Each random draw is replaced by its mean here, so stochastic runs may settle elsewhere.")

    def unknowns(self) -> Iterator[Html]:
        if self._has_unknowns():
            yield tag("h3", "Unknowns")
            yield from self._typeset(self.model.solve(**self.options), "solve")

    def r0(self) -> Iterator[Html]:
        if self.scenario.infected:
            yield tag("h3", "Reproduction number")
            yield from self._typeset(self.model.r0(**self.options), "r0")

    def equilibria(self) -> Iterator[Html]:
        if self.scenario.infected:
            yield tag("h3", "Equilibria")
            yield from self._typeset(self.model.equilibria(**self.options), "steady")

    def _has_unknowns(self) -> bool:
        tables = self.scenario.parameters, self.scenario.variables
        return any(isinstance(one.value, checked.Unknown) for table in tables for one in table.values())

    def _typeset(self, result: Result, command: str) -> Iterator[Html]:
        """An option that a sentence names is that of `command`, and not the report's."""
        late, cut = changing(self.scenario), False
        for block in filter(None, result._blocks()):
            if isinstance(block, str):
                yield tag("p", prose(block.replace("`--format", f"`schisto {command} --format")))
                continue
            cut |= any(map(_is_too_long, block))
            if formulas := list(filterfalse(_is_a_number, block)):
                yield equations(_sides(one, late) for one in formulas)
            if numbers := list(filter(_is_a_number, block)):
                yield values(_sides(one, late) for one in numbers)
        if cut:
            yield note(f"… stands for a formula that is too long to read. `schisto {command}` prints it.")


def _is_a_number(relation: Relation) -> bool:
    _, formula, value = relation.sides(mathml, str)
    return bool(value and not formula)


def _is_too_long(relation: Relation) -> bool:
    if relation.formula is None:
        return False
    return sum(part.is_Symbol for part in sympy.preorder_traversal(relation.formula)) > _MOST_SYMBOLS


def _number(value: float) -> str:
    return mathml(sympy.Float(number_text(value))).replace(".0</mn>", "</mn>")


def _sides(relation: Relation, late: set[str]) -> tuple[str, str]:
    relation = replace(relation, formula=sympy.Symbol("…")) if _is_too_long(relation) else relation
    left, formula, value = relation.sides(lambda part: mathml(part, late), _number)
    unit = f"<mtext>&#160;{escape(relation.unit)}</mtext>" if relation.unit and value else ""
    return left, "<mo>=</mo>".join(filter(None, [formula, value + unit]))
