"""The result of `r0`: the reproduction number, its formula, and the state at which it is taken."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from schisto import compiler, runtime
from schisto.dsl import Model, Span, error, quoted_list, suggest

from ..options.keywords import whole
from ..options.study import Study
from ..options.targets import InputCells
from ..output import Table
from .critical import Critical
from .display import (
    Block,
    ByScenario,
    Relation,
    Result,
    by_scenario,
    formula_text,
    growth_of,
)
from .steps import answer_blocks, answer_equations, key_blocks, step_blocks

if TYPE_CHECKING:
    import xarray

AboutR0: TypeAlias = "Reproduction | Critical | ByScenario[Reproduction] | ByScenario[Critical] | xarray.Dataset"


def r0(study: Study, critical: str | None = None, type: str | None = None, equilibrium: int | None = None) -> AboutR0:
    """Computes R0 under each scenario of the study, or for each sample if the study is a batch.

    It may compute instead the `critical` value of a parameter, a `type` number, or that of invading an `equilibrium`.
    """
    questions = {"critical": critical, "type": type, "equilibrium": equilibrium}
    if len(asked := [name for name, one in questions.items() if one is not None]) > 1:
        raise error("E1185", f"`{asked[0]}` and `{asked[1]}` are different questions", hint="ask one at a time")

    def answer(case: runtime.Case) -> Any:
        if critical is not None:
            return Critical(study, case, critical, reproduction_name(case.model))
        return Reproduction(study, case, type, equilibrium)

    if study.varied:
        from .gradients import answers_of_batch, r0_of_batch

        return answers_of_batch(study, answer, asked[0], questions[asked[0]]) if asked else r0_of_batch(study)
    return by_scenario(study, answer)


def reproduction_name(model: Model) -> str:
    """Names the reproduction number: `R_c` under a scenario with controls, and otherwise `R0`."""
    return "R_c" if model.uses else "R0"


class Reproduction(Result):
    """R0, or under a scenario the controlled number; or a type reproduction number, or an invasion number.

    `formula` is a sympy expression, or None, and `steps` is the derivation as shown. `at` is the state at which the
    number is taken, and `convention` says how it is defined.
    """

    def __init__(self, study: Study, case: runtime.Case, type: str | None, equilibrium: int | None) -> None:
        model, self._provenance = case.model, study.provenance(type=type, equilibrium=equilibrium)
        if equilibrium is None:
            into = None if type is None else _infected_cells(model, type)
            answer, self._place = runtime.reproduction_of(case, into), "the state without infection"
            self._name = reproduction_name(model) if type is None else f"T_{type}"
        else:
            answer = runtime.invasion_of(case, whole("equilibrium", equilibrium))
            self._name, self._place = "R_inv", f"equilibrium {equilibrium}"
        self._found, kind = (found := answer.found), answer.kind
        self.value, self.at = found.value, dict(found.at.values)
        self.formula = None if found.formula is None else compiler.steady.as_sympy(found.formula)
        self.steps = answer_equations(found.derivation, self._name.replace("R_c", "R0"), self.value)
        if kind == "point":
            matrix = "F V^-1" if model.time.scheme == "ode" else "F (1 - T)^-1"
            meaning = f"the spectral radius of the next-generation matrix {matrix}"
        else:
            meaning = f"the divisor of new infections that makes the largest multiplier over a {kind} 1"
        name = self._name if equilibrium is None else f"`{self._name}`"
        self.convention = f"{name} is {meaning}. {answer.new_infections}."
        has_hosts = len(model.infected) > 1 or any(model.variables[name].dims for name in model.infected)
        if type is not None:
            self.convention = f"`{self._name}` is the type reproduction number of `{type}`. {answer.new_infections}."
        elif has_hosts and (not found.derivation.steps or any(x.role == "entry" for x in found.derivation.steps)):
            self.convention += " A cycle through two hosts gives a square root."
        self._notes, self._varying = [self.convention], model.varying
        if model.uses:
            self._notes.append(f"It is the controlled number, with the controls of `{model.scenario}` active for ever.")
        if answer.growth_rates:
            self._notes.append(
                f"Without infection {growth_of(answer.growth_rates, model.time.unit)}, so this is in proportions: "
                f"{self._name} says whether the infected share grows, and sizes are scaled to those at the start."
            )
        if not found.derivation.steps:
            self._notes.append("It was found by numbers, and has no short formula.")
        if found.at.free and equilibrium is None and not found.disease_free.arbitrary:
            self._notes.append(
                "The states without infection are a family: this one is reached from the start with the infected put "
                "back."
            )
        if self.value == 0 and not answer.warnings and type is None and equilibrium is None:
            self._notes.append(
                "It is 0 because a rare infection cannot spread, as where worms must mate. Infection may still persist "
                "above a breakpoint: `schisto steady` finds it, and `--vary` the least transmission that sustains it."
            )

    def __float__(self) -> float:
        return self.value

    def _blocks(self) -> Iterator[Block]:
        found = self._found
        yield from answer_blocks(found.derivation, Relation(self._name, value=self.value))
        named = {step.role for step in found.derivation.steps}
        if (present := {name: value for name, value in self.at.items() if value}) and "variable" not in named:
            # Its formulas are worth showing only if the steps have none for it.
            own = [] if "size" in named or found.at.free or found.at.infected else found.at.formulas.derivation.steps
            steps = tuple(step for step in own if step.value or step.role != "variable")
            yield f"At {self._place}:"
            yield from step_blocks(compiler.steady.Derivation(steps), present)
        yield from key_blocks([found.derivation], self._varying)
        yield " ".join(self._notes)

    @property
    def _table(self) -> Table:
        return Table.from_rows(
            ("value", "formula"), [(self.value, formula_text(self._found.formula))], self._notes, self._provenance
        )


def _infected_cells(model: Model, text: str) -> compiler.CellKey:
    """Reads the name of an infected variable, or of some of its cells."""
    if model.infected and (name := str(text).partition("[")[0].strip()) not in model.infected:
        hint = suggest(name, model.infected, f"the infected variables are {quoted_list(model.infected)}")
        raise error("E1189", f"`{name}` is no infected variable, so it has no type number", Span(model.file), hint)
    return InputCells.named([model], text).cells
