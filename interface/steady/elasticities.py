"""The elasticities of R0 as formulas, beside their numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import sympy

from schisto import compiler, runtime

from ..options.study import Study
from ..output import Arrays, Table
from ..output.arrays import NamedArray
from .display import Block, ByScenario, Relation, Result, as_text
from .reproduction import reproduction_name
from .steps import key_blocks, step_blocks, varying_of

if TYPE_CHECKING:
    from xarray import Dataset


class WithFormulas(Arrays):
    """A local sensitivity analysis of R0, with each elasticity's `formula`. An exact number replaces a rounded one."""

    def __init__(self, study: Study, results: Arrays) -> None:
        super().__init__(results.data, results.coords, results.attrs)
        names, numbers = results["parameter"].values.tolist(), results["elasticity"].values
        rows = numbers.reshape(len(study.cases), -1)
        own = ({name: x for name, x in zip(names, row.tolist(), strict=True) if np.isfinite(x)} for row in rows)
        self._each = each = {
            case.model.scenario: Elasticities(case, x) for case, x in zip(study.cases, own, strict=True)
        }
        self.typeset: Result = ByScenario(each) if study.several else next(iter(each.values()))
        for one, row, gradients in zip(
            each.values(), rows, results["gradient"].values.reshape(rows.shape), strict=True
        ):
            for name, number in one.exact.items():
                row[names.index(name)] = number
                gradients[names.index(name)] *= number != 0
        self.data["elasticity"] = self.data["elasticity"]._replace(values=rows.reshape(numbers.shape))
        self.data["formula"] = self._column(lambda one: one.formulas)

    def _column(self, texts: Callable[[Elasticities], Mapping[str, str]]) -> NamedArray:
        cells = [[texts(one).get(name, "") for name in self["parameter"].values] for one in self._each.values()]
        like = self["elasticity"]
        return like._replace(values=np.array(cells, object).reshape(like.values.shape))

    def for_people(self) -> Arrays:
        """Gives the same with short formulas, and with the names in those defined in the notes."""
        key = ("\n".join(as_text(block) for block in one.key() if block) for one in self._each.values())
        notes = "\n".join([self.attrs["notes"], *dict.fromkeys(filter(None, key))])
        return Arrays(
            self.data | {"formula": self._column(lambda one: one.short)}, self.coords, self.attrs | {"notes": notes}
        )

    def dataset(self) -> Dataset:
        """Converts to a Dataset, whose attribute `latex` typesets the formulas."""
        return super().dataset().assign_attrs(latex=self.typeset.latex)


class Elasticities(Result):
    """The elasticities of R0 by parameter, with the formula of each one that has a formula which gives its number."""

    def __init__(self, case: runtime.Case, numbers: Mapping[str, float]) -> None:
        found = runtime.elasticity_formulas(case, sorted(numbers))
        steps = found.steps.items()
        self._steps = {name: one for name, one in steps if np.isclose(one.value, numbers[name], rtol=1e-6, atol=1e-9)}
        self._names = found.names if self._steps else compiler.steady.Derivation()
        self._numbers, self._r0, self._varying = numbers, reproduction_name(case.model), varying_of(self._names.steps)
        self.exact = {name: float(step.expr) for name, step in self._steps.items() if step.expr.is_Rational}
        self.formulas = {name: self._text(found.exact[name]) for name in self._steps.keys() & found.exact.keys()}
        self.short = {name: self._text(step.expr) for name, step in self._steps.items()}

    def _text(self, formula: sympy.Expr) -> str:
        """Writes a formula in the model's syntax, and an exact number as a fraction."""
        return str(formula) if formula.is_Rational else compiler.as_text(_with_fractions(formula), self._varying)

    def _blocks(self) -> Iterator[Block]:
        yield f"The elasticity `Upsilon[p]` of {self._r0} is its change in % for 1% more of the parameter `p`:"
        yield [self._relation(name) for name in sorted(self._numbers, key=lambda x: -round(abs(self._numbers[x]), 12))]
        yield from self.key()

    def _relation(self, name: str) -> Relation:
        formula = _with_fractions(self._steps[name].expr) if name in self._steps else None
        value = None if name in self.exact else self._numbers[name]
        return Relation(f"Upsilon[{name}]", formula, value, varying=self._varying)

    def key(self) -> Iterator[Block]:
        """Defines the names that the short formulas read, and says if some elasticities have none."""
        yield "In the formulas:" * bool(self._names.steps)
        steps = tuple(replace(step, expr=_with_fractions(step.expr)) for step in self._names.steps)
        yield from step_blocks(replace(self._names, steps=steps), {})
        yield from key_blocks([self._names])
        yield "An elasticity without a formula was found by numbers alone." * (len(self._steps) < len(self._numbers))

    @property
    def _table(self) -> Table:
        rows = [(name, value, self.formulas.get(name)) for name, value in self._numbers.items()]
        return Table.from_rows(("parameter", "elasticity", "formula"), rows)


def _with_fractions(formula: sympy.Expr) -> sympy.Expr:
    """Keeps each term such as 1/2 from being printed as a decimal."""

    def whole(total: sympy.Expr) -> sympy.Expr:
        number, rest = total.as_coeff_Add(rational=True)
        return rest + sympy.sign(number) * compiler.symbols.op("/", abs(number.p), number.q) if number.q > 1 else total

    return whole(formula) if formula.is_Rational else formula.replace(lambda part: part.is_Add, whole)
