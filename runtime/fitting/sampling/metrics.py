"""The linear map under which a posterior is nearly a standard normal, estimated from positions and their gradients.

For a normal posterior the estimate is exact, wherever the positions lie, so a few of them do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats

_MOST_DENSE, _DIRECTIONS = 64, 16  # with more parameters than the first, only so many directions are corrected
_NOTABLE = np.log(2.0)  # of the variance in such a direction


class Metric(NamedTuple):
    """A scale for each coordinate, and a further stretch along some orthogonal directions."""

    scales: Array
    directions: Array  # as columns
    changes: Array  # as rows: each direction, times its stretch less 1

    @classmethod
    def identity(cls, size: int) -> Metric:
        """Makes the metric that changes nothing."""
        count = size if size <= _MOST_DENSE else _DIRECTIONS
        return cls(np.ones(size), np.zeros((size, count)), np.zeros((count, size)))

    def learnt(self, positions: Floats, gradients: Floats) -> Metric:
        """Estimates a new metric from arrays by chain, draw and coordinate, or keeps this one if they say nothing."""
        size, count = self.directions.shape
        x, g = ((each - each.mean(1, keepdims=True)).reshape(-1, size) for each in (positions, gradients))
        with np.errstate(all="ignore"):
            scales = np.sqrt(x.std(0) / g.std(0))
        if not np.all((scales > 0) & (scales < np.inf)):
            return self
        x, g = x / scales, g * scales
        spanning = np.vstack([x, g, np.eye(count, size)])  # the last rows make sure of enough directions
        basis = np.linalg.qr(spanning.T)[0] if len(spanning) < size else np.eye(size)
        # Too few draws would show correlations that are not there.
        ridge = np.eye(basis.shape[1]) * (1e-9 if len(x) >= 4 * size else size / len(x))
        spread, steepness = (each.T @ each / len(x) + ridge for each in (x @ basis, g @ basis))
        # The geometric mean of the positions' covariance and the inverse of the gradients'.
        root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
        variances, directions = np.linalg.eigh(inverse @ _power(root @ spread @ root, 0.5) @ inverse)
        logs = np.log(np.maximum(variances, 1e-12))
        kept = np.argsort(-np.abs(logs))[:count]
        logs = np.where((count == size) | (np.abs(logs) > _NOTABLE), logs, 0.0)
        directions = np.ascontiguousarray(basis @ directions[:, kept])
        return Metric(scales, directions, np.ascontiguousarray((directions * np.expm1(logs[kept] / 2)).T))

    def stretch(self, standard: Array) -> Array:
        """Converts a move in the standard coordinates to a move of the position."""
        return self.scales * self._turned(standard)

    def pull_back(self, gradient: Array) -> Array:
        """Converts a gradient with respect to the position to one in the standard coordinates."""
        return self._turned(self.scales * gradient)

    def _turned(self, vector: Array) -> Array:
        along = (self.directions * vector[:, None]).sum(0)  # sums along the first axis are vectorised
        return vector + (self.changes * along[:, None]).sum(0)


def _power(matrix: Floats, exponent: float) -> Floats:
    """Raises a symmetric matrix, which is positive but for rounding, to a power."""
    sizes, directions = np.linalg.eigh(matrix)
    return np.asarray((directions * np.maximum(sizes, 1e-16 * sizes[-1]) ** exponent) @ directions.T)
