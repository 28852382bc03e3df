"""The linear map under which a posterior is nearly a standard normal, estimated from positions and their gradients.

For a normal posterior the estimate is exact, wherever the positions lie, so a few of them do.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats

_MOST_DENSE, _DIRECTIONS = 64, 16  # with more parameters than the first, only so many directions are corrected
_NOTABLE = np.log(2.0)  # of the variance in such a direction


class Metric(NamedTuple):
    """A scale for each coordinate, a small matrix for each block of them, and a stretch along some further directions.

    A block holds the parameters of one stratum, which the same data inform.
    """

    scales: Array
    partners: Array  # a column for each coordinate: the members of its block, and then -1
    weights: Array  # likewise: its row of that block's symmetric matrix
    directions: Array  # as orthogonal columns
    changes: Array  # as rows: each direction, times its stretch less 1

    @classmethod
    def identity(cls, strata: Sequence[Hashable]) -> Metric:
        """Makes the metric that changes nothing, given the stratum of each coordinate."""
        size, blocks = len(strata), dict[Hashable, list[int]]()
        for axis, stratum in enumerate(strata):
            blocks.setdefault(stratum if size > _MOST_DENSE else axis, []).append(axis)
        partners = np.full((max(map(len, blocks.values())), size), -1)
        for members in blocks.values():
            partners[: len(members), members] = np.array(members)[:, None]
        count, weights = size if size <= _MOST_DENSE else _DIRECTIONS, 1.0 * (partners == np.arange(size))
        return cls(np.ones(size), partners, weights, np.zeros((size, count)), np.zeros((count, size)))

    def learnt(self, positions: Floats, gradients: Floats) -> Metric:
        """Estimates a new metric from arrays by chain, draw and coordinate, or keeps this one if they say nothing."""
        size, count = self.directions.shape
        x, g = ((each - each.mean(1, keepdims=True)).reshape(-1, size) for each in (positions, gradients))
        with np.errstate(all="ignore"):
            scales = np.sqrt(x.std(0) / g.std(0))
        if not np.all((scales > 0) & (scales < np.inf)):
            return self
        x, g, weights, lengths = x / scales, g * scales, 0 * self.weights, (self.partners >= 0).sum(0)
        for length in np.unique(lengths):
            members = self.partners[:length, (lengths == length) & (self.partners[0] == np.arange(size))].T
            own_x, own_g = (each[:, members].swapaxes(0, 1) for each in (x, g))
            covariances = _covariance(own_x, own_g)
            weights[:length, members] = (roots := _power(covariances, 0.5)).transpose(2, 0, 1)
            x[:, members] = (own_x @ _power(covariances, -0.5)).swapaxes(0, 1)
            g[:, members] = (own_g @ roots).swapaxes(0, 1)
        spanning = np.vstack([x, g, np.eye(count, size)])  # the last rows make sure of enough directions
        basis = np.linalg.qr(spanning.T)[0] if len(spanning) < size else np.eye(size)
        variances, directions = np.linalg.eigh(_covariance(x @ basis, g @ basis))
        logs = np.log(np.maximum(variances, 1e-12))
        kept = np.argsort(-np.abs(logs))[:count]
        logs = np.where((count == size) | (np.abs(logs) > _NOTABLE), logs, 0.0)
        directions = np.ascontiguousarray(basis @ directions[:, kept])
        changes = np.ascontiguousarray((directions * np.expm1(logs[kept] / 2)).T)
        return Metric(scales, self.partners, weights, directions, changes)

    def stretch(self, standard: Array) -> Array:
        """Converts a move in the standard coordinates to a move of the position."""
        return self.scales * self._by_blocks(self._by_directions(standard))

    def pull_back(self, gradient: Array) -> Array:
        """Converts a gradient with respect to the position to one in the standard coordinates."""
        return self._by_directions(self._by_blocks(self.scales * gradient))

    def _by_blocks(self, vector: Array) -> Array:
        return (self.weights * vector[self.partners]).sum(0)

    def _by_directions(self, vector: Array) -> Array:
        along = (self.directions * vector[:, None]).sum(0)  # sums along the first axis are vectorised
        return vector + (self.changes * along[:, None]).sum(0)


def _covariance(x: Floats, g: Floats) -> Floats:
    """Gives the geometric mean of the covariance of rows of positions, and the inverse of that of their gradients."""
    draws, size = x.shape[-2:]
    # Too few draws would show correlations that are not there.
    ridge = np.eye(size) * (1e-9 if draws >= 4 * size else size / draws)
    spread, steepness = (each.mT @ each / draws + ridge for each in (x, g))
    root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    return inverse @ _power(root @ spread @ root, 0.5) @ inverse


def _power(matrices: Floats, exponent: float) -> Floats:
    """Raises symmetric matrices, which are positive but for rounding, to a power."""
    sizes, directions = np.linalg.eigh(matrices)
    powers = np.maximum(sizes, 1e-16 * sizes[..., -1:]) ** exponent
    return np.asarray((directions * powers[..., None, :]) @ directions.mT)
