"""The interface by which a compiled run gets its unknowns, and its simplest case."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from schisto.compiler import Array, RunInputs
from schisto.dsl import Floats

from ...tracing import jnp


class Solver(Protocol):
    """A pure, differentiable function from a block of lanes to the values of every `?`. It can be pickled."""

    @property
    def structure(self) -> str:
        """Identifies the solver's code, whatever its `arguments`."""

    @property
    def arguments(self) -> Any:
        """Gives the solver's numbers, as a tree of arrays."""

    @property
    def most_lanes(self) -> int | None:
        """Gives the widest block that serves the solver well, or None if any does."""

    def __call__(self, arguments: Any, lanes: RunInputs) -> tuple[Mapping[str, Array], Array]:
        """Computes `RunInputs.solved`, and for each lane whether that is a solution."""


@dataclass(frozen=True, eq=False)
class ConstantSolver:
    """Gives every lane the same unknowns, where no lane changes them."""

    arguments: Mapping[str, Floats]
    structure = "fixed"
    most_lanes = None

    def __call__(self, arguments: Mapping[str, Array], lanes: RunInputs) -> tuple[Mapping[str, Array], Array]:
        return {name: jnp.expand_dims(value, -1) for name, value in arguments.items()}, jnp.ones(1, bool)


class SavedSolver:
    """Leaves each lane the unknowns that came with its saved state, whatever its parameters are now."""

    arguments = None
    structure = "saved"
    most_lanes = None

    def __call__(self, arguments: None, lanes: RunInputs) -> tuple[Mapping[str, Array], Array]:
        return lanes.solved, jnp.ones(1, bool)
