"""R0 and the values at rest as targets: their values in a batch, and their implicit derivatives."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from schisto import compiler
from schisto.compiler import Cells, Lanes, split
from schisto.dsl import Floats, ModelError, Span, error, quoted_list

from ..batch.blocks import Blocks
from ..batch.runs import Batch
from ..case import Case
from ..rest.cells import flat
from ..rest.numerical.inverse import Inverse
from ..rest.numerical.newton import Mask, same, sizes_at
from ..rest.numerical.probe import Parts, Probe
from ..rest.numerical.stability import floor_of, scattered
from ..rest.setting import Setting, on_one_thread, timing
from ..rest.solver import Solver
from ..rest.unknowns import moving_cells, solution_of, solver_for
from .large import LargeInvasion, by_sparse_methods
from .layout import Layout
from .listing import Reader, list_equilibria
from .reproduction import Invasion
from .states import States


class Slopes(NamedTuple):
    """`value` has its axes in the model's order, and `slopes` a further one through all the cells of `wrt`."""

    value: Floats
    slopes: Floats
    inputs: Floats
    left_out: Mapping[Cells, str]
    note: str = ""


def slopes_at_rest(case: Case, solved: Mapping[str, Floats], of: str | None, wrt: Sequence[Cells]) -> Slopes:
    """Of an output at the equilibrium that `_settled` picks, or with `of` None, of R0."""
    return on_one_thread(lambda: _slopes(case, solved, of, wrt))


def _slopes(case: Case, solved: Mapping[str, Floats], of: str | None, wrt: Sequence[Cells]) -> Slopes:
    setting = Setting.of(case)
    if of is None:
        if found := by_sparse_methods(setting, lambda: _of_large_r0(case, solved, wrt)):
            return found
        invasion = Invasion(setting, solved, wrt)
        response = _Response(case, invasion.states, solved, invasion.at, wrt)
        value, slopes, note = np.array(invasion.r0), _of_r0(invasion, response) if wrt else np.zeros(0), ""
    else:
        states = States(setting, solved, wrt)
        x, note = _settled(states, solved, wrt)
        response, reader = _Response(case, states, solved, x, wrt), Reader(setting, [of], wrt)
        values, partial = reader.probe.read(reader.balance.program.outputs, states.unknowns, x, response.directions)
        value = values.reshape(reader.shapes[of])
        slopes = (np.nan_to_num(partial) @ response.moves).reshape(*value.shape, -1)
    return Slopes(value, slopes, _inputs(response.states), response.left_out, note)


def _settled(states: States, solved: Mapping[str, Floats], wrt: Sequence[Cells]) -> tuple[Floats, str]:
    """Stable equilibria are preferred, then those with infection, and then the nearest to the start."""
    found = list_equilibria(states.setting, solved, wrt, formulas=False).found
    where, sizes = Span(states.model.file), sizes_at(states.start, states.typical)
    if not found:
        raise error(
            "E1153", "the model has no equilibrium, so nothing has a value at rest", where, "give a time instead"
        )

    def rank(one: compiler.steady.Equilibrium) -> tuple[bool, bool, float]:
        far = np.abs(flat(one.state, states.shapes) - states.start) / sizes
        return bool(one.stability and one.stability.stable), one.infected, -float(far[~states.remembers].sum())

    chosen = max(found, key=rank)
    if chosen.free:
        message = f"rest does not fix {quoted_list(chosen.free)}: where the model ends depends on its path"
        raise error("E1153", message, where, "give a late time instead")
    kind = f"{'stable' if rank(chosen)[0] else 'unstable'} equilibrium"
    kind += "" if not states.model.infected else " with infection" if chosen.infected else " without infection"
    number = next(n for n, one in enumerate(found, 1) if one is chosen)
    note = f"At the {kind} (number {number} of {len(found)} in `schisto steady`)."
    return states.whole(chosen.state), note


class _Response:
    """How the unknowns and an equilibrium move with the inputs. `moves` has a row for each of `directions`."""

    def __init__(
        self, case: Case, states: States, solved: Mapping[str, Floats], x: Floats, wrt: Sequence[Cells]
    ) -> None:
        self.states, probe = states, states.probe
        self.left_out = {cells: "it sets the time of an event" for cells in wrt if self._shifts_cycle(cells)}
        self.directions = np.concatenate([probe.unknowns, probe.state, probe.nudges]) if wrt else probe.nudges
        self.moves = np.zeros((len(self.directions), len(probe.nudges)))
        if not wrt:
            return
        self.moves[probe.nudges] = np.eye(len(probe.nudges))
        self.moves[probe.unknowns] = _of_unknowns(case, solved, probe)
        self._check_totals()
        pushes, here = self._total(x), states.linear(x)
        # Along a family the member follows the initial sizes.
        is_put_back = same(x[~states.remembers], states.put_back(states.start)[~states.remembers], 0 * x[:1])
        base = states.put_back(pushes.start) * is_put_back
        side = np.vstack([-pushes.change, states.laws @ pushes.start]) - np.nan_to_num(here.matrix) @ base
        self.moves[probe.state] = base + states.scaled(x, here._replace(matrix=np.nan_to_num(here.matrix))).solve(side)

    def _shifts_cycle(self, cells: Cells) -> bool:
        return self.states.balance.kind == "cycle" and cells[0] in timing(self.states.model)

    def _total(self, x: Floats) -> Parts:
        """The derivatives with the state held."""
        slopes = self.states.probe(self.states.unknowns, x, self.directions)[1]
        return Parts(*(np.nan_to_num(part) @ self.moves for part in slopes))

    def _check_totals(self) -> None:
        states = self.states
        if not len(states.laws):
            return
        x = scattered(states.probe, states.start, 0)
        slopes = np.nan_to_num(states.probe(states.unknowns, x, self.directions)[1].change)
        scale = np.abs(slopes) @ np.abs(self.moves) + 1e-8 * floor_of(states.probe, x)[:, None]
        broken = np.any(np.abs(states.laws @ slopes @ self.moves) > 1e-7 * (np.abs(states.laws) @ scale), 0)
        self.left_out |= _breaking_totals(states.probe, broken)


def _breaking_totals(probe: Probe, broken: Mask) -> dict[Cells, str]:
    reason = "a total is no longer conserved if it alone changes"
    return {cells: reason for cells, each in split(broken, probe.nudged).items() if each.any()}


def _inputs(layout: Layout) -> Floats:
    return layout.probe(layout.unknowns)[0].inputs if len(layout.probe.nudges) else np.zeros(0)


def _of_unknowns(case: Case, solved: Mapping[str, Floats], probe: Probe) -> Floats:
    """Their derivatives, with a column for each nudge."""
    slopes = np.zeros((len(probe.unknowns), len(probe.nudges)))
    if moving := moving_cells(case, probe.nudged):
        columns = split(np.arange(len(probe.nudges)), probe.nudged)
        own = np.concatenate([columns[cells].ravel() for cells in moving])
        slopes[:, own] = Inverse(Setting.for_unknowns(case), moving).slopes(solved)[0]
    return slopes


def _of_large_r0(case: Case, solved: Mapping[str, Floats], wrt: Sequence[Cells]) -> Slopes:
    invasion = LargeInvasion(Setting.of(case), solved, wrt)
    if not wrt:
        return Slopes(np.array(invasion.r0), np.zeros(0), np.zeros(0), {})
    probe, (leaks, scale) = invasion.probe, invasion.leaks()
    moves = _of_unknowns(case, solved, probe)

    def total(partial: Floats, moves: Floats) -> Floats:
        return partial[probe.nudges] + partial[probe.unknowns] @ moves

    broken = _breaking_totals(probe, np.abs(total(leaks, moves)) > 1e-7 * total(scale, np.abs(moves)))
    return Slopes(np.array(invasion.r0), total(invasion.gradient(), moves), _inputs(invasion), broken)


def _of_r0(invasion: Invasion, response: _Response) -> Floats:
    """At the factor 1 / R0 the matrix has an eigenvalue of 0, and the factor must move so that it stays there."""
    states, cells, new = invasion.states, invasion.cells, compiler.steady.NEW
    if invasion.r0 == 0:
        return np.zeros(response.moves.shape[1])
    factor = 1 / invasion.r0
    mixture = {1.0: factor, 0.0: 1 - factor} if invasion.is_linear else {factor: 1.0}
    matrices = {at: invasion.matrix(at) for at in mixture}
    matrix = sum(weight * matrices[at] for at, weight in mixture.items())
    left, right = _neutral(np.asarray(matrix))
    along = np.zeros(len(invasion.at))
    along[cells] = right * np.min(states.typical[cells])
    probe = Probe(states.setting, [*states.probe.nudged, (new, ())], second=True)
    slopes = np.zeros(len(response.directions) + 1)
    for at, weight in mixture.items():
        directions = [*response.directions, probe.nudges[-1]]
        second = probe(states.unknowns, invasion.beside, directions, {new: np.array(at)}, along)[1].change[cells]
        slopes += weight * left @ np.nan_to_num(second)
    partial, own = slopes[:-1], slopes[-1]
    if invasion.is_linear:
        own = left @ (matrices[1.0] - matrices[0.0]) @ along[cells]
    return np.asarray(invasion.r0**2 * (partial @ response.moves) / own)


def _neutral(matrix: Floats) -> tuple[Floats, Floats]:
    """The left and right eigenvectors of the eigenvalue nearest 0. Strata that tie each have one: those must match."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    nearest = np.argmin(np.abs(values))
    tied = np.abs(values - values[nearest]) <= 1e-9 * np.abs(values).max()
    match = np.argmax(tied * np.abs(left.conj().T @ right[:, nearest]))
    return left[:, match].real, right[:, nearest].real


@dataclass(frozen=True, eq=False)
class _Solving:
    """A solver as work for a batch."""

    solver: Solver

    @property
    def width(self) -> int:
        return self.solver.most_lanes or 8

    @property
    def structure(self) -> tuple[str, str]:
        return "unknowns", self.solver.structure

    @property
    def arguments(self) -> Any:
        return self.solver.arguments

    def __call__(self, arguments: Any, lanes: Lanes) -> Any:
        solved, found = self.solver(arguments, lanes)
        ones = lanes.key * 0 + 1
        return {name: value * ones for name, value in solved.items()}, found * ones


def solved_samples(case: Case, batch: Batch) -> Iterator[tuple[Case, Mapping[str, Floats] | ModelError]]:
    """Each sample's case, with its unknowns or the reason that it has none."""
    example = batch.lanes(case, slice(0, 1))
    varied: Collection[Cells] = example.varied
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
