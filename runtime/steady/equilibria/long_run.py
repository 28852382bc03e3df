"""Finds steady proportions where a population, or a count, grows or shrinks for ever."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import scipy

from schisto import compiler
from schisto.compiler import split
from schisto.dsl import Floats, ModelError

from ..cells import each_cell, flatten
from ..numerical.linearisation import Linearisation
from ..numerical.newton import ScaledMatrix
from ..numerical.stability import generic_state
from ..steady_case import SteadyCase
from .layout import StateLayout

_NO_REST = ("E1108", "E1157")


class Found(Protocol):
    """Any result that was taken at a state without infection."""

    @property
    def disease_free(self) -> compiler.steady.DiseaseFree | None:
        """Gives that state, or None if the model has none."""


T = TypeVar("T", bound=Found)


def in_the_long_run(
    steady_case: SteadyCase, solved: Mapping[str, Floats], find: Callable[[SteadyCase], T]
) -> tuple[SteadyCase, T]:
    """Calls `find` on the case, or on a form of it that has a populated steady state without infection.

    First the counters are made to stand still. Then what grows or shrinks as a whole is taken in proportions. It gives
    the form that was used, and the result.
    """

    def attempt(steady_case: SteadyCase) -> tuple[T | ModelError, compiler.steady.DiseaseFree | None]:
        try:
            return (found := find(steady_case)), found.disease_free
        except ModelError as failure:
            if failure.diagnostics[0].code not in _NO_REST:
                raise
            return failure, None

    found, clear = attempt(steady_case)
    if steady_case.model.infected and clear is None and (counting := without_counters(steady_case)):
        other, clear = attempt(counting)
        steady_case, found = (counting, other) if clear else (steady_case, found)
    if steady_case.model.infected and (clear is None or _loses_cells(clear)):
        counting = without_counters(steady_case) or replace(steady_case, long_run=compiler.steady.LongRun())
        if counting.long_run and (populations := tuple(_restless(counting, solved, clear))):
            proportional = replace(counting, long_run=counting.long_run._replace(populations=populations))
            other, clear = attempt(proportional)
            steady_case, found = (proportional, other) if clear else (steady_case, found)
    if isinstance(found, ModelError):
        raise found
    return steady_case, found


def without_counters(steady_case: SteadyCase) -> SteadyCase | None:
    """Gives the case with its counters, such as the dead, standing still; or None if it has none."""
    counters = compiler.steady.counters_of(replace(steady_case, long_run=None).steady_equations())
    return replace(steady_case, long_run=compiler.steady.LongRun(counters=counters)) if counters else None


def in_proportions(steady_case: SteadyCase, solved: Mapping[str, Floats]) -> SteadyCase | None:
    """Gives the case with its populations as shares of their totals, where the equations allow; or else None."""
    counting = without_counters(steady_case) or steady_case
    counters = counting.long_run.counters if counting.long_run else ()
    populations = tuple(_populations(StateLayout(Linearisation(counting, matrix_free=True), solved)))
    return replace(steady_case, long_run=compiler.steady.LongRun(populations, counters)) if populations else None


def _loses_cells(clear: compiler.steady.DiseaseFree) -> bool:
    """Says whether a cell that is occupied at the start is empty in the steady state without infection."""
    return any(np.any((clear.state[name] == 0) & (start != 0)) for name, start in clear.start.items())


def _restless(
    steady_case: SteadyCase, solved: Mapping[str, Floats], clear: compiler.steady.DiseaseFree | None
) -> Iterator[compiler.steady.Population]:
    """Yields the populations of which a part is empty without infection; or, with no such state, those that change."""
    layout = StateLayout(Linearisation(steady_case, matrix_free=True), solved)
    back = layout.put_back(layout.start)
    for population in _populations(layout):
        start = _size(layout, population, back)
        if clear:
            restless = (_size(layout, population, flatten(clear.state, layout.shapes)) == 0) & (start != 0)
        else:
            change = layout.linearisation(
                layout.unknowns, generic_state(layout.linearisation, back, 0) * ~layout.infected
            )[0].change
            restless = np.abs(_size(layout, population, change)) > 1e-9 * _size(layout, population, np.abs(change))
        if restless.any():
            yield population


def _size(layout: StateLayout, population: compiler.steady.Population, x: Floats) -> Floats:
    """Gives a population's total in the state `x`, for each of its strata that grow independently."""
    arrays, total = split(x, layout.shapes), np.zeros(())
    for name in population.counted:
        axes = layout.residual.axes[name]
        total = total + np.einsum(arrays[name], range(len(axes)), [axes.index(dim) for dim in population.dims])
    return total


def _populations(layout: StateLayout) -> Iterator[compiler.steady.Population]:
    """Yields the sets of variables in which the equations are homogeneous: if all are doubled, so are their changes."""
    residual, linearisation, equations = (
        layout.residual,
        layout.linearisation,
        layout.steady_case.steady_equations().equations,
    )
    if equations.histories or equations.opening:  # these remember sizes, which proportions would lose
        return
    counters = layout.steady_case.long_run.counters if layout.steady_case.long_run else ()
    names, x = (
        [name for name in residual.variables if name not in counters],
        generic_state(linearisation, layout.start, 0),
    )
    _, _, change, floor, _ = linearisation(layout.unknowns, x)[0]

    def cells_of(*members: str) -> Floats:
        return np.asarray(each_cell(layout.shapes, lambda name: name in members), float)

    def excess(growth: Floats) -> tuple[Floats, Floats]:
        """How much faster the change grows than in proportion, by Euler's identity; and what that is small against."""
        pushed = linearisation.jvp(layout.unknowns, x, x * growth)
        return pushed - change * growth, np.abs(pushed) + np.abs(change) + floor

    misses, scales = (np.column_stack(each) for each in zip(*(excess(cells_of(n)) for n in names), strict=True))
    if not np.isfinite(misses).all():
        return
    scale = scales.sum(1)
    basis = scipy.linalg.null_space(misses / ScaledMatrix(scales, np.ones(len(names))).rows[:, None], 1e-8)
    # Where sets do not overlap, the projection on them has a block for each.
    for members in dict.fromkeys(tuple(np.compress(np.abs(row) > 1e-6, names).tolist()) for row in basis @ basis.T):
        hosts = [name for name in members if name in residual.origins.values()]
        if not hosts or np.any(np.abs(excess(cells_of(*members))[0]) > 1e-8 * scale):
            continue
        dims = []
        for dim in residual.axes[hosts[0]]:
            if all(dim in residual.axes[name] for name in members):
                weights = np.random.default_rng(0).uniform(0.5, 1.5, residual.program.sizes[dim])
                along = {n: weights.reshape([-1 if d == dim else 1 for d in residual.axes[n]]) for n in members}
                dims += [dim] * bool(np.all(np.abs(excess(flatten(along, layout.shapes))[0]) <= 1e-8 * scale))
        groups = {name: layout.model.variables[residual.owners[name]].group for name in members}
        counted = tuple(name for name in members if groups[name] == groups[hosts[0]])
        yield compiler.steady.Population(members, counted, tuple(dims))


class LongRunGrowth:
    """Computes how counters and populations go on changing at an equilibrium that set them aside."""

    def __init__(self, steady_case: SteadyCase, solved: Mapping[str, Floats]) -> None:
        self.long_run = steady_case.long_run or compiler.steady.LongRun()
        self.layout = StateLayout(Linearisation(replace(steady_case, long_run=None), matrix_free=True), solved)

    def with_counters(self, x: Floats, unknowns: Floats, settings: Mapping[str, Floats] | None = None) -> Floats:
        """Gives the state with each counter that goes on changing made infinite."""
        layout, counters = self.layout, self.long_run.counters
        change = layout.linearisation(unknowns, x, (), settings)[0].change
        moves = each_cell(layout.shapes, lambda name: name in counters) & (change != 0)
        return np.where(moves, np.copysign(np.inf, change), x)

    def growth_rates(self, x: Floats) -> dict[str, tuple[float, float]]:
        """Gives each population's least and greatest rate of growth among its strata, per unit of time."""
        layout, rates = self.layout, {}
        change, period = layout.linearisation(layout.unknowns, x)[0].change, layout.residual.period
        for population in self.long_run.populations:
            with np.errstate(all="ignore"):
                rate = np.nan_to_num(_size(layout, population, change) / _size(layout, population, x))
            rate = np.log1p(rate) / period if period else rate
            rates[population_name(layout.steady_case, population)] = float(rate.min()), float(rate.max())
        return rates


def with_infinite_values(
    found: compiler.steady.SteadyState, values: Mapping[str, float]
) -> compiler.steady.SteadyState:
    """Gives the equilibrium with those of the `values` that are infinite, and with no formula for them."""
    endless = {cell: value for cell, value in values.items() if np.isinf(value)}
    exact = {cell: formula for cell, formula in found.formulas.exact.items() if cell not in endless}
    steps = tuple(step for step in found.formulas.derivation.steps if step.symbol.name not in endless)
    formulas = replace(found.formulas, exact=exact, derivation=replace(found.formulas.derivation, steps=steps))
    return replace(found, values={**found.values, **endless}, formulas=formulas)


def population_name(steady_case: SteadyCase, population: compiler.steady.Population) -> str:
    """Names a population by its group, or else as the sum of its variables."""
    owners = [steady_case.steady_equations().equations.variables[name].owner for name in population.counted]
    return steady_case.model.variables[owners[0]].group or " + ".join(owners)
