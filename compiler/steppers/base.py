"""What the machines of all schemes share: the start, reports, and updates that only some lanes make."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from schisto.dsl import hidden_name

from ..program.ir import ROW, TIME, Assignments, Program, Trigger
from .evaluator import NodeEvaluator
from .inputs import STATUS, Array, CellKey, Constants, RunInputs, SolverOptions, State, Status
from .operations.arithmetic import select, truth
from .operations.indexing import align, spread
from .timetable import Timer, in_row, slack

_LOWEST, _LARGEST = hidden_name("lowest"), hidden_name("largest at the start")
_ROUNDING = 1e-12  # of the largest compartment


class Stepper(ABC):
    """Pure functions from state to state, for one set of inputs. Make it inside the function that is compiled."""

    def __init__(self, program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> None:
        self.program, self.options, self.key = program, options, lanes.key
        self.width = max(leaf.shape[-1] for leaf in jax.tree.leaves(lanes))
        self.constant = NodeEvaluator.constant(program, constants, lanes)
        triggers = [trigger for trigger in (program.closing, *program.agenda) if trigger]
        self._start = self.time_after(0.0)
        self._slack_at_start = slack(self._start)
        self.timers = {t.name: Timer(t, self.constant) for t in triggers if t.condition is None}

    def time_after(self, steps: Array) -> Array:
        first, stride, unit = (self.constant[node] for node in self.program.clock)
        return (first + steps * stride) / unit

    def start(self) -> State:
        state = {name: self.wide(value) for name, value in self.constant.all(self.program.initial).items()}
        state[TIME], state[STATUS] = self._start, jnp.zeros(self.width)
        state |= self.timetable(state[TIME])
        for period in (timer.period for timer in self.timers.values() if timer.period is not None):
            state[STATUS] = jnp.where(period > 0, state[STATUS], float(Status.STALLED))
        # In place of its next time, a `when` holds whether its condition was true.
        state |= {t.name: jnp.zeros(self.width) for t in self.program.triggers if t.condition is not None}
        for name in self.program.compartments:
            state[self._lowest_of(name)] = jnp.zeros_like(state[name])
        if self.program.shortfalls:
            state[_LOWEST] = jnp.zeros(self.width)
        return self.watch(state | {_LARGEST: self._largest(state)})

    def timetable(self, start: Array) -> State:
        """When each timed trigger is first due, in a run that starts then. No step ends at the start."""
        due = {name: timer.first(start) for name, timer in self.timers.items()}
        if closing := self.program.closing:
            first, timer = due[closing.name], self.timers[closing.name]
            due[closing.name] = jnp.where(first > start + self.slack(start), first, timer.following(first))
        return due

    @abstractmethod
    def advance(self, state: State, target: Array) -> State:
        """The state that a report at `target` sees. That is a number of steps, or under `ode` a time."""

    def read(self, state: State) -> dict[str, Array]:
        evaluator = self.constant.at(self.apply(state, self.program.refresh))
        return {name: self.wide(value) for name, value in evaluator.all(self.program.outputs).items()}

    def input(self, cells: CellKey) -> Array:
        """The value of an input at the start, with its axes in the declared order."""
        name, index = cells
        _, dims, node = self.program.inputs[name]
        value = align(self.constant[node], self.program.nodes[node].dims, dims)
        return self.wide(value[tuple(slice(None) if at < 0 else at for at in index)])

    def trace(self, state: State) -> list[Array]:
        """The values of the nodes of `Program.traceable`, for finding the origin of a NaN."""
        evaluator, groups = self.constant.at(state), self.program.traceable
        evaluator.prepare([number for group in groups for number in group])
        return [evaluator.joined(group) for group in groups]

    def rekey(self, key: Array) -> State:
        """Later draws follow this key; those that last a whole run stay. Gives what the state drew ahead, anew."""
        self.constant.lanes = self.constant.lanes._replace(key=key)
        return {}

    def slack(self, time: Array) -> Array:
        """Times are counted from the start, so those near 0 carry its rounding error."""
        return slack(time) + self._slack_at_start

    def mark(self, state: State) -> State:
        """After a report: `incidence` counts from here."""
        return self.apply(state, [self.program.marks])

    def status(self, state: State, outputs: Iterable[Array] = ()) -> Array:
        values = [*(state[name] for name in self.program.variables), *outputs]
        finite = self.everywhere(map(jax.lax.is_finite, values))
        return jnp.where((state[STATUS] == 0) & ~finite, float(Status.NOT_FINITE), state[STATUS])

    def lowest(self, state: State) -> Array:
        """The most negative size that any compartment has had; or 0 if none was negative by more than rounding."""
        lows = [value.reshape(-1, self.width).min(0) for name, value in state.items() if name.startswith(_LOWEST)]
        lowest = reduce(jnp.minimum, lows, jnp.zeros(self.width))
        return jnp.where(lowest < -_ROUNDING * jnp.maximum(state[_LARGEST], self._largest(state)), lowest, 0.0)

    def _largest(self, state: State) -> Array:
        sizes = (state[name].reshape(-1, self.width).max(0) for name in self.program.compartments)
        return jax.lax.stop_gradient(reduce(jnp.maximum, sizes, jnp.zeros(self.width)))

    def watch(self, state: State) -> State:
        state = dict(state)
        for name in self.program.compartments:
            size, lowest = jax.lax.stop_gradient(state[name]), state[self._lowest_of(name)]
            state[self._lowest_of(name)] = select(jax.lax.lt(size, lowest), size, lowest)
        return state

    def watch_shortfalls(self, state: State) -> State:
        """They count as negative sizes."""
        for value in map(self.constant.at(state).__getitem__, self.program.shortfalls):
            least = jax.lax.stop_gradient(self.wide(value)).reshape(-1, self.width).min(0)
            state = state | {_LOWEST: jnp.fmin(state[_LOWEST], least)}
        return state

    def _lowest_of(self, name: str) -> str:
        return " ".join([_LOWEST, *self.program.variables[name]])

    def everywhere(self, conditions: Iterable[Array]) -> Array:
        """For each lane, whether all the conditions hold in all their cells."""
        by_shape: dict[tuple[int, ...], Array] = {}
        for condition in conditions:
            by_shape[condition.shape] = jax.lax.bitwise_and(by_shape.get(condition.shape, True), condition)
        whole = (condition.reshape(-1, condition.shape[-1]).all(0) for condition in by_shape.values())
        return reduce(jnp.logical_and, whole, jnp.ones(self.width, bool))

    def wide(self, value: Array) -> Array:
        return spread(value, value.shape[:-1], self.width)

    def apply(self, state: State, updates: Iterable[Assignments]) -> State:
        for update in updates:
            state = state | {name: self.wide(value) for name, value in self.constant.at(state).all(update).items()}
        return state

    def fired(self, state: State, trigger: Trigger, fires: Array) -> State:
        """The new values of all that a trigger changes, in the lanes where it fires. A table fires `state[ROW]`."""
        if trigger.kinds:
            return self._row_fired(state, trigger, fires)
        new = self.apply(state, trigger.updates)
        new = {name: new[name] for update in trigger.updates for name in update}
        if trigger.condition is None:
            new[trigger.name] = self.timers[trigger.name].following(state[trigger.name])
        else:
            new[trigger.name] = jnp.ones(self.width)
        return {name: self.where(fires, value, state[name]) for name, value in new.items()}

    def _row_fired(self, state: State, table: Trigger, fires: Array) -> State:
        def made(update: Assignments, lanes: Array, old: State) -> State:
            new = self.apply(state, [update])
            return {name: self.where(lanes, new[name], old[name]) for name in old}

        due, row = state[table.name], state[ROW]
        changed = {name: state[name] for update in table.updates for name in update}
        for kind, update in enumerate(table.updates):
            old = {name: changed[name] for name in update}
            if len(table.updates) == 1:
                changed |= made(update, fires, old)
            else:
                lanes = fires & (in_row(due, row) & np.equal(table.kinds, kind)[:, None]).any(0)
                changed |= jax.lax.cond(lanes.any(), partial(made, update, lanes), dict, old)
        following = self.timers[table.name].following(due)
        return changed | {table.name: jnp.where(in_row(due, row) & fires[None], following, due)}

    def fire(self, state: State, trigger: Trigger, fires: Array) -> State:
        names = [trigger.name, *(name for update in trigger.updates for name in update)]
        unchanged = {name: state[name] for name in names}
        changed: State = jax.lax.cond(fires.any(), lambda: self.fired(state, trigger, fires), lambda: unchanged)
        return state | changed

    def turned(self, state: State, trigger: Trigger) -> tuple[State, Array]:
        """Whether a `when` has turned true. One that is false is armed again."""
        holds = truth(self.constant.at(state).raw(trigger.condition or 0))
        fired = jnp.where(holds, state[trigger.name], 0.0)
        return state | {trigger.name: fired}, holds & (fired == 0)

    @staticmethod
    def where(lanes: Array, yes: Array, no: Array) -> Array:
        return jnp.where(jnp.expand_dims(lanes, tuple(range(max(yes.ndim, no.ndim) - 1))), yes, no)
