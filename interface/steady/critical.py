"""The result of `r0 --critical`: the value of a parameter at which R0 is 1."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from schisto import compiler, runtime
from schisto.dsl import error, evaluate, terms, warn

from ..options.ranges import read_wrt
from ..options.study import Study
from ..options.targets import InputCells
from ..output import Table, number_text
from .display import Block, Relation, Result, formula_text
from .steps import answer_blocks, answer_equations, key_blocks


class Critical(Result):
    """The `value` of `parameter`, in its own `unit`, at which R0 is 1.

    `formula` is a sympy expression in the model's unit, or None, and `steps` is the derivation as shown.
    """

    def __init__(self, study: Study, case: runtime.Case, name: str, number: str) -> None:
        """`number` is what R0 is called under the case's scenario."""
        ((one, bounds),) = read_wrt([case], {name: None})
        if one.target.is_label or one.cells[0] in compiler.shaping_parameters(case.model, "stages", "dwell"):
            what = "a label" if one.target.is_label else "a whole number of stages or steps"
            hint = "compare its values with `schisto r0 --sweep`, or with `--set`"
            raise error("E1187", f"`{one.text}` sets {what}, so it has no critical value", one.declared.span, hint)
        ends = [float(np.min(bounds[0])), float(np.max(bounds[1]))] if bounds else []
        cells, present = list(one.cell_names()), _present(case, one)
        self._found = found = runtime.critical_value(case, one.cells, cells, present, [x * one.scale for x in ends])
        self.parameter, self.unit, self.value = one.text, one.target.unit.text, found.value / one.scale
        self.formula = None if found.formula is None else compiler.steady.as_sympy(found.formula)
        stem, bracket, cell = one.text.partition("[")
        self._name = str(found.derivation.steps[-1].symbol) if found.derivation.steps else f"{stem}_c{bracket}{cell}"
        self.steps = answer_equations(found.derivation, self._name, found.value)
        self._provenance = study.provenance(critical=name)
        self._notes = [f"{number} is below 1 where `{one.text}` is {'below' if found.rises else 'above'} this."]
        self._notes += [f"All {len(cells):,} of its cells take that value."] * (len(cells) > 1)
        self._notes += ["It was found by numbers, and has no short formula."] * (not found.derivation.steps)
        if runtime.moving_cells(case, [one.cells]):
            self._notes.append("The unknowns are solved again at each value; `--hold` keeps them at the file's values.")
        if ends and not ends[0] <= self.value <= ends[1]:
            message = f"the critical value of `{one.text}` is {number_text(self.value)}, outside its range"
            hint = f"within {number_text(ends[0])}..{number_text(ends[1])} it cannot bring {number} to 1"
            warn("W1188", message, one.declared.span, hint)

    def __float__(self) -> float:
        return self.value

    def _blocks(self) -> Iterator[Block]:
        yield from answer_blocks(self._found.derivation, Relation(self._name, value=self.value, unit=self.unit))
        yield from key_blocks([self._found.derivation])
        yield " ".join(self._notes)

    @property
    def _table(self) -> Table:
        row = self.value, formula_text(self._found.formula)
        return Table.from_rows(("value", "formula"), [row], self._notes, self._provenance)


def _present(case: runtime.Case, one: InputCells) -> float:
    """Gives the mean value that some cells have now, in the model's unit."""
    declared, model = one.declared, case.model
    solved = {
        name: np.full(model.shape(model.unknowns[name].dims), array.mean())
        for name, array in runtime.solution_of(case).arrays.items()
    }
    whole = evaluate(model, terms.Name(declared.name, dims=declared.dims), solved | dict(case.settings))
    return float(np.nanmean(np.broadcast_to(whole, model.shape(declared.dims))[one.target.index]))
