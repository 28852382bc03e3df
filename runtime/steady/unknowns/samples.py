"""Solves for the unknowns of each sample of a batch."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from schisto import compiler
from schisto.compiler import CellKey, RunInputs
from schisto.dsl import Floats, ModelError

from ...batch.blocks import Blocks
from ...batch.samples import Batch
from ...case import Case
from ...simulation import LANES
from .solution import moving_cells, solution_of, solver_for
from .solver import Solver


@dataclass(frozen=True, eq=False)
class _Solving:
    """A solver as work for a batch."""

    solver: Solver

    @property
    def width(self) -> int:
        """Gives the number of lanes in a block."""
        return self.solver.most_lanes or LANES

    @property
    def structure(self) -> tuple[str, str]:
        """Identifies the code, apart from its numbers."""
        return "unknowns", self.solver.structure

    @property
    def arguments(self) -> Any:
        """Gives the solver's numbers."""
        return self.solver.arguments

    def __call__(self, arguments: Any, lanes: RunInputs) -> Any:
        solved, found = self.solver(arguments, lanes)
        ones = lanes.key * 0 + 1
        return {name: value * ones for name, value in solved.items()}, found * ones


def solved_samples(case: Case, batch: Batch) -> Iterator[tuple[Case, Mapping[str, Floats] | ModelError]]:
    """Yields each sample's case, with its unknowns or the error that says why it has none."""
    example = batch.lanes(case, slice(0, 1))
    varied: Collection[CellKey] = example.varied
    shaping = compiler.shaping_parameters(case.model)
    alone = any(name in shaping for name, _ in varied)
    blocks = None
    if moving_cells(case, varied) and not alone:
        blocks = Blocks(_Solving(solver_for(case, varied)), example, batch.count)
    capacity = blocks.capacity if blocks else batch.count
    for first in range(0, batch.count, capacity):
        lanes = slice(first, min(batch.count, first + capacity))
        arrays, found = blocks(batch.lanes(case, lanes)) if blocks else ({}, ())
        for row, lane in enumerate(range(lanes.start, lanes.stop)):
            sample = batch.case_of(case, lane)
            try:
                quick = blocks and found[row]
                yield sample, {n: a[row] for n, a in arrays.items()} if quick else solution_of(sample).arrays
            except ModelError as failure:
                yield sample, failure
