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
    """A model under one scenario, with the user's values and tolerances.

    `settings` are by public name, in the model's unit and the declared order of axes, with NaN where not set.
    """

    model: Model
    settings: Mapping[str, Floats] = field(default_factory=dict)
    hold: bool = False
    rtol: float | None = None
    atol: float | None = None
    least_shapes: compiler.Shapes | None = None  # in a batch, long enough histories for all of its samples
    origin: Model | None = None  # the model that `model` adds outputs to, which has the same unknowns

    @cached_property
    def shapes(self) -> compiler.Shapes:
        """The stages of each dwell time and the length of each history, under these settings."""
        return self.least_shapes or compiler.find_shapes(self.model, self.settings)

    def equations(self) -> compiler.Equations:
        """Builds the model's equations, or finds them in the cache."""
        return compiler.equations_for(self.model, self.shapes)

    def program(self, outputs: Iterable[str]) -> compiler.Program:
        """Lowers the equations to a program that reports these outputs, or finds it in the cache."""
        return compiler.program_for(self.model, self.shapes, outputs)

    def constants(self, program: compiler.Program) -> compiler.Constants:
        """Gathers the numbers that a program's stepper needs: its own, the settings and the tolerances."""
        rtol, atol = self.rtol or compiler.RTOL, self.atol or compiler.ATOL
        return compiler.constants_of(program, self.settings, rtol, atol)

    def with_values(self, values: Mapping[compiler.CellKey, Floats]) -> Case:
        """Copies the case, with these cells set too."""
        settings = dict(self.settings)
        for (name, index), value in values.items():
            cells = np.full(self.shape_of((name, (-1,) * len(index))), settings.get(name, np.nan), float)
            cells[tuple(slice(None) if at < 0 else at for at in index)] = value
            settings[name] = cells
        return replace(self, settings=settings)

    def has(self, cells: compiler.CellKey) -> bool:
        """Tells whether this scenario has these cells' parameter or variable. It may lack a control's argument."""
        return cells[0] in self.model.parameters or cells[0] in self.model.variables

    def shape_of(self, cells: compiler.CellKey) -> tuple[int, ...]:
        """Gives the shape of some cells of a parameter or variable: the sizes of the axes that are not indexed."""
        name, index = cells
        dims = (self.model.parameters.get(name) or self.model.variables[name]).dims
        return self.model.shape(tuple(dim for dim, at in zip(dims, index, strict=True) if at < 0))
