"""The result of `solve`: the value of each `?`, with any formula."""

from __future__ import annotations

from collections.abc import Iterator

from schisto import runtime

from ..options.study import Study
from ..output import Table
from .display import (
    Block,
    ByScenario,
    Result,
    by_scenario,
    formula_text,
    sympy_formulas,
)
from .steps import as_equations, key_blocks, step_blocks


def solve(study: Study) -> Solution | ByScenario[Solution]:
    """Solves for the model's unknowns under each scenario of the study."""
    return by_scenario(study, lambda case: Solution(study, case))


class Solution(Result):
    """The `?` of a model. `values` are in `units`; `formulas` are sympy expressions in the model's unit.

    `steps` is the derivation. `kind` says how they were found: `formula`, `polynomial`, `equation` or `numbers`.
    """

    def __init__(self, study: Study, case: runtime.Case) -> None:
        values, self._formulas = runtime.describe_unknowns(case)
        shown = {name: runtime.in_own_unit(case.model, name, value) for name, value in values.items()}
        self.values = {name: value for name, (value, _) in shown.items()}
        self.units = {name: unit for name, (_, unit) in shown.items()}
        self.formulas, self.kind = sympy_formulas(self._formulas), self._formulas.kind
        self.steps = as_equations(self._formulas.derivation, values)
        self._provenance, self._notes = study.provenance(), []
        self._heading = "The model starts at rest with:" if case.model.starts_at_rest else "R0 is as given with:"
        if not values:
            self._notes.append("The model has no `?` to solve; `schisto steady` finds its equilibria.")
        elif self.kind == "numbers":
            self._notes.append("Solved by numbers: no formula was found.")
        if values and case.hold and case.settings:
            self._notes.append("These are for the file's values, since they are held.")
        if overridden := sorted({name.partition("[")[0] for name in values} & case.settings.keys()):
            self._notes.append(f"In a run, what you set for {', '.join(overridden)} replaces what is solved here.")

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def _blocks(self) -> Iterator[Block]:
        yield self._heading if self.values else ""
        yield from step_blocks(self._formulas.derivation, self.values, self.units)
        yield from key_blocks([self._formulas.derivation])
        yield from self._notes

    @property
    def _table(self) -> Table:
        exact = self._formulas.exact
        rows = [
            (name, value, self.units[name] or None, formula_text(exact.get(name)))
            for name, value in self.values.items()
        ]
        return Table.from_rows(("name", "value", "unit", "formula"), rows, self._notes, self._provenance)
