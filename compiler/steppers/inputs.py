"""What a stepper is given, and the statuses that it gives back. None of it needs JAX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import prod
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from schisto.dsl import Floats, hidden_name

from ..program.ir import Program

Array: TypeAlias = Any  # of numpy or of JAX, traced or not
Sparse: TypeAlias = Any  # an array of `scipy.sparse`
State: TypeAlias = dict[str, Array]
CellKey: TypeAlias = tuple[str, tuple[int, ...]]  # a name, and a position (-1 for all) along each dimension
Key = TypeVar("Key")

RTOL, ATOL = 1e-8, 0.0  # without an absolute tolerance, error control follows the size of each cell
STATUS = hidden_name("status")
KEY, FIRST_KEY = hidden_name("key"), hidden_name("first key")  # of a saved run's last draws, and of its once-a-run ones


class Status(IntEnum):
    """How a run has fared. Inside compiled code a failure is a value, one a lane."""

    FINE = 0
    NOT_FINITE = 1
    STIFF = 2  # the explicit integrator gave up, and the implicit one should be tried
    STALLED = 3
    EXPLODED = 4
    GIVEN_UP = 5  # it has used up `Constants.allowance`


@dataclass(frozen=True)
class SolverOptions:
    """The choices that change a stepper's code, but not the answer."""

    stiff: bool = False
    may_give_up: bool = False  # with `Status.STIFF`
    differentiated: bool = False  # control the error of derivatives too, and follow the times of events
    reverse: bool = False  # use only loops that can be run backwards
    repeats: int = 1  # with `reverse`, the most firings of one event in one step


class Constants(NamedTuple):
    """The numbers that all lanes share. `settings` holds every input, flat, with NaN where the file's value stands."""

    numbers: Array
    arrays: tuple[Array, ...]
    settings: Array
    tolerances: Array  # relative and absolute, for `ode`
    allowance: Array = np.float64(np.inf)  # the most steps of the integrator, or jumps, in a whole run


class RunInputs(NamedTuple):
    """The inputs that may differ between runs, in the model's unit, with a last axis of one entry or one a lane.

    `varied` replaces inputs. `perturbations` are added to them, and are the zeros that a gradient is taken for:
    unlike a replacement, a perturbation leaves a parameter that follows another still following it. Both have their
    axes in the declared order. `solved` has them in the order of `Equations.unknowns`.
    """

    varied: Mapping[CellKey, Array]
    perturbations: Mapping[CellKey, Array]
    solved: Mapping[str, Array]
    key: Array
    saved: State | None = None  # the entries of a state to go on from


def split(flat: Array, shapes: Mapping[Key, tuple[int, ...]]) -> dict[Key, Array]:
    """Cut the first axis of an array into named arrays of these shapes. Further axes stay."""
    pieces, first = {}, 0
    for name, shape in shapes.items():
        pieces[name] = flat[first : first + prod(shape)].reshape((*shape, *flat.shape[1:]))
        first += prod(shape)
    return pieces


def constants_of(program: Program, settings: Mapping[str, Floats], rtol: float = RTOL, atol: float = ATOL) -> Constants:
    """Gather a program's numbers, the user's settings and the tolerances into the `Constants` of its stepper."""
    flat = [
        np.ravel(settings[name]) if name in settings else np.full(prod(program.shape(dims)), np.nan)
        for name, (_, dims, _) in program.inputs.items()
    ]
    return Constants(program.numbers, program.arrays, np.concatenate([*flat, [np.nan]]), np.array([rtol, atol]))
