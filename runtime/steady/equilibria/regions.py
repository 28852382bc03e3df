"""Divides the plane of two inputs along its curves, and says what is stable in each part."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` when it is first used
from numpy.typing import NDArray

from schisto import compiler
from schisto.dsl import Floats, Model, ModelError

from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .box import ParameterBox
from .listing import list_in_the_long_run

_PIXELS = 400  # along each side
_MIXED, _SWINGS, _NONE = "not known", "oscillates", "nothing stable"
_THINNEST = 1.4  # pixels from a curve, within which a point may lie on its other side
_PROBES = 3


class Part(NamedTuple):
    """A connected region in which the same is stable, and the position in it that has most room around it."""

    label: str
    at: Floats


class Partition(NamedTuple):
    """The plane as pixels, each with the number of its label, by position along the first input and then the second.

    `depth` is each one's distance from the curves. `conflicts` are pairs of positions that no curve parts, but that
    differ in what is stable.
    """

    labels: list[str]
    pixels: NDArray[np.intp]
    depth: Floats
    parts: list[Part]
    conflicts: list[tuple[Floats, Floats]]


def partition(lines: Sequence[Floats], label_at: Callable[[float, float], str]) -> Partition:
    """Cuts the unit square along some lines, and labels each part by a few of its points that lie far apart."""
    free = np.ones((_PIXELS, _PIXELS), bool)
    for a, b in (pair for line in lines for pair in pairwise(line)):
        along = np.linspace(a, b, 2 + int(2 * _PIXELS * np.abs(b - a).max()))
        free[tuple(np.clip(along * _PIXELS, 0, _PIXELS - 1).astype(int).T)] = False
    depth = np.full(free.shape, float(_PIXELS)) if free.all() else scipy.ndimage.distance_transform_edt(free)
    parts = scipy.ndimage.label(free)[0]
    labels, pixels, conflicts = list[str](), np.full(free.shape, -1), []
    for part in np.unique(parts[depth > _THINNEST]):
        own = parts == part
        first, *others = _spread((np.argwhere(own & (depth > min(4, 0.7 * depth[own].max()))) + 0.5) / _PIXELS)
        found = [label_at(*point) for point in (first, *others)]
        # No curve marks where an unstable focus becomes a node, within the same cycle.
        found = [_SWINGS if one == _NONE and _SWINGS in found else one for one in found]
        differing = [(first, other) for other, one in zip(others, found[1:], strict=True) if one != found[0]]
        conflicts += differing
        label = _MIXED if differing else found[0]
        labels += [label] * (label not in labels)
        pixels[own] = labels.index(label)
    nearest = scipy.ndimage.distance_transform_edt(pixels < 0, return_distances=False, return_indices=True)
    pixels = pixels[tuple(nearest)]
    return Partition(labels, pixels, depth, list(_parts(labels, pixels, depth)), conflicts)


def _parts(labels: Sequence[str], pixels: NDArray[np.intp], depth: Floats) -> Iterator[Part]:
    """Joins neighbours with one label, since a curve between unstable states changes nothing that is seen."""
    # Words are wider than they are tall, and need room from the frame too.
    room = scipy.ndimage.distance_transform_edt(np.pad(depth > 0, 1), (0.4, 1))[1:-1, 1:-1]
    for number, label in enumerate(labels):
        parts, count = scipy.ndimage.label(pixels == number, np.ones((3, 3)))
        for part in range(1, count + 1):
            if (own := room * (parts == part) * (depth > _THINNEST)).any():
                yield Part(label, _spread((np.argwhere(own >= 0.98 * own.max()) + 0.5) / _PIXELS)[0])


def _spread(points: Floats) -> list[Floats]:
    """Picks the most central of some points, and then each time the one that is furthest from those picked."""
    picked = [points[np.argmin(np.linalg.norm(points - points.mean(0), axis=1))]]
    while len(picked) < _PROBES:
        picked.append(points[np.argmax(np.min([np.linalg.norm(points - one, axis=1) for one in picked], 0))])
    return picked


def what_is_stable(plane: ParameterBox, *positions: float) -> str:
    """Says in a few words which equilibria are stable at a point of the plane."""
    case = plane.at(np.array(positions))
    try:
        solved = solution_of(case).arrays
    except ModelError:
        return "no solution for the unknowns"
    listing = list_in_the_long_run(SteadyCase.of(case), solved, plane.perturbed, formulas=False)[1]
    judged = [(one, one.stability) for one in listing.found if one.stability]
    names = Counter(_name(case.model, one) for one, stability in judged if stability.stable)
    if names == {"no infection": 1, "endemic": 1}:
        return "both"
    if names:
        return " or ".join(name if count == 1 else f"{name} ({count} states)" for name, count in sorted(names.items()))
    if not all(stability.unstable for _, stability in judged):
        return "neutral"
    # A step that overshoots has a negative multiplier, and makes the state alternate.
    overshoots = listing.period * (listing.kind != "cycle")
    swings = any(z.imag or z.real * overshoots < -1 for z in (stability.leading for _, stability in judged))
    return _SWINGS if swings else _NONE


def _name(model: Model, state: compiler.steady.SteadyState) -> str:
    """Names an equilibrium by whether it has infection, and by any strain, species or stratum that it lacks."""
    if model.infected and not state.infected:
        return "no infection"
    cells = {
        cell: size
        for cell, size in state.values.items()
        if cell.partition("[")[0] in (model.infected or model.variables)
    }
    present = {cell.partition("[")[0] for cell, size in cells.items() if size}
    empty = (cell if (name := cell.partition("[")[0]) in present else name for cell, size in cells.items() if not size)
    lacking = list(dict.fromkeys(empty))
    lacking[3:] = [f"{len(lacking) - 3} more"] * (len(lacking) > 3)
    return ("endemic" if model.infected else "steady") + (f" without {', '.join(lacking)}" if lacking else "")
