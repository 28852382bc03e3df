"""Solves for the unknowns at new values without sympy, wherever that is sure to give what the algebra would.

Both work to 60 digits and round once, so the bits are the same. Whatever is in doubt is left to the algebra.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schisto.dsl import Floats

from .algebra import AlgebraicSystem, Branch, Numbers, Premise, Real, fraction, intended, is_moderate, real, real_points
from .ranking import StartRank, preferred
from .stability import Motion, classify_stability

if TYPE_CHECKING:
    from ..symbols import Expr
    from .formulation import Settings

# The algebra leaves out the conserved totals, whose eigenvalues are 0 but for rounding. Its margin lies between these.
_MARGINS = 1e-13, 1e-5
_LARGEST = 1e300


class CellPosition(NamedTuple):
    """A cell of an array."""

    name: str
    at: tuple[int, ...]


class Start(NamedTuple):
    """The solved unknowns, and whether the start that they give is unstable."""

    arrays: Mapping[str, Floats]  # as in `Solved`
    unstable: bool | None  # None where it depends on histories


@dataclass(frozen=True)
class Recipe:
    """A saved elimination, in plain expressions. While its `premises` hold, every solution lies on its `branches`."""

    system: AlgebraicSystem
    branches: tuple[Branch, ...]
    premises: tuple[Premise, ...]
    inputs: Mapping[Expr, tuple[CellPosition, Expr | None]]  # for each symbol in turn: its setting, and any default
    followers: frozenset[CellPosition]  # which stand as their formulas, and so must not be set
    unknowns: Mapping[Expr, CellPosition]
    shapes: Mapping[str, tuple[int, ...]]
    initial: Mapping[Expr, Expr]
    infected: tuple[Expr, ...]
    motion: Motion | None  # None with histories

    def start(self, settings: Settings) -> Start | None:
        """Solves for the unknowns under these settings. It gives None if a premise fails, or the answer is in doubt."""
        given = self._given(settings)
        if given is None or not all(premise.holds(given) for premise in self.premises):
            return None
        system = replace(self.system, values=given.given)
        found = [Numbers(given.given | point) for branch in self.branches for point in real_points(system, branch, {})]
        found = preferred(found, lambda numbers: StartRank(any(map(numbers, self.infected))))
        if len(found) != 1 or not all(abs(found[0](symbol)) < _LARGEST for symbol in self.unknowns):
            return None
        (numbers,), arrays = found, {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for symbol, (name, at) in self.unknowns.items():
            arrays[name][at] = float(fraction(numbers(symbol)))
        if self.motion is None:
            return Start(arrays, None)
        state = {cell: numbers(size) for cell, size in self.initial.items()}
        matrix, step = self.motion.matrix(Numbers(numbers.given | state)), self.motion.step
        if not np.isfinite(matrix).all():
            return None
        eigenvalues = np.linalg.eigvals(matrix) / (step or 1)
        strict, lenient = (classify_stability(eigenvalues, step, margin=margin).unstable for margin in _MARGINS)
        return Start(arrays, strict) if strict == lenient else None

    def _given(self, settings: Settings) -> Numbers | None:
        def setting(place: CellPosition) -> float:
            return float(settings[place.name][place.at]) if place.name in settings else math.nan

        if any(math.isfinite(setting(place)) for place in self.followers):
            return None
        numbers = Numbers(self.system.values)
        for symbol, (place, default) in self.inputs.items():
            value: Real = real(intended(setting(place))) if math.isfinite(setting(place)) else None
            if value is None and (default is None or not is_moderate(value := numbers(default))):
                return None
            numbers.assign(symbol, value)
        return numbers
