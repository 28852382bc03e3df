"""The parameters of a fit, and the coordinates in which it moves them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array, Cells
from schisto.dsl import Floats

_FARTHEST = 25.0  # stands for infinity: some 10^10 times a parameter's own size
_STRAIGHT = 100  # one that may change sign is moved linearly up to this many times its size, as suits a regression


@dataclass(frozen=True, eq=False)
class Estimated:
    """A parameter or some of its cells. Its arrays have its shape and are in its own unit."""

    cells: Cells
    names: Sequence[str]  # of each cell
    scale: float  # to the model's unit
    value: Floats
    low: Floats  # infinite where nothing bounds it
    high: Floats
    likely: tuple[Floats, Floats]  # where to look first; NaN where nothing says


def joined(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays])


class Coordinates(NamedTuple):
    """A value is `knee * sinh(unit * z)`: logarithmic far from 0 and linear near it, so a range may hold 0.

    A step of 1 in `z` is a large one for every parameter. Samplers use `u`, which the logistic function maps
    onto the range of `z`. The methods that take `xp` work in NumPy and in JAX.
    """

    knee: Array
    unit: Array
    least: Array  # as values
    most: Array
    low: Array  # as coordinates
    high: Array

    @classmethod
    def of(cls, estimated: Sequence[Estimated]) -> Coordinates:
        value, least, most = (joined([getattr(one, part) for one in estimated]) for part in ("value", "low", "high"))
        first, last = (joined([one.likely[end] for one in estimated]) for end in (0, 1))
        spread = np.nan_to_num(last - first, nan=0.0)
        size = np.where(value != 0, np.abs(value), np.where(spread > 0, spread / 10, 1.0))
        nearest, signed = np.minimum(np.abs(least), np.abs(most)), (least < 0) & (most > 0)
        knee = np.where(signed, _STRAIGHT * np.maximum(size, spread / 100), np.where(nearest > 0, nearest, size / 10))
        ends = (np.where(np.isfinite(end), np.arcsinh(end / knee), np.sign(end) * _FARTHEST) for end in (least, most))
        low, high = ends
        unit = np.minimum(high - low, np.where(signed, 1 / _STRAIGHT, 1.0))
        return cls(knee, unit, least, most, low / unit, high / unit)

    def values(self, z: Array, xp: Any = np) -> Array:
        return self.knee * xp.sinh(self.unit * z)

    def shown(self, z: Floats) -> Floats:
        """The values, and at an end of the range exactly that end."""
        inside = np.clip(self.values(z), self.least, self.most)
        return np.asarray(np.where(z <= self.low, self.least, np.where(z >= self.high, self.most, inside)))

    def slopes(self, z: Floats) -> Floats:
        return np.asarray(self.knee * self.unit * np.cosh(self.unit * z))

    def at(self, values: Floats) -> Floats:
        return np.asarray(np.clip(np.arcsinh(values / self.knee) / self.unit, self.low, self.high))

    def bounded(self, u: Array, xp: Any = np) -> Array:
        return self.low + (self.high - self.low) * xp.exp(-xp.logaddexp(0.0, -u))

    def unbounded(self, z: Floats) -> Floats:
        margin = np.minimum(1e-3, (self.high - self.low) / 4)
        z = np.clip(z, self.low + margin, self.high - margin)
        return np.asarray(np.log(z - self.low) - np.log(self.high - z))

    def log_volume(self, u: Array, xp: Any = np) -> Array:
        """The log Jacobian from `u` to values, but for a constant."""
        stretched = self.unit * self.bounded(u, xp)
        return (xp.logaddexp(stretched, -stretched) - xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u)).sum()

    def pulled_back(self, u: Floats, gradient: Floats) -> Floats:
        """From the gradient of a function in `z`, that of the function less `log_volume`, in `u`."""
        share = np.exp(-np.logaddexp(0.0, -u))
        in_z = gradient - self.unit * np.tanh(self.unit * self.bounded(u))
        return np.asarray(in_z * (self.high - self.low) * share * (1 - share) + 2 * share - 1)

    def scattered(self, estimated: Sequence[Estimated], count: int, random: np.random.Generator) -> Floats:
        """The parameters' own values, then a Latin hypercube over the likely ones."""
        own = self.at(joined([one.value for one in estimated]))
        first, last = (self.at(joined([one.likely[end] for one in estimated])) for end in (0, 1))
        first, last = np.where(np.isnan(first), own - 1.5, first), np.where(np.isnan(last), own + 1.5, last)
        strata = random.permuted(np.tile(np.arange(count)[:, None], len(own)), axis=0)
        shares = (strata + random.random(strata.shape)) / max(count, 1)
        return np.vstack([own, np.clip(first + shares * (last - first), self.low, self.high)])
