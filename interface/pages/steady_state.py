"""The part of a report on the steady state: the unknowns, R0 and the equilibria."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

import sympy

from schisto import compiler, dsl
from schisto.dsl import model as checked

from ..options.study import prepare
from ..output import number_text
from ..steady.display import Relation, Result
from ..steady.elasticities import WithFormulas
from ..steady.equilibria import equilibria
from ..steady.reproduction import Reproduction, r0
from ..steady.unknowns import solve
from ..studies.sensitivity import sensitivity
from .markup import Html, note, prose, tag
from .typeset import Row, aligned_equations, mathml, packed_equations, token

_MOST_SYMBOLS = 80  # in one formula: about five lines


@dataclass(frozen=True)
class SteadyStateSection:
    """The parts of a report's section on the steady state. Each yields nothing where it does not apply."""

    source: dsl.Source
    scenario: dsl.Model
    options: Mapping[str, Any]

    def caveat(self) -> Iterator[Html]:
        """Yield a note that the steady state of a stochastic model is that of its means."""
        if self.scenario.time.stochastic and (self._has_unknowns() or self.scenario.infected):
            yield note("Each random draw is replaced by its mean here, so stochastic runs may settle elsewhere.")

    def unknowns(self) -> Iterator[Html]:
        """Yield the HTML that shows each `?` as a formula and a number, if the model has any."""
        if self._has_unknowns():
            yield tag("h3", "Unknowns")
            yield from self._typeset(solve(prepare(self.source, self.options)), "solve")

    def r0(self) -> Iterator[Html]:
        """Yield the HTML that shows the reproduction number, if the model says what is infected."""
        if self.scenario.infected:
            yield tag("h3", "Reproduction number")
            found = r0(prepare(self.source, self.options))
            assert isinstance(found, Result)  # a report is of no batch
            yield from self._typeset(found, "r0")

    def elasticities(self) -> Iterator[Html]:
        """Yield the elasticities of R0 for the parameters without strata, if R0 has a formula in them."""
        scalars = [one.public for one in self.scenario.parameters.values() if not one.dims and not one.is_label]
        if not self.scenario.infected or self._has_unknowns() or not scalars:
            return
        try:
            found = r0(prepare(self.source, self.options))
        except dsl.ModelError:
            return  # R0's own part says why
        if isinstance(found, Reproduction) and found.formula is not None and found.formula.free_symbols:
            results = sensitivity(self.source, "r0", None, "local", scalars, self.options)
            assert isinstance(results, WithFormulas)
            yield tag("h3", "Elasticities of the reproduction number")
            yield from self._typeset(results.typeset, "sensitivity --of r0")

    def equilibria(self) -> Iterator[Html]:
        """Yield the HTML that shows the equilibria and their stability, if the model says what is infected."""
        if self.scenario.infected:
            yield tag("h3", "Equilibria")
            yield from self._typeset(equilibria(prepare(self.source, self.options), None), "steady")

    def _has_unknowns(self) -> bool:
        tables = self.scenario.parameters, self.scenario.variables
        return any(isinstance(one.value, checked.Unknown) for table in tables for one in table.values())

    def _typeset(self, result: Result, command: str) -> Iterator[Html]:
        """Yield the result that `schisto <command>` prints, as HTML paragraphs and MathML equations.

        An option that a sentence names is that command's, and not the report's.
        """
        varying, cut = self.scenario.varying, False
        for block in filter(None, result._blocks()):
            if isinstance(block, str):
                yield tag("p", prose(block.replace("`--format", f"`schisto {command} --format")))
                continue
            cut |= any(map(_is_too_long, block))
            if formulas := list(filterfalse(_is_a_number, block)):
                yield aligned_equations(_sides(one, varying) for one in formulas)
            if numbers := list(filter(_is_a_number, block)):
                yield packed_equations(_sides(one, varying) for one in numbers)
        if cut:
            yield note(f"… stands for a formula that is too long to read. `schisto {command}` prints it.")


def _is_a_number(relation: Relation) -> bool:
    _, formula, value = relation.sides(compiler.as_text, str)
    return bool(value and not formula)


def _is_too_long(relation: Relation) -> bool:
    if relation.formula is None:
        return False
    return sum(part.is_Symbol for part in sympy.preorder_traversal(relation.formula)) > _MOST_SYMBOLS


def _sides(relation: Relation, varying: Sequence[str]) -> tuple[Row, Row]:
    """Give a relation's left side, and its formula, value and unit, as two rows of MathML elements."""
    relation = replace(relation, formula=sympy.Symbol("…")) if _is_too_long(relation) else relation
    _, formula, value = relation.sides(compiler.as_text, number_text)
    right = mathml(relation.formula, relation.varying or varying) if formula else []
    if value:
        number = mathml(sympy.Float(value))
        for digits in (part for element in number for part in element.iter("mn")):
            digits.text = (digits.text or "").removesuffix(".0")
        right += (
            [token("mo", "=")] * bool(right) + number + [token("mtext", f"\xa0{relation.unit}")] * bool(relation.unit)
        )
    return mathml(relation.left, varying), right
