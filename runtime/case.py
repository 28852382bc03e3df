"""A model under one scenario, with the values that the user has set."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from schisto import compiler
from schisto.dsl import Floats, Model


@dataclass(frozen=True, eq=False)
class Case:
    """`settings` are by public name, in the model's unit and the declared order of axes, with NaN where not set."""

    model: Model
    settings: Mapping[str, Floats] = field(default_factory=dict)
    hold: bool = False
    rtol: float | None = None
    atol: float | None = None
    least_shapes: compiler.Shapes | None = None  # in a batch, long enough histories for all of its samples
    origin: Model | None = None  # the model that `model` adds outputs to, which has the same unknowns

    @cached_property
    def shapes(self) -> compiler.Shapes:
        return self.least_shapes or compiler.find_shapes(self.model, self.settings)

    def equations(self) -> compiler.Equations:
        return compiler.equations_for(self.model, self.shapes)

    def program(self, outputs: Iterable[str]) -> compiler.Program:
        return compiler.program_for(self.model, self.shapes, outputs)

    def constants(self, program: compiler.Program) -> compiler.Constants:
        rtol, atol = self.rtol or compiler.RTOL, self.atol or compiler.ATOL
        return compiler.constants_of(program, self.settings, rtol, atol)

    def with_values(self, values: Mapping[compiler.CellKey, Floats]) -> Case:
        """The case with these cells set too."""
        settings = dict(self.settings)
        for (name, index), value in values.items():
            cells = np.full(self.shape_of((name, (-1,) * len(index))), settings.get(name, np.nan), float)
            cells[tuple(slice(None) if at < 0 else at for at in index)] = value
            settings[name] = cells
        return replace(self, settings=settings)

    def has(self, cells: compiler.CellKey) -> bool:
        """Whether these are cells of this scenario: a control's argument is only where the control is."""
        return cells[0] in self.model.parameters or cells[0] in self.model.variables

    def shape_of(self, cells: compiler.CellKey) -> tuple[int, ...]:
        name, index = cells
        dims = (self.model.parameters.get(name) or self.model.variables[name]).dims
        return self.model.shape(tuple(dim for dim, at in zip(dims, index, strict=True) if at < 0))
