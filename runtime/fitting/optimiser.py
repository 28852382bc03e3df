"""Minimising within a box, by trust regions on a BFGS model that differences of exact gradients renew.

SciPy's methods with bounds stop where the function is infinite, as a likelihood often is, and cannot be handed the
curvature of a nearby solution, which is what makes a profile cheap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from schisto.dsl import Floats

ValueAndGradient: TypeAlias = Callable[[Floats], tuple[float, Floats]]

_DIFFERENCE = 1e-5
_FLATTEST = 1e-10  # the least eigenvalue of a model, once its diagonal is 1


class Iterate(NamedTuple):
    """A point of a minimisation, with the function's value, gradient and estimated curvature there."""

    z: Floats
    value: float
    gradient: Floats
    curvature: Floats | None = None  # positive definite, along the coordinates that were free


def minimise(
    function: ValueAndGradient,
    z: Floats,
    low: Floats,
    high: Floats,
    curvature: Floats | None = None,
    tolerance: float = 1e-9,
) -> Iterate:
    """Finds a local minimum within the box from `low` to `high`, starting at `z`.

    A coordinate whose ends are equal stays fixed. It stops when less than `tolerance` is left to gain.
    """
    z = np.clip(z, low, high)
    value, gradient = function(z)
    if not np.isfinite(value) or not len(free := np.flatnonzero(low < high)):
        return Iterate(z, value, gradient)
    radius, age, renewed_at = 1.0, 0, np.inf
    for _ in range(500 + 50 * len(free)):
        if curvature is None:
            curvature = positive_definite(hessian(function, Iterate(z, value, gradient), low, high))
            radius, age, renewed_at = max(radius, 0.01), 0, value
        free_gradient = gradient[free]
        step = _step(curvature, free_gradient, (low - z)[free].clip(min=-radius), (high - z)[free].clip(max=radius))
        expected = -(free_gradient @ step + step @ curvature @ step / 2)
        if not expected >= tolerance or age > 3 * len(free) + 10:
            # A model that has learnt from many steps may overstate the curvature, and so stop early.
            borrowed = renewed_at == np.inf and age <= len(free) + 2
            if renewed_at - value < 1000 * tolerance or borrowed:
                return Iterate(z, value, gradient, curvature)
            curvature = None
            continue
        trial = z.copy()
        trial[free] += step
        trial = np.where(trial <= low + 1e-12, low, np.where(trial >= high - 1e-12, high, trial))
        new_value, new_gradient = function(trial)
        quality, length, age = (value - new_value) / expected, np.abs(step).max(), age + 1
        if quality > -3:
            curvature = _bfgs_update(curvature, step, new_gradient[free] - free_gradient)
        if quality > 0:
            z, value, gradient = trial, new_value, new_gradient
        radius = length / 3 if quality < 0.1 else max(radius, 2 * length) if quality > 0.6 else radius
    return Iterate(z, value, gradient, curvature)


def approach(function: ValueAndGradient, z: Floats, low: Floats, high: Floats) -> Floats:
    """Gets near a minimum by L-BFGS-B, whose steps stay cheap with hundreds of coordinates. `minimise` finishes."""
    from scipy import optimize

    ceiling = function(z)[0]
    if not np.isfinite(ceiling):
        return z

    def finite(z: Floats) -> tuple[float, Floats]:
        value, gradient = function(z)
        return (value if value < np.inf else ceiling + abs(ceiling) + 1), gradient

    options = {"maxiter": 5000, "ftol": 1e-13, "gtol": 1e-7}
    return np.asarray(optimize.minimize(finite, z, jac=True, bounds=np.c_[low, high], options=options).x)


def polish(function: ValueAndGradient, at: Iterate, low: Floats, high: Floats) -> Iterate:
    """Gives the minimum `at` refined by one more Newton step, or unchanged if that does not shrink the gradient.

    The gradient is the judge, since what is left to gain is lost in the value's rounding.
    """
    if at.curvature is None:
        return at
    z = np.clip(at.z + _step(at.curvature, at.gradient, low - at.z, high - at.z), low, high)
    z = np.where((at.z <= low) | (at.z >= high), at.z, z)
    value, gradient = function(z)
    before, after = (np.abs(each / standardised(at.curvature)[1])[z != at.z].sum() for each in (at.gradient, gradient))
    return at._replace(z=z, value=value, gradient=gradient) if value < at.value + 1e-7 and after < before else at


def hessian(function: ValueAndGradient, at: Iterate, low: Floats, high: Floats, *, precise: bool = False) -> Floats:
    """Estimates the Hessian along the free coordinates, by differences of gradients.

    Every difference stays in the box, and on the side where there is a value.
    """
    free, columns = np.flatnonzero(low < high), []
    for axis in free:
        column, size = np.zeros(len(at.z)), np.where(np.arange(len(at.z)) == axis, _DIFFERENCE, 0.0)
        for way in (1, -1):
            if low[axis] <= at.z[axis] + 2 * way * _DIFFERENCE <= high[axis]:
                near = [function(at.z + count * way * size) for count in range(1, 2 + precise)]
                if all(np.isfinite(value) for value, _ in near):
                    first, last = near[0][1] - at.gradient, near[-1][1] - at.gradient
                    column = way * (2 * first - last / 2 if precise else first) / _DIFFERENCE
                    break
        columns.append(column[free])
    matrix = np.array(columns)
    return np.asarray(matrix + matrix.T) / 2


def standardised(matrix: Floats) -> tuple[Floats, Floats]:
    """Gives a matrix scaled to a diagonal of size 1, and the square roots that divided its rows and columns.

    A diagonal entry near 0 stays small.
    """
    roots = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-10 + 1e-16 * np.abs(matrix).max(initial=0)))
    return matrix / np.outer(roots, roots), roots


def positive_definite(matrix: Floats) -> Floats:
    """Makes a symmetric matrix positive definite, by flipping negative eigenvalues and raising tiny ones."""
    scaled, roots = standardised(matrix)
    sizes, directions = np.linalg.eigh(scaled)
    sizes = np.maximum(np.abs(sizes), _FLATTEST * max(1.0, np.abs(sizes).max(initial=0)))
    return np.asarray((directions * sizes) @ directions.T * np.outer(roots, roots))


def _step(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Finds the step to the minimum of the quadratic model within the box."""
    scaled, roots = standardised(curvature)
    sizes, directions = np.linalg.eigh(scaled)
    sizes = np.sqrt(np.maximum(sizes, _FLATTEST))
    aim = -(directions.T @ (gradient / roots)) / sizes
    step = directions @ (aim / sizes) / roots
    if np.any(step < low) or np.any(step > high):
        from scipy.optimize import lsq_linear

        ends = low * roots, np.maximum(high * roots, np.nextafter(low * roots, np.inf))
        with np.errstate(all="ignore"):
            step = lsq_linear((directions * sizes).T, aim, ends, method="bvls", tol=1e-15).x / roots
    return np.asarray(np.clip(step, low, high))


def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Updates the curvature by BFGS, with Powell's damping to keep it positive."""
    foreseen = curvature @ step
    modelled, actual = step @ foreseen, step @ change
    if not modelled > 0:
        return curvature
    if actual < 0.2 * modelled:
        change = foreseen + 0.8 * modelled / (modelled - actual) * (change - foreseen)
    return np.asarray(curvature - np.outer(foreseen, foreseen) / modelled + np.outer(change, change) / (step @ change))
