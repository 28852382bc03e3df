"""A run that stops at each row of the data, and the log density of what was seen there."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import Array, CellKey, Program, RunInputs, State
from schisto.dsl import Floats, Model, Sheet, Span, error, hidden_name, suggest, warn

from ...case import Case
from ...simulation import UNSOLVED, Arguments, Outcome, Simulation
from ...timing import Schedule, check_whole_numbers, schedule
from ...tracing import jax, jnp
from .observed import ObservationModel, dynamics, program_for, reads
from .periods import warn_of_periods
from .rows import Rows, fault, observed_in, read_rows
from .timeline import Stops, Timeline, lay_out
from .times import read_times, step_of, targets_of, time_at

TOTAL = hidden_name("log likelihood")


class Carry(NamedTuple):
    state: State
    since: State  # for each `incidence`, what each clock has counted beyond what the state holds


@dataclass(frozen=True, eq=False)
class FitData:
    """A table of data, matched with the observations of a case."""

    case: Case
    sheet: Sheet
    rows: Mapping[ObservationModel, Rows]
    targets: Floats  # of each row of the sheet
    simulation: Simulation

    @classmethod
    def match(
        cls,
        case: Case,
        sheet: Sheet,
        varying: Collection[CellKey],
        extremes: Iterable[Case] = (),
        until: bool = False,
    ) -> FitData:
        """Lanes will vary the cells `varying`, at most as far as the `extremes`. `until` drops rows after the end."""
        model, observed = case.model, observed_in(case.model, sheet)
        program, start = program_for(case, observed, extremes), float(model.time.start)
        times = read_times(model, sheet) if sheet.has("time") else np.full(sheet.length, start)
        late = times > (float(model.time.until) if until and model.time.until is not None else np.inf)
        rows = dict(zip(observed, read_rows(model, sheet, observed, ~late), strict=True))
        undated = np.zeros(sheet.length, bool)
        read = {one: reads(program, (program.outputs[name] for name in one.arguments)) for one in observed}
        for one, own in rows.items():
            if read[one] - set(one.slots):
                undated[own.numbers] |= np.isnan(times[own.numbers]) & own.filled
                _check_dated(model, sheet, one, own)
        if undated.any():
            raise fault("E1257", sheet, undated, "time", "is empty", "the observation changes with time")
        targets = targets_of(model, sheet, np.where(late | np.isnan(times), start, times))
        for one, own in rows.items():
            if not read[one].isdisjoint(program.marks):
                warn_of_periods(model, sheet, one, own, targets)
        check_whole_numbers(case)
        plain = Simulation.of(case, (), _schedule(model, targets), varying)
        arguments = plain.arguments._replace(constants=case.constants(program), targets=None)
        return cls(case, sheet, rows, targets, replace(plain, program=program, arguments=arguments))

    @property
    def reports(self) -> Schedule:
        return _schedule(self.case.model, self.targets)

    @property
    def count(self) -> int:
        return sum(int(rows.filled.sum()) for rows in self.rows.values())

    def evidence(self, pauses: Sequence[float] | Floats = ()) -> LogLikelihood:
        """The run also stops at the targets `pauses`."""
        program, model, last = self.simulation.program, self.case.model, self.targets.max()
        reports: Any = None
        if not reads(program, dynamics(program)).isdisjoint(program.marks):
            # The model acts on its own `incidence`, which goes on counting from report to report.
            end = max(model.time.until or model.time.start, Fraction(int(time_at(model, last)) + 1))
            reports = schedule(replace(model, time=replace(model.time, until=end))).targets
            reports = reports[reports <= last]
        options = {"counts": bool(program.marks), "reports": reports, "pauses": pauses}
        return LogLikelihood(
            self.simulation, tuple(self.rows), lay_out(model, self.sheet, self.rows, self.targets, **options)
        )


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """Work for `Blocks`. Its outputs are `TOTAL` and, at every stop, each observation's log density and arguments."""

    simulation: Simulation
    observed: tuple[ObservationModel, ...]
    timeline: Timeline
    longest: int = 0  # in reverse mode, the most steps from one stop to the next

    def using(self, **choices: bool) -> LogLikelihood:
        return replace(self, simulation=self.simulation.using(**choices))

    @property
    def structure(self) -> tuple[object, ...]:
        run = self.simulation
        options = run.options if run.options.reverse else replace(run.options, repeats=1)
        code = run.program.structure, run.solver.structure, options
        return "evidence", *code, self.observed, self.timeline.clocks, self.longest

    @cached_property
    def arguments(self) -> tuple[Arguments, Stops]:
        stops = self.timeline.stops
        counted = stops if self.simulation.program.continuous else stops._replace(target=stops.target.astype(np.int64))
        return self.simulation.arguments, counted

    def allowing(self, steps: float) -> tuple[Arguments, Stops]:
        """The arguments of a run that is given up after so many steps."""
        return self.simulation.allowing(steps).arguments, self.arguments[1]

    @property
    def width(self) -> int:
        return self.simulation.width

    @property
    def bytes_a_lane(self) -> int:
        return sum(8 * self.timeline.stops.values[one.name].size * (1 + len(one.arguments)) for one in self.observed)

    def __call__(self, arguments: tuple[Arguments, Stops], lanes: RunInputs) -> Outcome:
        return self.run(*self.simulation.stepper(arguments[0], lanes), arguments[1])

    def run(self, stepper: compiler.Stepper, solved: Array, stops: Stops) -> Outcome:
        carry, seen = jax.lax.scan(lambda carry, stop: self.visit(stepper, carry, stop), self.start(stepper), stops)
        densities = self.densities(stops, seen)
        status = jnp.where(solved, stepper.status(carry.state), UNSOLVED)
        total = jnp.where(status == 0, added(densities.values()), jnp.nan)
        return Outcome({TOTAL: total, **densities, **seen}, status, stepper.lowest(carry.state))

    def start(self, stepper: compiler.Stepper) -> Carry:
        state, clocks = stepper.start(), self.timeline.clocks
        return Carry(state, {name: jnp.zeros((clocks, *state[name].shape)) for name in stepper.program.marks})

    def visit(self, stepper: compiler.Stepper, carry: Carry, stop: Stops) -> tuple[Carry, dict[str, Array]]:
        """Goes to one stop, and gives the arguments of the distributions there."""
        state = self._advance(stepper, carry.state, stop.target)
        left, counts, since = {}, {}, {}
        for name, each in carry.since.items():
            own, each = jax.lax.broadcasted_iota(int, each.shape, 0) == stop.clock, each + state[name][None]
            counts[name] = jnp.where(own, each, 0.0).sum(0) if len(each) > 1 else each[0]
            left[name] = jnp.where(stop.reports, 0.0, state[name])
            since[name] = jnp.where(own & stop.restarts, 0.0, each) - left[name][None]
        seen = stepper.read(state | counts | {name: cells[..., None] for name, cells in stop.slots.items()})
        state = state | left
        return Carry(state, since), {name: seen[name] for one in self.observed for name in one.arguments}

    def densities(self, stops: Stops, seen: Mapping[str, Array]) -> dict[str, Array]:
        """Of one stop or of all, with 0 where there is no row."""
        found = {}
        for one in self.observed:
            values, arguments = stops.values[one.name][..., None], [seen[name] for name in one.arguments]
            present = ~jnp.isnan(values)
            if one.split:
                axes = tuple(one.dims.index(dim) - len(one.dims) - 1 for dim in one.split)
                density = _multinomial(jnp.where(present, values, 0.0), present, arguments[0], arguments[1], axes)
            else:
                density = compiler.random.log_density(one.family, jnp.where(present, values, 1.0), *arguments)
            found[one.name] = jnp.where(present, density, 0.0)
        return found

    def _advance(self, stepper: compiler.Stepper, state: State, target: Array) -> State:
        if not self.longest or not isinstance(stepper, compiler.DiscreteStepper):
            return stepper.advance(state, target)

        def step(state: State, _: None) -> tuple[State, None]:
            return jax.lax.cond(stepper.steps(state) < target, stepper.step, dict, state), None

        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, length=self.longest)[0]


def added(arrays: Iterable[Array]) -> Array:
    """The sum of all cells, for each lane."""
    return sum(array.reshape(prod(array.shape[:-1]), -1).sum(0) for array in arrays)


def empty_slots(program: Program, observed: Iterable[ObservationModel]) -> State:
    return {name: jnp.zeros((*program.shape(dims), 1)) for one in observed for name, dims in one.slots.items()}


def _multinomial(counts: Array, present: Array, n: Array, shares: Array, axes: tuple[int, ...]) -> Array:
    """The cells without a row are one further class. Those with one divide its term and that of `n` between them."""
    from jax.scipy.special import gammaln, xlogy

    def term(count: Array, share: Array) -> Array:
        return xlogy(count, jnp.where(count == 0, 1.0, share)) - gammaln(count + 1)

    valid = (shares >= 0) & (jnp.abs(shares.sum(axes, keepdims=True) - 1) < 1e-6)
    rest = n - counts.sum(axes, keepdims=True)
    whole = gammaln(n + 1) + term(jnp.maximum(rest, 0), jnp.where(present, 0.0, shares).sum(axes, keepdims=True))
    whole = jnp.where(rest < 0, -jnp.inf, whole) / jnp.maximum(present.sum(axes, keepdims=True), 1)
    return jnp.where(valid, term(counts, shares) + whole, jnp.nan)


def _schedule(model: Model, targets: Floats) -> Schedule:
    distinct = np.unique(targets)
    counted: Any = distinct.astype(np.int64) if step_of(model.time) else distinct
    return Schedule(time_at(model, distinct), counted)


def _check_dated(model: Model, sheet: Sheet, one: ObservationModel, rows: Rows) -> None:
    """For an observation that changes with time. One row a cell may be a survey at the start; more cannot be."""
    if sheet.has("time"):
        return
    cells = set(zip(*(position[rows.filled] for position in rows.positions.values()), strict=True))
    message = f"`{sheet.file}` has no column `time`, and `{one.name}` changes with time"
    hint = suggest("time", sheet.headers, f"head a column `time`, in {model.time.unit}s").replace(
        "did you mean", "rename"
    )
    if rows.filled.sum() > max(len(cells), 1):
        raise error("E1261", message, Span(sheet.file), hint.rstrip("?"))
    warn("W1262", f"{message}, so it is read at the start", Span(sheet.file), hint.rstrip("?"))
