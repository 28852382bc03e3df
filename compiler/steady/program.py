"""A model's steady-state equations in compiled form. Nothing here needs sympy or JAX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from schisto.dsl import Dims

from ..program.ir import Program

Shapes = Mapping[str, tuple[int, ...]]
Nodes = Mapping[str, int]


@dataclass(frozen=True, eq=False)
class SteadyProgram:
    """A program, with the nodes and shapes that say how far a state is from steady.

    Its state is `variables` and then `buffers`, the oldest slot of each first.
    """

    program: Program
    kind: Literal["point", "step", "cycle"]
    span: tuple[float, float]
    period: float  # of the map whose multipliers decide stability, or 0 for a flow
    variables: Shapes
    buffers: Shapes
    unknowns: Shapes
    axes: Mapping[str, Dims]  # of the variables and the unknowns
    owners: Mapping[str, str]  # the modeller's name for each variable
    origins: Mapping[str, str]  # for an infected compartment, the uninfected one that leads to it
    givens: Nodes
    befores: Nodes  # what each history holds at the start
    turnovers: Nodes  # the sum of the sizes of each slope's terms
    once: tuple[Nodes, ...]
    given_r0: str | None  # the one of `givens` that R0 is to be added to
    starts_at_rest: bool
    infected: tuple[str, ...]  # variables
    counts: tuple[str, ...]  # those that are compartments
    counters: tuple[str, ...]  # those that nothing depends on, if R0 is given

    @property
    def shapes(self) -> Shapes:
        """Gives the shape of each array of the state: the variables, and then the histories."""
        return {**self.variables, **self.buffers}

    @property
    def structure(self) -> str:
        """Identifies the code, apart from its numbers, for the cache of executables."""
        r0 = self.given_r0 and (
            self.given_r0,
            self.starts_at_rest,
            self.infected,
            self.counts,
            self.counters,
            self.origins,
        )
        return repr((self.program.structure, self.kind, self.shapes, self.givens, self.befores, self.once, r0))

    def shapes_of(self, nodes: Nodes) -> Shapes:
        """Gives the shape of each of these nodes."""
        return {name: self.program.shape(self.program.nodes[node].dims) for name, node in nodes.items()}
