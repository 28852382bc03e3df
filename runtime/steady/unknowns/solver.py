"""How a compiled run gets its unknowns."""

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
        """Equal for two solvers whose code is the same, whatever their `arguments`."""

    @property
    def arguments(self) -> Any:
        """Its numbers, as a tree of arrays."""

    @property
    def most_lanes(self) -> int | None:
        """The widest block that serves it well, if it has a limit."""

    def __call__(self, arguments: Any, lanes: RunInputs) -> tuple[Mapping[str, Array], Array]:
        """`Lanes.solved`, and for each lane whether that is a solution."""


@dataclass(frozen=True, eq=False)
class ConstantSolver:
    """Unknowns that no lane changes."""

    arguments: Mapping[str, Floats]
    structure = "fixed"
    most_lanes = None

    def __call__(self, arguments: Mapping[str, Array], lanes: RunInputs) -> tuple[Mapping[str, Array], Array]:
        return {name: jnp.expand_dims(value, -1) for name, value in arguments.items()}, jnp.ones(1, bool)
