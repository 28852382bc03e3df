"""Running a case for every sample and replicate. One run's failure touches no other."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from operator import itemgetter
from typing import Any, Protocol, Self

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey, RunInputs, Status
from schisto.dsl import Floats, ModelError

from ..case import Case
from ..failures import FailureLog
from ..progress_bar import progress
from ..simulation import UNSOLVED, Outcome, Simulation
from ..timing import Schedule, check_whole_numbers
from ..trees import map_leaves
from .blocks import Blocks, Work
from .samples import Batch, Integers
from .saved import SavedStates
from .spreading import spread

_MOST_SOLVED_AGAIN = 64
_LANES_SORTED_AT_ONCE = 4096


class RunWork(Work, Protocol):
    """Work that gives an `Outcome`: a simulation, or something made from one."""

    def using(self, **choices: bool) -> Self:
        """Copies the work with other choices of `SolverOptions`."""


@dataclass(frozen=True, eq=False)
class Job:
    """What to compute in each lane. `make` turns the simulation into other work, such as its gradients."""

    case: Case
    outputs: Sequence[str]
    reports: Schedule
    perturbed: Collection[CellKey] = ()
    make: Callable[[Simulation], RunWork] = lambda simulation: simulation
    ends: SavedStates | None = None  # filled with each lane's last state, if `reports` say that it is saved


def run_batch(job: Job, batch: Batch, failure_log: FailureLog) -> Iterator[tuple[int, dict[str, Floats]]]:
    """Runs a job in every lane, and yields chunks in order: the first lane's number, and each output's rows.

    Failed lanes are NaN. They and the negative ones are noted in `failure_log`, which the caller reports at the end.
    """
    if batch.saved is None:
        check_whole_numbers(job.case)
    tries = _MOST_SOLVED_AGAIN  # for the whole batch, so that no result depends on how it is cut up
    with progress(job.case.model.scenario, batch.count) as advance:
        for first, outcome in _by_shape(job, batch):
            for lane in np.flatnonzero(outcome.status == UNSOLVED)[:tries]:
                tries -= 1
                if (again := _solved_alone(job, batch, first + int(lane))) is not None:
                    outcome = _merged(outcome, np.array([lane]), again)
            failure_log.note(job.case, job.outputs, job.reports, batch, first, outcome)
            advance(len(outcome.status))
            yield first, dict(outcome.outputs)


def collect(chunks: Iterator[tuple[int, dict[str, Floats]]], count: int) -> dict[str, Floats]:
    """Joins the chunks of a batch into one array for each output, with `count` rows."""
    whole: dict[str, Floats] = {}
    for first, outputs in chunks:
        for name, rows in outputs.items():
            if name not in whole:
                whole[name] = np.moveaxis(np.empty((*rows.shape[1:], count)), -1, 0)  # in memory as the chunks are
            whole[name][first : first + len(rows)] = rows
    return whole


def _by_shape(job: Job, batch: Batch) -> Iterator[tuple[int, Outcome]]:
    """Runs a batch with a program for each shape of state, and yields each chunk's first lane and outcome.

    Samples that differ in the shape of their state, as in the length of a dwell time, need different programs.
    """
    model, varied = job.case.model, batch.lanes(job.case, slice(0, 1)).varied
    shaping = [cells for cells in varied if cells[0] in compiler.shaping_parameters(model)]
    if not shaping:
        yield from _chunks(job, batch, None)
        return
    for first in range(0, batch.count, _LANES_SORTED_AT_ONCE):
        numbers = np.arange(first, min(batch.count, first + _LANES_SORTED_AT_ONCE))
        values = batch.lanes(job.case, numbers).varied
        table = np.hstack([values[cells].reshape(len(numbers), -1) for cells in shaping])
        _, examples, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        cases = [batch.case_of(job.case, first + example) for example in examples]
        shapes = compiler.shared_histories(model, [case.shapes for case in cases])
        whole = None
        for shape in dict.fromkeys(shapes):
            rows = np.flatnonzero(np.array([other == shape for other in shapes])[kinds.ravel()])
            typical = {cells: values[cells][rows[0]] for cells in shaping}
            shaped = replace(job, case=replace(job.case.with_values(typical), least_shapes=shape))
            pieces = (outcome for _, outcome in _chunks(shaped, batch, numbers[rows]))
            part = map_leaves(lambda *leaves: np.concatenate(leaves), *pieces)
            whole = whole or map_leaves(lambda leaf: np.empty((len(numbers), *leaf.shape[1:])), part)  # noqa: B023
            whole = _merged(whole, rows, part)
        if whole:
            yield first, whole


def _chunks(job: Job, batch: Batch, numbers: Integers | None) -> Iterator[tuple[int, Outcome]]:
    """Runs the lanes with these numbers, or all, and yields their outcomes in chunks."""
    count = batch.count if numbers is None else len(numbers)
    varied = batch.lanes(job.case, slice(0, 1)).varied
    simulation = Simulation.of(job.case, job.outputs, job.reports, [*varied, *job.perturbed])
    program, work = simulation.program, job.make(simulation)

    def chosen(start: int, stop: int) -> Integers | slice:
        return slice(start, stop) if numbers is None else numbers[start:stop]

    def rows(start: int, stop: int) -> RunInputs:
        return batch.inputs(job.case, program, job.reports, chosen(start, stop))

    values = len(job.reports.times) * sum(prod(program.shape(program.nodes[n].dims)) for n in program.outputs.values())
    size = 8 * values * (1 + sum(prod(job.case.shape_of(cells)) for cells in job.perturbed))
    size += 8 * simulation.cells * (job.ends is not None)
    with closing(spread(RunBlocks(work, rows(0, 1), batch.count, size), rows, count, batch.cluster)) as chunks:
        for first, outcome in chunks:
            yield first, _kept(job, program, chosen(first, first + len(outcome.status)), outcome)


def _kept(job: Job, program: compiler.Program, numbers: Integers | slice, outcome: Outcome) -> Outcome:
    """Moves the last states of some lanes from their outcome to `job.ends`, if they are to be saved."""
    if job.ends and outcome.state:
        job.ends.keep(job.case.model, program, numbers, outcome.state)
    return outcome._replace(state=None)


class RunBlocks(Blocks):
    """Blocks of runs, in which a lane that proves stiff is run again by the implicit integrator.

    Every lane tries the explicit integrator first, so that its result does not depend on the other lanes.
    """

    @cached_property
    def implicit(self) -> Blocks:
        """The same work with the implicit integrator, for the lanes that prove stiff."""
        work: Any = self.work
        return Blocks(work.using(stiff=True, may_give_up=False), self.example, self.total, self.bytes_a_lane)

    def __call__(self, rows: Any) -> Outcome:
        outcome: Outcome = super().__call__(rows)
        if len(stiff := np.flatnonzero(outcome.status == Status.STIFF)):
            return _merged(outcome, stiff, self.implicit(map_leaves(itemgetter(stiff), rows)))
        return outcome


def _solved_alone(job: Job, batch: Batch, lane: int) -> Outcome | None:
    """Gives one lane's outcome when run again with its unknowns solved afresh, or None if that raises an error.

    The compiled solver follows the batch's first solution. The full one may find what it missed.
    """
    case = batch.case_of(job.case, lane)
    try:
        simulation = Simulation.of(case, job.outputs, job.reports, job.perturbed)
    except ModelError:
        return None
    inputs = batch.lanes(case, np.array([lane]))._replace(varied={})
    outcome: Outcome = Blocks(job.make(simulation).using(may_give_up=False), inputs, 1)(inputs)
    return _kept(job, simulation.program, np.array([lane]), outcome)


def _merged(whole: Outcome, rows: Integers, part: Outcome) -> Outcome:
    """Gives the outcome `whole` with `part` written over these rows, in place where its arrays allow."""

    def put(old: Any, new: Any) -> Any:
        old = old if old.flags.writeable else old.copy()
        old[rows] = new
        return old

    merged: Outcome = map_leaves(put, whole, part)
    return merged
