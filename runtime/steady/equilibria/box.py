"""The inputs along which equilibria are followed, with a position from 0 to 1 in the range of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import Floats, Span, error

from ...case import Case
from ..numerical.linearisation import Linearisation
from ..steady_case import SteadyCase, timing_parameters


class ParameterRange(NamedTuple):
    """The range over which an input varies, in the model's unit."""

    cells: CellKey
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        """Says whether the range is so wide that positions go by ratios."""
        return self.low > 0 and self.high >= 100 * self.low

    def value(self, position: float) -> float:
        """Gives the input's value at a position."""
        if self.logarithmic:
            return float(self.low * (self.high / self.low) ** position)
        return float(self.low * (1 - position) + position * self.high)

    def speed(self, position: float) -> float:
        """Gives the derivative of the input's value with respect to the position."""
        return self.value(position) * float(np.log(self.high / self.low)) if self.logarithmic else self.high - self.low


@dataclass(frozen=True)
class ParameterBox:
    """A case and the `ranges` of the inputs that vary in it.

    A line across a plane keeps the plane's `perturbed` inputs, so that all share their compiled code.
    """

    case: Case
    ranges: tuple[ParameterRange, ...]
    perturbed: tuple[CellKey, ...]

    @classmethod
    def of(cls, case: Case, *ranges: ParameterRange) -> ParameterBox:
        """Makes a box in which the state has one shape, even if an input is a delay, or says why there is none."""
        model, box = case.model, cls(case, ranges, tuple(one.cells for one in ranges))
        for name, _ in box.perturbed:
            cycles = name in timing_parameters(model) and SteadyCase.of(case).residual().kind == "cycle"
            if cycles or name in compiler.shaping_parameters(model, "stages", "dwell"):
                what = "the cycle itself" if cycles else "a whole number of stages or steps"
                message = f"`{name}` sets {what}, so equilibria cannot be followed along it"
                raise error("E1154", message, Span(model.file), "run `schisto steady` with `--set` for each value")
        corners = [box.at(np.array(corner)).shapes for corner in product((0, 1), repeat=len(ranges))]
        return replace(box, case=replace(case, least_shapes=compiler.shared_histories(model, corners)[0]))

    def values(self, positions: Floats | float) -> list[float]:
        """Gives each input's value at its position."""
        return [one.value(at) for one, at in zip(self.ranges, np.atleast_1d(positions), strict=True)]

    def at(self, positions: Floats | float) -> Case:
        """Gives the case with each input set to its value at its position."""
        values = zip(self.ranges, self.values(positions), strict=True)
        return self.case.with_values({one.cells: np.array(value) for one, value in values})

    def settings(self, positions: Floats | float) -> Mapping[str, Floats]:
        """Gives the settings of the varied inputs at some positions."""
        settings = self.at(positions).settings
        return {name: settings[name] for name, _ in self.perturbed}

    def speeds(self, positions: Floats, linearisation: Linearisation) -> Floats:
        """Gives the derivatives of a linearisation's perturbed cells, as rows, with respect to the positions."""
        speeds = [(one.cells, one.speed(at)) for one, at in zip(self.ranges, positions, strict=True)]
        rows = [[speed * (cells == own) for cells, speed in speeds] for own in linearisation.perturbed]
        return np.repeat(rows, [prod(shape) for shape in linearisation.perturbed.values()], 0)

    def line(self, axis: int, position: float) -> ParameterBox:
        """Gives the line across a plane along one axis, at a position on the other."""
        other = self.ranges[1 - axis]
        case = self.case.with_values({other.cells: np.array(other.value(position))})
        return replace(self, case=case, ranges=(self.ranges[axis],))
