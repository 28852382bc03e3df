"""The estimated parameters inside compiled code: their lanes, and the log density of their priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, RunInputs, split
from schisto.dsl import Dims, Model, depends_on, distributions, in_numpy
from schisto.dsl import model as checked

from ..tracing import jnp
from .coordinates import Coordinates, Estimated
from .data.observed import ObservationModel, prior_arguments


class _PriorOfCells(NamedTuple):
    """The prior of one estimated parameter, or of some of its cells."""

    cells: CellKey
    shape: tuple[int, ...]
    scale: float
    dims: Dims
    family: str  # empty for a range alone
    arguments: tuple[str, ...]
    moving: bool  # whether the prior's weight within the range depends on what is estimated


@dataclass(frozen=True)
class Priors:
    """The joint prior of the estimated parameters, for use in compiled code.

    Its `repr` tells its code from any other's. `flat` holds every estimated cell, in its own unit.
    """

    entries: tuple[_PriorOfCells, ...]

    @classmethod
    def of(cls, model: Model, estimated: Sequence[Estimated]) -> Priors:
        """Collects the prior of each estimated parameter from the model."""
        names, entries = {one.cells[0] for one in estimated}, []
        names |= {name for name, one in model.parameters.items() if isinstance(one.value, checked.Unknown)}
        for one in estimated:
            entry = _PriorOfCells(one.cells, one.value.shape, one.scale, (), "", (), False)
            if (parameter := model.parameters.get(one.cells[0])) and (law := parameter.prior):
                moving = any(names & depends_on(model, argument) for argument in law.args)
                least, most = distributions.FAMILIES[law.family].support(in_numpy.NUMPY, *[np.nan] * len(law.args))
                moving &= not (np.all(one.low <= least) and np.all(one.high >= most))
                entry = _PriorOfCells(*entry[:3], parameter.dims, law.family, tuple(prior_arguments(parameter)), moving)
            entries.append(entry)
        return cls(tuple(entries))

    @property
    def informative(self) -> bool:
        """Whether any parameter has a prior, and not just a range."""
        return any(entry.family for entry in self.entries)

    def lanes(self, flat: Array) -> RunInputs:
        """Makes the inputs of one run from the estimated values, converted to the model's unit."""
        pieces, key = self._pieces(flat), jnp.zeros(1, jnp.uint64)
        return RunInputs({entry.cells: pieces[entry.cells] * entry.scale for entry in self.entries}, {}, {}, key)

    def log_density(
        self, stepper: compiler.Stepper, observed: Sequence[ObservationModel], flat: Array, box: Coordinates
    ) -> Array:
        """Computes the log density of the priors, up to a constant. The stepper has one lane."""
        total = jnp.zeros(1)
        if not self.informative:
            return total
        values, lows, highs = (self._pieces(array.reshape(-1, 1)) for array in (flat, box.least, box.most))
        for number, arguments in self.arguments(stepper, observed).items():
            cells, _, _, _, family, _, moving = self.entries[number]
            total += compiler.random.log_density(family, values[cells], *arguments).sum()
            if moving:
                below, within = (_share_below(family, ends[cells], arguments) for ends in (lows, highs))
                total -= jnp.log(within - below).sum()
        return total

    def arguments(self, stepper: compiler.Stepper, observed: Sequence[ObservationModel]) -> dict[int, list[Array]]:
        """Computes the arguments of each prior in its estimated cells, by the number of its entry."""
        program, found = stepper.program, {}
        empty = {name: jnp.zeros((*program.shape(dims), 1)) for one in observed for name, dims in one.slots.items()}
        outputs = stepper.read(stepper.start() | empty)
        for number, (cells, _, _, dims, family, names, _) in enumerate(self.entries):
            if family:
                order = program.nodes[program.outputs[names[0]]].dims
                index = tuple(slice(None) if at < 0 else at for at in cells[1])
                found[number] = [outputs[name].transpose(*map(order.index, dims), len(dims))[index] for name in names]
        return found

    def _pieces(self, flat: Array) -> dict[CellKey, Array]:
        return split(flat, {entry.cells: entry.shape for entry in self.entries})


def _share_below(family: str, end: Array, arguments: Sequence[Array]) -> Array:
    """Gives the share of a distribution that lies below `end`, which may be infinite."""
    finite = jnp.isfinite(end)
    return jnp.where(finite, compiler.random.cumulative(family, jnp.where(finite, end, 1.0), *arguments), end > 0)
