"""The result of `r0`: the reproduction number, its formula, and the state at which it is taken."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from schisto import compiler, runtime
from schisto.dsl import Model

from ..options.study import Study
from ..output import Table
from .display import (
    Block,
    ByScenario,
    Relation,
    Result,
    by_scenario,
    dropped_note,
    formula_text,
    growth_of,
    relations_of,
)

if TYPE_CHECKING:
    import xarray


def r0(study: Study) -> Reproduction | ByScenario[Reproduction] | xarray.Dataset:
    """Computes R0 under each scenario of the study, or for each sample if the study is a batch."""
    if study.varied:
        from .gradients import r0_of_batch

        return r0_of_batch(study)
    return by_scenario(study, lambda case: Reproduction(study, case))


def reproduction_name(model: Model) -> str:
    """Names the reproduction number: `R_c` under a scenario with controls, and otherwise `R0`."""
    return "R_c" if model.uses else "R0"


class Reproduction(Result):
    """R0, or under a scenario the controlled number. `formula` is a sympy expression, or None.

    `at` is the state without infection, and `convention` says how the number is defined.
    """

    def __init__(self, study: Study, case: runtime.Case) -> None:
        answer = runtime.reproduction_of(case)
        self._found, kind = (found := answer.found), answer.kind
        self.value, self.at = found.value, dict(found.at.values)
        self.formula = None if found.formula is None else compiler.steady.as_sympy(found.formula)
        model, self._provenance = case.model, study.provenance()
        self._name = reproduction_name(model)
        if kind == "point":
            matrix = "F V^-1" if model.time.scheme == "ode" else "F (1 - T)^-1"
            meaning = f"the spectral radius of the next-generation matrix {matrix}"
        else:
            meaning = f"the divisor of new infections that makes the largest multiplier over a {kind} 1"
        self.convention = f"{self._name} is {meaning}. {answer.new_infections}."
        if len(model.infected) > 1 or any(model.variables[name].dims for name in model.infected):
            self.convention += " A cycle through two hosts gives a square root."
        self._notes = [self.convention]
        if model.uses:
            self._notes.append(f"It is the controlled number, with the controls of `{model.scenario}` active for ever.")
        if answer.growth_rates:
            self._notes.append(
                f"Without infection {growth_of(answer.growth_rates, model.time.unit)}, so this is in proportions: "
                f"{self._name} says whether the infected share grows, and sizes are scaled to those at the start."
            )
        if found.at.free and not found.disease_free.arbitrary:
            self._notes.append(
                "The states without infection are a family: this one is reached from the start with the infected put "
                "back."
            )
        if self.value == 0 and not answer.warnings:
            self._notes.append(
                "It is 0 because a rare infection cannot spread, as where worms must mate. Infection may still persist "
                "above a breakpoint: `schisto steady` finds it, and `--vary` the least transmission that sustains it."
            )

    def __float__(self) -> float:
        return self.value

    def _blocks(self) -> Iterator[Block]:
        found = self._found
        yield [Relation(self._name, found.shown, self.value)]
        if found.outline is not None and len(found.entries) > 1:
            yield "With K[a, b] for the new infections in a that come from one in b:"
            yield [Relation(self._name, found.outline), *(Relation(*entry) for entry in found.entries.items())]
        if present := {name: value for name, value in self.at.items() if value}:
            yield "At the state without infection:"
            yield from relations_of(found.at.formulas, present, {})
        yield dropped_note(found.dropped)
        yield " ".join(self._notes)

    @property
    def _table(self) -> Table:
        return Table.from_rows(
            ("value", "formula"), [(self.value, formula_text(self._found.formula))], self._notes, self._provenance
        )
