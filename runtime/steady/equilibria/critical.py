"""The equations of a curve of thresholds, folds, Hopf points or flips in the plane of two inputs."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from schisto.dsl import Floats

from ..numerical.newton import LinearSystem, sizes_at
from ..numerical.stability import jacobian_beside, without_totals
from .box import ParameterBox
from .curve import Curve
from .direction import difference_step
from .search import EquilibriumSearch


class CriticalCurve(Curve):
    """The equilibria that also have a critical eigenvalue, of the same `kind` as at the point `seed`.

    The further condition is a number `left J right`. Second derivatives commute, so its whole gradient is one
    difference of Jacobians along `right`.
    """

    near_zero = 3e-4  # a fold touches the threshold at which it ends, so the two are hard to tell apart there

    def __init__(
        self,
        span: ParameterBox,
        states: EquilibriumSearch,
        points: list[Floats],
        kind: str,
        seed: Floats,
        *,
        laws_move: bool,
    ) -> None:
        super().__init__(span, states, points, laws_move=laws_move)
        self.kind, x = kind, seed[self.state]
        if kind == "threshold":
            self.absent = self.absent | (x == 0)
        settings = span.settings(seed[self.positions])
        self._trace = jacobian_beside(states.linearisation, seed[self.own], x, states.typical, settings).at - x
        self._value: complex | None = None
        left, _, right = np.linalg.svd(np.nan_to_num(self._jacobians(seed)[1]))
        self._borders = left[:, -1], right[-1]
        self.arrive(seed)

    def _jacobians(self, z: Floats, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Gives the change's derivatives for all of a point's cells, and the scaled matrix that has to be critical."""
        whole = self.by_point(z, self.linearised(z, self._trace + shift)[1].change)
        sizes = self.typical[self.state]
        matrix = without_totals(whole[:, self.state] * sizes / sizes[:, None], self.laws(z) * sizes)
        return whole, matrix + 2 * np.eye(len(sizes)) * (self.kind == "flip")

    def arrive(self, z: Floats) -> None:
        """Notes the critical eigenvalue or null vectors at a point, so that no other is taken for them nearby."""
        matrix = np.nan_to_num(self._jacobians(z)[1])
        if self.kind == "hopf":
            self._value = None
            self._value = self._pair(matrix)[0]
        else:
            _, left, right = self._singularity(matrix)
            self._borders = left / (np.linalg.norm(left) or 1), right / (np.linalg.norm(right) or 1)

    def _singularity(self, matrix: Floats) -> tuple[float, Floats, Floats]:
        """Measures how far a matrix is from singular, by bordering it: unlike an eigenvalue, that is always smooth."""
        bordered = np.block([[matrix, self._borders[0][:, None]], [self._borders[1], np.zeros(1)]])
        last = np.eye(len(bordered))[-1]
        left, right = (scipy.linalg.lstsq(one, last, lapack_driver="gelsy")[0] for one in (bordered.T, bordered))
        return -right[-1], left[:-1], right[:-1]

    def _growth(self, values: Floats) -> Floats:
        return np.asarray(values.real + np.abs(values) ** 2 / 2 * bool(self.states.residual.period))

    def _pair(self, matrix: Floats) -> tuple[complex, Floats, Floats]:
        """Finds the oscillating eigenvalue that is followed, or at first the most neutral one, with its vectors."""
        values, left, right = scipy.linalg.eig(matrix, left=True)
        if self._value is None:
            far = np.where(values.imag > 0, np.abs(self._growth(values)), np.inf)
        else:
            far = np.abs(values - self._value)
        own = np.argmin(far)
        w, v = left[:, own].conj(), right[:, own]
        return values[own], w * (np.conj(1 + values[own]) if self.states.residual.period else 1) / (w @ v), v

    @np.errstate(all="ignore")
    def linear_system(self, z: Floats) -> LinearSystem:
        """Computes the conditions for an equilibrium that is critical, and their Jacobian."""
        here, (whole, matrix), sizes = super().linear_system(z), self._jacobians(z), self.typical[self.state]
        level, gradient, floor = np.nan, np.zeros(len(z)), 0.0
        if np.isfinite(matrix).all():
            if self.kind == "hopf":
                value, left, right = self._pair(matrix)
                level = float(self._growth(np.array(value))) if value.imag > 0 else np.nan
            else:
                level, left, right = self._singularity(matrix)
            floor = float(1e-4 * np.abs(left) @ np.abs(matrix) @ np.abs(right))
            for unit, part in (1, right.real * sizes), (1j, right.imag * sizes):
                if part.any():
                    step = self._step(z[self.state], part)
                    gradient += (unit * left / sizes @ (self._jacobians(z, step * part)[0] - whole)).real / step
        gradient[self.state][self.absent] = 0
        return LinearSystem(
            np.append(here.residual, level), np.vstack([here.matrix, gradient]), np.append(here.floor, floor)
        )

    def _step(self, x: Floats, vector: Floats) -> float:
        """Chooses how far to go along a vector for a difference, in the direction that fills any empty cells."""
        sizes = self.typical[self.state]
        reach = np.abs(vector / np.maximum(sizes_at(x, sizes), 1e-2 * sizes)).max()
        return float(np.copysign(difference_step(self.states.linearisation) / reach, (vector / sizes)[x == 0].sum()))
