"""The equations of a branch of equilibria as one input varies, with the predictor and corrector that follow it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import Floats

from ...case import Case
from ..cells import typical_sizes
from ..numerical.newton import LinearSystem, Mask, ScaledMatrix, newton, sizes_at
from ..numerical.stability import spectrum, stability_from
from ..steady_case import SteadyCase
from ..unknowns.inverse import InverseProblem
from ..unknowns.solution import moving_cells
from .search import EquilibriumSearch


@dataclass(frozen=True)
class ParameterRange:
    """The range over which an input varies. A position in it runs from 0 to 1."""

    case: Case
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

    def at(self, position: float) -> Case:
        """Gives the case with the input set to its value at a position."""
        return self.case.with_values({self.cells: np.array(self.value(position))})

    def settings(self, position: float) -> Mapping[str, Floats]:
        """Gives the setting of the varied input at a position."""
        return {self.cells[0]: self.at(position).settings[self.cells[0]]}

    def sharing_histories(self) -> ParameterRange:
        """Lengthens the histories so that the state has one shape at every position, even if the input is a delay."""
        shapes = compiler.shared_histories(self.case.model, [self.at(0).shapes, self.at(1).shapes])[0]
        return replace(self, case=replace(self.case, least_shapes=shapes))


class Curve:
    """The equilibria along a range. A point holds the unknowns, the state, and last the position."""

    def __init__(
        self, span: ParameterRange, states: EquilibriumSearch, points: list[Floats], *, laws_move: bool
    ) -> None:
        """Takes the `states` of an ordinary position, and `points` that set the scales.

        Their totals hold throughout, but have other weights at each position if the `laws_move`.
        """
        self.span, self.states, self._laws_move = span, states, laws_move
        self._stabilities: dict[tuple[bytes, int], compiler.steady.Stability] = {}
        count, middle = len(states.unknowns), span.at(0.5)
        self.own, self.state = slice(0, count), slice(count, -1)
        self.inverse = (
            InverseProblem(SteadyCase.for_unknowns(middle), [span.cells])
            if moving_cells(middle, [span.cells])
            else None
        )
        largest = np.max(np.abs(points), 0)
        typical = typical_sizes(largest[self.state], states.shapes)
        self.typical = np.concatenate([typical_sizes(largest[self.own], states.residual.unknowns), typical, [1.0]])
        self.signed = np.concatenate(
            [self.inverse.signed if self.inverse else np.ones(count, bool), states.signed, [True]]
        )
        counted = ~states.is_history
        weights = counted / np.maximum(largest[self.state], 1e-2 * typical) / np.sqrt(counted.sum())
        self.weights = np.concatenate([np.zeros(count), weights, [1.0]])

    def _laws(self, z: Floats, shift: float = 0.0) -> Floats:
        states, laws = self.states, self.states.laws
        if not self._laws_move:
            return laws
        # At an end of the range a rate may be 0, and more may be conserved.
        position = float(np.clip(z[-1] + shift, 1e-9, 1 - 1e-9))
        moved = states.laws_at(z[self.own], self.span.settings(position)) * states.typical
        return np.asarray(laws * states.typical @ np.linalg.pinv(moved) @ moved / states.typical)

    def linear_system(self, z: Floats) -> LinearSystem:
        """Computes the conditions for an equilibrium at a point, and their Jacobian for all its cells."""
        states, linearisation, laws = self.states, self.states.linearisation, self._laws(z)
        unknowns, x, position = z[self.own], z[self.state], float(z[-1])
        settings, speed = self.span.settings(position), self.span.speed(position)
        directions = np.concatenate(
            [
                linearisation.unknowns if self.inverse else linearisation.unknowns[:0],
                linearisation.state,
                linearisation.perturbations,
            ]
        )
        values, derivatives = linearisation(unknowns, x, directions, settings)
        matrix = np.zeros((len(x) + len(laws), len(z) - 1 + len(linearisation.perturbations)))
        matrix[:, directions] = np.vstack([derivatives.change, -laws @ states.origin(derivatives.start)])
        matrix[len(x) :, linearisation.state] += laws
        matrix = np.column_stack([matrix[:, : len(z) - 1], speed * matrix[:, len(z) - 1 :].sum(1)])
        way = x - states.origin(values.start)
        if self._laws_move:
            shift = 1e-6 if position < 0.5 else -1e-6
            matrix[len(x) :, -1] += (self._laws(z, shift) - laws) @ way / shift
        # With these held at 0, a branch without infection is regular where another crosses it.
        absent = linearisation.state[states.absent]
        matrix[:, absent] = matrix[np.flatnonzero(states.absent)] = 0
        matrix[np.flatnonzero(states.absent), absent] = 1
        if self.inverse:
            own = self.inverse.linear_system(unknowns, settings, perturbations=True)
            left, right = np.split(own.matrix, [len(unknowns)], axis=1)
            own = own._replace(matrix=np.column_stack([left, np.zeros((len(left), len(x))), speed * right.sum(1)]))
        else:
            own = LinearSystem(np.zeros(len(unknowns)), np.eye(len(unknowns), len(z)), np.zeros(len(unknowns)))
        return LinearSystem(
            np.concatenate([values.change, laws @ way, own.residual]),
            np.vstack([matrix, own.matrix]),
            np.concatenate([values.floor, np.zeros(len(laws)), own.floor]),
        )

    def distance(self, a: Floats, b: Floats) -> float:
        """Measures how far apart two points are, in scaled states and positions. The unknowns do not count."""
        return float(np.linalg.norm(self.weights * (a - b)))

    def corrected(
        self, guess: Floats, across: Floats | None = None, most: int = 8, empty: Mask | None = None
    ) -> Floats | None:
        """Moves a guess onto the curve, within the plane that is square to `across`; by default at the same position.

        The `empty` cells stay so, lest the point slip onto a branch that crosses this one. It gives None if it fails.
        """
        normal = np.eye(len(guess))[-1] if across is None else across * self.weights**2

        def system(z: Floats) -> LinearSystem:
            here = self.linear_system(z)
            residual, matrix = np.append(here.residual, normal @ (z - guess)), np.vstack([here.matrix, normal])
            matrix = matrix if empty is None else matrix * ~empty
            return LinearSystem(residual, matrix, np.append(here.floor, 1e-3 * np.abs(normal[-1])))

        z, solved = newton(system, np.where(self.signed, guess, np.maximum(guess, 0)), self.signed, self.typical, most)
        if across is None:
            z[-1] = guess[-1]
        return z if solved else None

    def tangent(self, z: Floats, like: Floats) -> Floats:
        """Computes the curve's tangent at a point, of length 1 and pointing the way of `like`."""
        here, sizes = self.linear_system(z), np.maximum(sizes_at(z, self.typical), 1e-6 * self.typical)
        sizes[-1] = 1
        matrix = np.vstack([np.nan_to_num(here.matrix), like * self.weights**2])
        tangent = ScaledMatrix(matrix, sizes, np.append(here.floor, 0)).solve(np.eye(len(matrix))[-1])
        tangent /= np.linalg.norm(self.weights * tangent) or 1
        return np.where((z == 0) & (np.abs(tangent) < 1e-8 * self.typical) & ~self.signed, 0.0, tangent)

    def eigenvalues(self, z: Floats) -> Floats:
        """Computes the eigenvalues at a point, within the conserved totals."""
        states, settings = self.states, self.span.settings(float(z[-1]))
        return spectrum(
            states.linearisation, z[self.own], z[self.state], self._laws(z), self.typical[self.state], settings
        )

    def stability(self, z: Floats, free: int) -> compiler.steady.Stability:
        """Classifies the equilibrium at a point, leaving out the `free` directions along its family."""
        if (key := (z.tobytes(), free)) not in self._stabilities:
            self._stabilities[key] = stability_from(self.states.residual, self.eigenvalues(z), free)
        return self._stabilities[key]
