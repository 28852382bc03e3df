"""The parameters of a fit, and the coordinates in which it moves them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array, CellKey, split
from schisto.dsl import Floats

_FARTHEST = 23.0  # stands for infinity: some 10^10 times the largest value that a parameter is known to take
_STRAIGHT = 100  # one that may change sign is moved linearly up to this many times its size, as suits a regression
_DEEPEST = 1e-15  # of its size: below this even a positive parameter is moved linearly
_OUT_OF_SCALE = 30
_OVERFLOW = 650.0  # `sinh` of much more than this does


@dataclass(frozen=True, eq=False)
class Estimated:
    """A parameter that a fit estimates, or some of its cells. Its arrays have its shape and are in its own unit."""

    cells: CellKey
    names: Sequence[str]  # of each cell
    scale: float  # to the model's unit
    value: Floats
    low: Floats  # infinite where nothing bounds it
    high: Floats
    likely: tuple[Floats, Floats]  # where to look first; NaN where nothing says


def joined(arrays: Sequence[Floats]) -> Floats:
    """Flattens arrays, and joins them end to end."""
    return np.concatenate([np.ravel(array) for array in arrays])


def as_varied(estimated: Sequence[Estimated], values: Floats) -> dict[CellKey, Floats]:
    """Cuts rows of values in their own units into an array for each parameter, in its shape and the model's unit."""
    pieces = split(values.T, {one.cells: one.value.shape for one in estimated})
    return {one.cells: np.moveaxis(pieces[one.cells], -1, 0) * one.scale for one in estimated}


def _stretched(values: Floats, knee: Floats) -> Floats:
    """Gives `arcsinh(values / knee)`, a scale that is linear within `knee` and logarithmic beyond, kept finite."""
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(np.arcsinh(values / knee), -_OVERFLOW, _OVERFLOW))


class Coordinates(NamedTuple):
    """The map between a fit's parameter values and the well-scaled coordinates `z` that it searches in.

    A value is `knee * sinh(unit * z)`: logarithmic far from 0 and linear near it, so a range may hold 0. A step of 1 in
    `z` is a large one for every parameter. Samplers use `u`, which the logistic function maps onto the range of `z`.
    The methods that take `xp` work in NumPy and in JAX.
    """

    knee: Array
    unit: Array
    least: Array  # as values
    most: Array
    low: Array  # as coordinates
    high: Array
    size: Array  # the scale of the values near 0
    usual: Array  # that which the file suggests, and the coarsest
    largest: Array

    @classmethod
    def of(cls, estimated: Sequence[Estimated]) -> Coordinates:
        """Chooses coordinates from each parameter's value, range and likely spread."""
        value, least, most = (joined([getattr(one, part) for one in estimated]) for part in ("value", "low", "high"))
        first, last = (joined([one.likely[end] for one in estimated]) for end in (0, 1))
        spread = np.nan_to_num(last - first, nan=0.0)
        size = np.where(value != 0, np.abs(value), np.where(spread > 0, spread / 10, 1.0))
        size = np.where((least < 0) & (most > 0), np.maximum(size, spread / 100), size)
        return cls._scaled(least, most, size, size, np.fmax(size, np.fmax(np.abs(first), np.abs(last))))

    @classmethod
    def _scaled(cls, least: Floats, most: Floats, size: Floats, usual: Floats, largest: Floats) -> Coordinates:
        """Makes coordinates for the ranges from `least` to `most` that resolve values of about this `size`."""
        nearest, signed = np.minimum(np.abs(least), np.abs(most)), (least < 0) & (most > 0)
        knee = np.where(nearest > 0, np.maximum(nearest, _DEEPEST * size), size / 10)
        knee = np.where(signed, _STRAIGHT * size, knee)
        far = _stretched(largest, knee) + _FARTHEST
        low, high = (np.where(np.isfinite(end), _stretched(end, knee), np.sign(end) * far) for end in (least, most))
        unit = np.minimum(high - low, np.where(signed, 1 / _STRAIGHT, 1.0))
        return cls(knee, unit, least, most, low / unit, high / unit, size, usual, largest)

    def rescaled_for(self, values: Floats, leeway: Floats) -> Coordinates:
        """Gives coordinates that resolve these values, each uncertain by its `leeway`.

        They are the present ones if those will do. A value far within the knee is lost in the differences that give
        curvature, and so is its standard error.
        """
        wanted = np.minimum(np.maximum(np.abs(values), leeway), self.usual)
        wrong = (wanted > 0) & ((wanted < self.size / _OUT_OF_SCALE) | (wanted > self.size * _OUT_OF_SCALE))
        size, largest = np.where(wrong, wanted, self.size), np.maximum(self.largest, np.abs(values))
        other = self._scaled(self.least, self.most, size, self.usual, largest)
        is_cramped = np.any(np.abs(values) > 1e6 * self.largest)
        return other if is_cramped or np.any(other.knee != self.knee) else self

    def values(self, z: Array, xp: Any = np) -> Array:
        """Converts search coordinates `z` to parameter values, in their own units."""
        return self.knee * xp.sinh(self.unit * z)

    def inside(self, z: Floats) -> Floats:
        """Converts search coordinates `z` to parameter values, clipped so that rounding keeps them in their ranges."""
        return np.asarray(np.clip(self.values(z), self.least, self.most))

    def shown(self, z: Floats) -> Floats:
        """Converts search coordinates `z` to parameter values to show, where a range's end is exactly that end."""
        return np.asarray(np.where(z <= self.low, self.least, np.where(z >= self.high, self.most, self.inside(z))))

    def jacobian(self, z: Floats) -> Floats:
        """Gives the derivative of each parameter's value with respect to its search coordinate, at `z`."""
        return np.asarray(self.knee * self.unit * np.cosh(self.unit * z))

    def at(self, values: Floats) -> Floats:
        """Converts parameter values to search coordinates `z`, clipped to their ranges."""
        return np.asarray(np.clip(_stretched(values, self.knee) / self.unit, self.low, self.high))

    def bounded(self, u: Array, xp: Any = np) -> Array:
        """Maps a sampler's unbounded `u` to search coordinates `z` from `low` to `high`, by the logistic function."""
        return self.low + (self.high - self.low) * xp.exp(-xp.logaddexp(0.0, -u))

    def unbounded(self, z: Floats) -> Floats:
        """Maps search coordinates `z` to a sampler's unbounded `u` by the logit, first moving them off their bounds."""
        margin = np.minimum(1e-3, (self.high - self.low) / 4)
        z = np.clip(z, self.low + margin, self.high - margin)
        return np.asarray(np.log(z - self.low) - np.log(self.high - z))

    def log_jacobian(self, u: Array, xp: Any = np) -> Array:
        """Gives the log Jacobian of the map from a sampler's unbounded `u` to parameter values, up to a constant."""
        stretched = self.unit * self.bounded(u, xp)
        return (xp.logaddexp(stretched, -stretched) - xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u)).sum()

    def scatter(self, estimated: Sequence[Estimated], count: int, random: np.random.Generator) -> Floats:
        """Gives starts as rows of search coordinates: the parameters' own values, then `count` spread-out others.

        Those are a Latin hypercube over each parameter's likely values.
        """
        own = self.at(joined([one.value for one in estimated]))
        first, last = (self.at(joined([one.likely[end] for one in estimated])) for end in (0, 1))
        first, last = np.where(np.isnan(first), own - 1.5, first), np.where(np.isnan(last), own + 1.5, last)
        strata = random.permuted(np.tile(np.arange(count)[:, None], len(own)), axis=0)
        shares = (strata + random.random(strata.shape)) / max(count, 1)
        return np.vstack([own, np.clip(first + shares * (last - first), self.low, self.high)])
