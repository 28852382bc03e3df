"""R0 and the values at rest, with their implicit derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import Floats, Span, error, quoted_list, warn_of

from ...case import Case
from ..cells import flat
from ..numerical.linearisation import Linearisation
from ..numerical.newton import sizes_at
from ..steady_case import SteadyCase, on_one_thread
from .checks import doubts_of_r0
from .large import LargeInvasion, by_sparse_methods
from .layout import Layout
from .listing import Reader, list_in_the_long_run
from .long_run import Drift, in_proportions, in_the_long_run, name_of
from .reproduction import Invasion
from .response import BREAKS_TOTAL, Response, breaking_totals, moves_of_unknowns
from .states import States


class Slopes(NamedTuple):
    """`value` has its axes in the model's order, and `slopes` a further one through all the cells of `wrt`."""

    value: Floats
    slopes: Floats
    inputs: Floats
    left_out: Mapping[CellKey, str]
    note: str = ""


def slopes_at_rest(case: Case, solved: Mapping[str, Floats], of: str | None, wrt: Sequence[CellKey]) -> Slopes:
    """Of an output at the equilibrium that `_settled` picks, or with `of` None, of R0."""
    return on_one_thread(lambda: _output_slopes(case, solved, of, wrt) if of else _r0_slopes(case, solved, wrt))


class _Gradient(NamedTuple):
    slopes: Slopes
    found: compiler.steady.ReproductionNumber

    @property
    def disease_free(self) -> compiler.steady.DiseaseFree:
        return self.found.disease_free


def _r0_slopes(case: Case, solved: Mapping[str, Floats], wrt: Sequence[CellKey]) -> Slopes:
    def small(setting: SteadyCase) -> _Gradient:
        invasion = Invasion(setting, solved, wrt)
        response = Response(case, invasion.states, invasion.at, wrt)
        slopes = _of_r0(invasion, response) if wrt else np.zeros(0)
        found = invasion.reproduction()
        return _Gradient(Slopes(np.array(found.value), slopes, _inputs(invasion.states), response.left_out), found)

    def find(setting: SteadyCase) -> _Gradient:
        return by_sparse_methods(setting, lambda: _of_large_r0(case, setting, solved, wrt)) or small(setting)

    setting, (slopes, found) = in_the_long_run(SteadyCase.of(case), solved, find)
    warn_of(doubts_of_r0(setting, found))
    # Where births just balance deaths, a change in either makes the population grow or shrink.
    if (
        BREAKS_TOTAL in slopes.left_out.values()
        and (other := in_proportions(setting, solved))
        and other.form != setting.form
    ):
        again = find(other).slopes
        if len(again.left_out) < len(slopes.left_out) and np.isclose(again.value, slopes.value, 1e-7, 0):
            setting, slopes = other, again
    return slopes._replace(note=_in_proportions(setting))


def _in_proportions(setting: SteadyCase) -> str:
    names = [name_of(setting, one) for one in setting.long_run.populations] if setting.long_run else []
    return f"In proportions of {quoted_list(names)}, which can grow or shrink for ever." if names else ""


def _output_slopes(case: Case, solved: Mapping[str, Floats], of: str, wrt: Sequence[CellKey]) -> Slopes:
    setting, listing = list_in_the_long_run(SteadyCase.of(case), solved, wrt, formulas=False)
    states = States.of(setting, solved, wrt)
    x, note = _settled(states, listing.found)
    response, reader = Response(case, states, x, wrt), Reader(setting, [of], wrt)
    end = Drift(setting, solved).with_counters(x, states.unknowns) if setting.long_run else x
    values, partial = reader.probe.read(reader.balance.program.outputs, states.unknowns, end, response.directions)
    if np.isinf(end).any() and not np.isfinite(values).all():
        hint = "it reads a count that grows for ever: give a time instead, or ask for a flow"
        raise error("E1155", f"`{of}` has no value at rest", (case.model.declared(of) or case.model.time).span, hint)
    value = values.reshape(reader.shapes[of])
    slopes = (np.nan_to_num(partial) @ response.moves).reshape(*value.shape, -1)
    return Slopes(value, slopes, _inputs(states), response.left_out, f"{note} {_in_proportions(setting)}".rstrip())


def _settled(states: States, found: Sequence[compiler.steady.SteadyState]) -> tuple[Floats, str]:
    """Stable equilibria are preferred, then those with infection, and then the nearest to the start."""
    where, sizes = Span(states.model.file), sizes_at(states.start, states.typical)
    if not found:
        raise error(
            "E1153", "the model has no equilibrium, so nothing has a value at rest", where, "give a time instead"
        )

    def rank(one: compiler.steady.SteadyState) -> tuple[bool, bool, float]:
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


def _inputs(layout: Layout) -> Floats:
    return layout.probe(layout.unknowns)[0].inputs if len(layout.probe.perturbations) else np.zeros(0)


def _of_large_r0(case: Case, setting: SteadyCase, solved: Mapping[str, Floats], wrt: Sequence[CellKey]) -> _Gradient:
    invasion = LargeInvasion(setting, solved, wrt)
    found = invasion.reproduction()
    if not wrt:
        return _Gradient(Slopes(np.array(found.value), np.zeros(0), np.zeros(0), {}), found)
    probe, (leaks, scale) = invasion.probe, invasion.leaks()
    moves = moves_of_unknowns(case, invasion)

    def total(partial: Floats, moves: Floats) -> Floats:
        return partial[probe.perturbations] + partial[probe.unknowns] @ moves

    broken = breaking_totals(probe, np.abs(total(leaks, moves)) > 1e-7 * total(scale, np.abs(moves)))
    return _Gradient(Slopes(np.array(found.value), total(invasion.gradient(), moves), _inputs(invasion), broken), found)


def _of_r0(invasion: Invasion, response: Response) -> Floats:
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
    probe = Linearisation(states.setting, [*states.probe.perturbed, (new, ())], second=True)
    slopes = np.zeros(len(response.directions) + 1)
    for at, weight in mixture.items():
        directions = [*response.directions, probe.perturbations[-1]]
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
