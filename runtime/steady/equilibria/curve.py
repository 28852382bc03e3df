"""The equations of a branch of equilibria as one input varies, with the predictor and corrector that follow it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy  # which loads `optimize` when it is first used

from schisto import compiler
from schisto.dsl import Floats

from ..cells import typical_sizes
from ..numerical.linearisation import ResidualValues
from ..numerical.newton import LinearSystem, Mask, ScaledMatrix, newton, sizes_at
from ..numerical.stability import spectrum, stability_from
from ..steady_case import SteadyCase
from ..unknowns.inverse import InverseProblem
from ..unknowns.solution import moving_cells
from .box import ParameterBox
from .search import EquilibriumSearch


class Curve:
    """The equilibria along a range. A point holds the unknowns, the state, and last the position of each input."""

    near_zero = 1e-5  # the distance from which a size is taken straight to 0

    def __init__(self, span: ParameterBox, states: EquilibriumSearch, points: list[Floats], *, laws_move: bool) -> None:
        """Takes the `states` of an ordinary position, and `points` that set the scales.

        Their totals hold throughout, but have other weights at each position if the `laws_move`.
        """
        self.span, self.states, self.laws_move, self.absent = span, states, laws_move, states.absent
        self._stabilities: dict[tuple[bytes, int], compiler.steady.Stability] = {}
        count, ones = len(states.unknowns), np.ones(len(span.ranges))
        self.own, self.state, self.positions = slice(0, count), slice(count, -len(ones)), slice(-len(ones), None)
        moving = moving_cells(middle := span.at(ones / 2), [one.cells for one in span.ranges])
        self.inverse = InverseProblem(SteadyCase.for_unknowns(middle), moving) if moving else None
        largest = np.max(np.abs(points), 0)
        typical = typical_sizes(largest[self.state], states.shapes)
        self.typical = np.concatenate([typical_sizes(largest[self.own], states.residual.unknowns), typical, ones])
        self.signed = np.concatenate(
            [self.inverse.signed if self.inverse else np.ones(count, bool), states.signed, ones > 0]
        )
        counted = ~states.is_history
        weights = counted / np.maximum(largest[self.state], 1e-2 * typical) / np.sqrt(counted.sum())
        self.weights = np.concatenate([np.zeros(count), weights, ones])

    def arrive(self, z: Floats) -> None:
        """Notes that a walk has reached a point. A plain branch needs to remember nothing."""

    def laws(self, z: Floats) -> Floats:
        """Gives the weights of the conserved totals at a point."""
        states, laws = self.states, self.states.laws
        if not self.laws_move:
            return laws
        # At an end of the range a rate may be 0, and more may be conserved.
        positions = np.clip(z[self.positions], 1e-9, 1 - 1e-9)
        moved = states.laws_at(z[self.own], self.span.settings(positions)) * states.typical
        return np.asarray(laws * states.typical @ np.linalg.pinv(moved) @ moved / states.typical)

    def linearised(self, z: Floats, shift: Floats | float = 0.0) -> tuple[ResidualValues, ResidualValues]:
        """Evaluates the model at a point, with its state shifted, and its derivatives as `by_point` takes them."""
        linearisation = self.states.linearisation
        unknowns = linearisation.unknowns if self.inverse else linearisation.unknowns[:0]
        directions = np.concatenate([unknowns, linearisation.state, linearisation.perturbations])
        return linearisation(z[self.own], z[self.state] + shift, directions, self.span.settings(z[self.positions]))

    def by_point(self, z: Floats, derivatives: Floats) -> Floats:
        """Turns derivatives from `linearised` into those for each cell of a point."""
        speeds = self.span.speeds(z[self.positions], self.states.linearisation)
        held = np.zeros((len(derivatives), 0 if self.inverse else self.own.stop))
        return np.hstack([held, derivatives[:, : -len(speeds)], derivatives[:, -len(speeds) :] @ speeds])

    def linear_system(self, z: Floats) -> LinearSystem:
        """Computes the conditions for an equilibrium at a point, and their Jacobian for all its cells."""
        states, laws, (values, derivatives) = self.states, self.laws(z), self.linearised(z)
        unknowns, x, positions = z[self.own], z[self.state], z[self.positions]
        matrix = self.by_point(z, np.vstack([derivatives.change, -laws @ states.origin(derivatives.start)]))
        matrix[len(x) :, self.state] += laws
        way = x - states.origin(values.start)
        for axis in range(-len(positions), 0) if self.laws_move else ():
            shift = 1e-6 if z[axis] < 0.5 else -1e-6
            matrix[len(x) :, axis] += (self.laws(z + shift * np.eye(len(z))[axis]) - laws) @ way / shift
        # With these held at 0, a branch without infection is regular where another crosses it.
        absent = states.linearisation.state[self.absent]
        matrix[:, absent] = matrix[np.flatnonzero(self.absent)] = 0
        matrix[np.flatnonzero(self.absent), absent] = 1
        if self.inverse:
            own = self.inverse.linear_system(unknowns, self.span.settings(positions), perturbations=True)
            left, right = np.split(own.matrix, [len(unknowns)], axis=1)
            right = right @ self.span.speeds(positions, self.inverse.linearisation)
            own = own._replace(matrix=np.hstack([left, np.zeros((len(left), len(x))), right]))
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
        self, guess: Floats, across: Floats | int = -1, most: int = 8, empty: Mask | None = None
    ) -> Floats | None:
        """Moves a guess onto the curve, within the plane that is square to `across`, or keeping that one cell.

        The `empty` cells stay so, lest the point slip onto a branch that crosses this one. It gives None if it fails.
        """
        normal = np.eye(len(guess))[across] if isinstance(across, int) else across * self.weights**2

        def system(z: Floats) -> LinearSystem:
            here = self.linear_system(z)
            residual, matrix = np.append(here.residual, normal @ (z - guess)), np.vstack([here.matrix, normal])
            matrix = matrix if empty is None else matrix * ~empty
            return LinearSystem(residual, matrix, np.append(here.floor, 1e-3 * np.abs(normal[self.positions]).sum()))

        z, solved = newton(system, np.where(self.signed, guess, np.maximum(guess, 0)), self.signed, self.typical, most)
        if isinstance(across, int):
            z[across] = guess[across]
        return z if solved else None

    def located(self, a: Floats, b: Floats, level: Callable[[Floats], float]) -> Floats:
        """Finds where a level is 0, between two neighbouring points at which it has opposite signs."""

        def point(share: float) -> Floats:
            found = self.corrected(guess := a + share * (b - a), b - a, 20, empty=(a == 0) & (b == 0))
            return guess if found is None else found

        share = 0.5
        with suppress(ValueError):  # the level is so near 0 at one end that rounding decides its sign
            share = float(abs(level(b)) < abs(level(a)))
            share = scipy.optimize.brentq(lambda share: level(point(share)), 0, 1, xtol=1e-11)
        return point(share)

    def tangent(self, z: Floats, like: Floats) -> Floats:
        """Computes the curve's tangent at a point, of length 1 and pointing the way of `like`."""
        here, sizes = self.linear_system(z), np.maximum(sizes_at(z, self.typical), 1e-6 * self.typical)
        sizes[self.positions] = 1
        matrix = np.vstack([np.nan_to_num(here.matrix), like * self.weights**2])
        tangent = ScaledMatrix(matrix, sizes, np.append(here.floor, 0)).solve(np.eye(len(matrix))[-1])
        tangent /= np.linalg.norm(self.weights * tangent) or 1
        return np.where((z == 0) & (np.abs(tangent) < 1e-8 * self.typical) & ~self.signed, 0.0, tangent)

    def eigenvalues(self, z: Floats) -> Floats:
        """Computes the eigenvalues at a point, within the conserved totals."""
        states, settings = self.states, self.span.settings(z[self.positions])
        return spectrum(
            states.linearisation, z[self.own], z[self.state], self.laws(z), self.typical[self.state], settings
        )

    def stability(self, z: Floats, free: int) -> compiler.steady.Stability:
        """Classifies the equilibrium at a point, leaving out the `free` directions along its family."""
        if (key := (z.tobytes(), free)) not in self._stabilities:
            self._stabilities[key] = stability_from(self.states.residual, self.eigenvalues(z), free)
        return self._stabilities[key]
