"""What can be asked for as an output, and how it is shown."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from schisto.dsl import COSTS, Dims, Model, error, suggest
from schisto.dsl import model as checked

from .keywords import listed
from .targets import labels_of


@dataclass(frozen=True, eq=False)
class Output:
    """Something that a model can report: a variable, group, let, flow, parameter, cost or reproduction number."""

    model: Model
    name: str
    dims: Dims = ()  # in the declared order
    unit: checked.Unit = checked.Unit()  # noqa: RUF009
    description: str = ""
    is_label: bool = False

    @property
    def is_r0(self) -> bool:
        """Whether it is the built-in R0, which is found apart from any run."""
        return self.name == "r0" and self.model.is_built_in(self.name)

    def arranged(self, values: Any, leading: int, trailing: int = 0) -> Any:
        """Convert compiled values to the declared order of axes and the output's own unit.

        `leading` and `trailing` count the axes before and after the output's own, which stay in place.
        """
        compiled = [dim for dim in self.model.dims if dim in self.dims]
        axes = [leading + compiled.index(dim) for dim in self.dims]
        values = values.transpose([*range(leading), *axes, *range(values.ndim - trailing, values.ndim)])
        return values if self.unit.scale == 1 else values / float(self.unit.scale)

    def shown(self, values: Any, leading: int) -> Any:
        """Convert compiled values as `arranged` does, and the codes of labels to their text."""
        values = self.arranged(values, leading)
        return labels_of(self.model, values) if self.is_label else values


def find_outputs(models: Sequence[Model], names: str | Sequence[str] | None) -> list[dict[str, Output]]:
    """Look up outputs by name in each model, by default its declared ones. A name that no model has is an error."""
    asked = [unicodedata.normalize("NFC", str(name)).strip() for name in listed(names)]
    found = [{name: output for name in asked or model.outputs if (output := _output(model, name))} for model in models]
    for name in asked:
        if not any(name in outputs for outputs in found):
            model = models[0]
            known = [*model.outputs, *model.variables, *model.groups, *model.lets, *model.flows, *model.parameters]
            known += checked.REPRODUCTION_NUMBERS if model.infected else ()
            hint = suggest(name, known, f"the outputs are {', '.join(model.outputs[:12])}")
            raise error("E0929", f"there is nothing called `{name}` to report", hint=hint)
    return found


def _output(model: Model, name: str) -> Output | None:
    declared = model.declared(name)
    if model.is_built_in(name):
        return Output(model, name, description=checked.REPRODUCTION_NUMBERS[name])
    if declared is None:
        return Output(model, name, description=COSTS[name]) if model.has_costs and name in COSTS else None
    unit = declared.unit if isinstance(declared, checked.Parameter) else checked.Unit()
    return Output(model, name, declared.dims, unit, declared.description, declared.is_label)
