"""A whole run as one pure function of a block of lanes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, Constants, Program, RunInputs, SolverOptions, State

from .case import Case
from .steady.unknowns.solution import solver_for
from .steady.unknowns.solver import Solver
from .timing import Schedule, check_timing
from .tracing import jax, jnp

UNSOLVED = -1.0  # a status, beside those of `compiler.Status`
LANES, _MOST_CELLS = 8, 1 << 16  # of a block


class Arguments(NamedTuple):
    constants: Constants
    solver: Any
    targets: Array


class Outcome(NamedTuple):
    outputs: Mapping[str, Array]  # time first, then the dimensions in the model's order; all NaN if the run failed
    status: Array
    lowest: Array


class Stops(NamedTuple):
    """Reverse mode needs loops of a known length: the run is cut into stretches of at most `longest` steps."""

    targets: tuple[int, ...]
    reports: tuple[int, ...]  # positions in `targets`
    longest: int


@dataclass(frozen=True, eq=False)
class Simulation:
    program: Program
    solver: Solver
    options: SolverOptions
    arguments: Arguments

    @classmethod
    def of(cls, case: Case, outputs: Iterable[str], reports: Schedule, varying: Collection[CellKey] = ()) -> Simulation:
        """`varying` are the cells that lanes will vary or nudge."""
        program, solver = case.program(outputs), solver_for(case, varying)
        options = SolverOptions(may_give_up=program.continuous, repeats=check_timing(case, float(reports.times[-1])))
        return cls(program, solver, options, Arguments(case.constants(program), solver.arguments, reports.targets))

    def using(self, **choices: bool) -> Simulation:
        """With other choices of `SolverOptions`."""
        return replace(self, options=replace(self.options, **choices))

    def allowing(self, steps: float) -> Simulation:
        """One whose runs are given up after so many steps."""
        constants = self.arguments.constants._replace(allowance=np.float64(steps))
        return replace(self, arguments=self.arguments._replace(constants=constants))

    @property
    def structure(self) -> tuple[object, ...]:
        """All that decides the code. Numbers, in `arguments`, do not."""
        options = self.options if self.options.reverse else replace(self.options, repeats=1)
        return self.program.structure, self.solver.structure, options, self._stops()

    @property
    def width(self) -> int:
        """How many lanes make a block: one vector, unless that would not stay in cache."""
        cells = sum(prod(self.program.shape(dims)) for dims in self.program.variables.values())
        return self.solver.most_lanes or (LANES if LANES * cells <= _MOST_CELLS else 1)

    def stepper(self, arguments: Arguments, lanes: RunInputs) -> tuple[compiler.Stepper, Array]:
        """Also whether the unknowns were solved."""
        solved, found = self.solver(arguments.solver, lanes)
        return compiler.stepper_for(
            self.program, arguments.constants, lanes._replace(solved=solved), self.options
        ), found

    def __call__(self, arguments: Arguments, lanes: RunInputs) -> Outcome:
        stepper, found = self.stepper(arguments, lanes)
        state, stops = stepper.start(), self._stops()
        if isinstance(stepper, compiler.DiscreteStepper) and stops:
            state, outputs = _reversibly(stepper, state, stops)
        else:

            def report(state: State, target: Array) -> tuple[State, dict[str, Array]]:
                state = stepper.advance(state, target)
                return stepper.mark(state), stepper.read(state)

            state, outputs = jax.lax.scan(report, state, arguments.targets)
        status = jnp.where(found, stepper.status(state, outputs.values()), UNSOLVED)
        outputs = {name: stepper.where(status == 0, value, jnp.full(1, jnp.nan)) for name, value in outputs.items()}
        return Outcome(outputs, status, stepper.lowest(state))

    def _stops(self) -> Stops | None:
        if self.program.continuous or not self.options.reverse:
            return None
        reports = np.asarray(self.arguments.targets)
        gaps = np.diff(reports, prepend=0)
        longest = max(1, int(np.median(gaps[gaps > 0])) if gaps.any() else 1, int(reports[-1]) // (4 * len(reports)))
        longest = int(gaps.max()) if 0 < gaps.max() <= 1.25 * longest else longest
        longest = min(longest, 256 * int(np.ceil(np.sqrt(longest) / 256)))  # for memory, which grows with it
        ends = [np.arange(end, end - max(gap, 1), -longest)[::-1] for end, gap in zip(reports, gaps, strict=True)]
        targets = np.concatenate(ends)
        return Stops(tuple(targets.tolist()), tuple(np.searchsorted(targets, reports).tolist()), longest)


def _reversibly(stepper: compiler.DiscreteStepper, state: State, stops: Stops) -> tuple[State, dict[str, Array]]:
    targets, reported = np.array(stops.targets), np.isin(np.arange(len(stops.targets)), stops.reports)
    first = []
    if targets[0] == 0:
        first, state, targets, reported = [stepper.read(state)], stepper.mark(state), targets[1:], reported[1:]
    even = bool(np.all(np.diff(targets, prepend=0) == stops.longest))

    def stretch(state: State, stop: tuple[Array, Array]) -> tuple[State, dict[str, Array]]:
        target, is_report = stop

        def step(state: State, _: None) -> tuple[State, None]:
            if not even:
                return jax.lax.cond(stepper.steps(state) < target, stepper.step, dict, state), None
            return stepper.step(state), None

        state, _ = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, length=stops.longest)
        marked = stepper.mark(state)
        return state | {
            name: jnp.where(is_report, marked[name], state[name]) for name in stepper.program.marks
        }, stepper.read(state)

    # Running each stretch twice keeps memory in bounds, which a short run has no need of.
    long = stops.targets[-1] * sum(value.size for value in state.values()) > 1 << 22
    state, outputs = jax.lax.scan(
        jax.checkpoint(stretch, prevent_cse=False) if long else stretch, state, (targets, reported)
    )
    if not reported.all():
        outputs = {name: value[np.flatnonzero(reported)] for name, value in outputs.items()}
    if first:
        outputs = {name: jnp.concatenate([first[0][name][None], value]) for name, value in outputs.items()}
    return state, outputs
