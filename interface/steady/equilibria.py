"""The result of `steady`: every feasible equilibrium, with its stability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from math import isinf
from typing import Any

import sympy

from schisto import compiler, runtime
from schisto.dsl import Model, error
from schisto.dsl import model as checked

from ..options.outputs import find_outputs
from ..options.study import Study
from ..output import Table, number_text
from .display import (
    Block,
    ByScenario,
    Result,
    by_scenario,
    complex_number,
    formula_text,
    growth_of,
    sympy_formulas,
)
from .steps import as_equations, key_blocks, step_blocks

COLUMNS = ("equilibrium", "stable", "eigen_real", "eigen_imag", "name", "value", "formula")


def equilibria(study: Study, outputs: str | Sequence[str] | None) -> Equilibria | ByScenario[Equilibria]:
    """Lists the equilibria, and the `outputs` at each, under each scenario of the study."""
    return by_scenario(study, lambda case: Equilibria(study, case, outputs))


def resting_outputs(model: Model, outputs: str | Sequence[str] | None) -> list[str]:
    """Names the outputs to read at an equilibrium: those asked for, or else all that have a value there.

    It is an error to ask for one that keeps growing, such as a cost.
    """
    asked = list(find_outputs([model], outputs)[0])
    names = runtime.outputs_at_rest(model, asked)
    if outputs and (others := [name for name in asked if name not in names]):
        hint = "an accumulator or a cost keeps growing; ask for a flow, which is a rate"
        raise error(
            "E1155", f"`{others[0]}` has no value at rest", (model.declared(others[0]) or model.time).span, hint
        )
    return names


class Equilibrium(Result):
    """One state at rest: `values` and `formulas` by variable, and `outputs`. `eigenvalue` is the leading one.

    `steps` is the derivation as shown. `kind` is `formula`, `polynomial`, `equation` or `numbers`.
    With `free` variables it is one member of a family.
    """

    def __init__(
        self, model: Model, position: int, found: compiler.steady.SteadyState, outputs: Mapping[str, float]
    ) -> None:
        self._model, self._found, self.number = model, found, position
        self.values, self.outputs = dict(found.values), dict(outputs)
        self.formulas, self.kind = sympy_formulas(found.formulas), found.formulas.kind
        self.infected, self.free, self.breakpoint = found.infected, found.free, False
        self.stable = bool(found.stability and found.stability.stable)
        self.eigenvalue = found.stability.leading if found.stability else complex("nan")

    def __getitem__(self, name: str) -> float:
        return self.values[name] if name in self.values else self.outputs[name]

    @property
    def steps(self) -> list[sympy.Eq]:
        """Gives the derivation as equations, which read only parameters, sizes at the start and earlier steps."""
        return as_equations(self._found.formulas.derivation, self.values)

    def _blocks(self) -> Iterator[Block]:
        yield from self._values(set())
        yield from key_blocks([self._found.formulas.derivation], self._model.varying)

    def _values(self, shown: set[compiler.steady.Step]) -> Iterator[Block]:
        stability = self._found.stability
        words = [] if not self._model.infected else ["with infection" if self.infected else "without infection"]
        words.append("stable" if self.stable else "unstable" if stability and stability.unstable else "neutral")
        words += ["a breakpoint"] * self.breakpoint
        rate = f"{complex_number(self.eigenvalue)} per {self._model.time.unit}"
        yield f"Equilibrium {self.number}, {', '.join(words)} (leading eigenvalue {rate}):"
        derivation = self._found.formulas.derivation
        yield from step_blocks(derivation, self.values | self.outputs, {}, shown, starred=self.infected)
        if self.free:
            free = f"{', '.join(self.free)} {'is' if len(self.free) == 1 else 'are'} free"
            yield f"This is a family, in which {free}. The numbers and the stability are those of one member."

    def _rows(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        head = self.number, self.stable, self.eigenvalue.real, self.eigenvalue.imag
        return [(*head, name, self[name], formula_text(self._found.formulas.exact.get(name))) for name in names]

    @property
    def _table(self) -> Table:
        return Table.from_rows(COLUMNS, self._rows(list(self.values)))


class Equilibria(Result, list[Equilibrium]):
    """The list of a model's equilibria, from the least infected to the most.

    If it is `complete`, there is provably no other within the conserved `totals`.
    """

    def __init__(self, study: Study, case: runtime.Case, outputs: str | Sequence[str] | None) -> None:
        model = case.model
        names = [name for name in resting_outputs(model, outputs) if outputs or name not in model.variables]
        self._listing = listing = runtime.equilibria_of(case)
        read = runtime.read_outputs(case, names)
        self.extend(Equilibrium(model, n + 1, one, read[n]) for n, one in enumerate(listing.found))
        self.complete, self.totals = listing.complete, dict(listing.totals)
        self._model, self._provenance, self._chosen = model, study.provenance(), bool(outputs)
        for below, one, above in zip(self, self[1:], self[2:], strict=False):
            one.breakpoint = below.stable and above.stable and one.infected and not one.stable

    def _notes(self) -> Iterator[str]:
        listing, unit = self._listing, self._model.time.unit
        if listing.kind == "cycle":
            period, start = number_text(listing.period), number_text(listing.start)
            yield (
                f"Rest is a cycle of {period} {unit}{'s' * (listing.period != 1)}. Each state is "
                f"that at t = {start}, before any event there, and an eigenvalue is a Floquet exponent."
            )
        elif listing.period:
            yield "A step multiplies a disturbance by 1 + eigenvalue * dt."
        if any(listing.growth_rates):
            each = (f"at equilibrium {n} {growth_of(rates, unit)}" for n, rates in enumerate(listing.growth_rates, 1))
            yield f"These are proportions, scaled to the size at the start: {'; '.join(each)}."
        if endless := dict.fromkeys(c.partition("[")[0] for one in self for c, x in one.values.items() if isinf(x)):
            yield f"Nothing depends on {' or '.join(endless)}, so what only adds up there for ever is shown as inf."
        if listing.incidental:
            names = " and ".join(listing.incidental)
            yield f"The weights in {names} follow from the parameters, so formulas hold only while those stay the same."
        if any(one.kind == "numbers" and not one._found.formulas.derivation.steps for one in self):
            yield "Where no formula or equation is shown, the values were found by numbers."
        if any(isinstance(one.trigger, checked.When) and not one.trigger.once for one in self._model.events):
            yield "A `when` event fires only as its condition turns true, so it is left out; a run may never settle."
        if not self.complete:
            yield "The list may be incomplete: no proof was found that there is no other equilibrium."

    def _blocks(self) -> Iterator[Block]:
        count = {0: "No feasible equilibrium", 1: "One equilibrium"}.get(len(self), f"{len(self)} equilibria")
        totals = [f"{name} = {number_text(value)}" for name, value in self.totals.items()]
        totals[6:] = [f"and {len(totals) - 6} more"] * (len(totals) > 6)
        yield count + (f" within the conserved totals ({'; '.join(totals)})." if totals else ".")
        shown: set[compiler.steady.Step] = set()
        for one in self:
            yield from one._values(shown)
        yield from key_blocks((one.formulas.derivation for one in self._listing.found), self._model.varying)
        yield " ".join(self._notes())

    @property
    def _table(self) -> Table:
        rows = [row for one in self for row in one._rows(list(one.outputs if self._chosen else one.values))]
        families = [f"Equilibrium {one.number} is a family; free: {', '.join(one.free)}." for one in self if one.free]
        return Table.from_rows(COLUMNS, rows, [*families, *self._notes()], self._provenance)
