"""Describes a model's state as one flat vector: what each cell is, and where a run starts."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from schisto import compiler
from schisto.compiler import split
from schisto.dsl import Floats

from ..cells import each_cell, flatten, typical_sizes
from ..numerical.linearisation import Linearisation
from ..numerical.newton import Mask


class StateLayout:
    """The masks, scales and start of a model's flat state, with its unknowns at their solved values."""

    def __init__(self, linearisation: Linearisation, solved: Mapping[str, Floats]) -> None:
        self.steady_case, self.model, self.linearisation = (
            linearisation.steady_case,
            linearisation.steady_case.model,
            linearisation,
        )
        self.solved = solved
        self.residual = residual = self.linearisation.residual
        self.shapes, self.unknowns = residual.shapes, flatten(solved, residual.unknowns)
        owners = {name: self.model.variables[owner] for name, owner in residual.owners.items()}
        self.infected, self.homes = self.linearisation.infected, residual.homes
        self.signed = ~self.infected & each_cell(self.shapes, lambda n: n not in owners or not owners[n].group)
        self.is_history = each_cell(self.shapes, lambda name: name in residual.buffers)
        self.groups = each_cell(self.shapes, lambda name: (owners[name].group or "") if name in owners else "")

    @cached_property
    def start(self) -> Floats:
        """Computes the state at which a run starts."""
        return self.linearisation(self.unknowns)[0].start

    @cached_property
    def typical(self) -> Floats:
        """Gives each cell's typical size, to scale by. An infected cell's is at least 1% of those it can infect.

        How few the first cases are says nothing of how many there may be.
        """
        seeded = np.maximum(np.abs(self.start), 1e-2 * np.abs(self.put_back(self.start))[self.homes])
        return typical_sizes(seeded, self.shapes)

    def with_histories(self, x: Floats) -> Floats:
        """Fills a state's histories as if its sizes had always been so."""
        return self.linearisation(self.unknowns, x)[0].state if self.residual.buffers else x

    def whole(self, state: Mapping[str, Floats]) -> Floats:
        """Flattens an equilibrium's arrays into one vector, adding the histories that algebra leaves out."""
        x = flatten(state, self.shapes)
        return x if state.keys() >= self.residual.buffers.keys() else self.with_histories(x)

    def unlisted(self, leads: Mask, x: Floats) -> tuple[str, ...]:
        """Names the variables with an empty cell that `leads` to infection, but that `infected` does not list."""
        cells = split(leads & (x == 0) & ~self.infected & ~self.is_history, self.shapes)
        return tuple(self.residual.owners[name] for name, each in cells.items() if each.any())

    def rank(self, x: Floats, stable: bool = True) -> compiler.steady.ranking.DiseaseFreeRank:
        """Gives a key to sort states without infection by: the groups populated, stability, and the total size."""
        groups = len(set(self.groups[x != 0]) - {""})
        return compiler.steady.ranking.DiseaseFreeRank(groups, stable, float(x[~self.is_history].sum()))

    def put_back(self, x: Floats) -> Floats:
        """Gives the state with the infected moved back to the cells they came from. `x` may have a state a column."""
        whole = np.zeros(x.shape)
        np.add.at(whole, self.homes, x)
        whole[self.infected] = 0
        return whole
