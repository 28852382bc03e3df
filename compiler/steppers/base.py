"""What the steppers of all schemes share: the start, reports, and updates that only some lanes make."""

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
from .inputs import FIRST_KEY, STATUS, Array, CellKey, Constants, RunInputs, SolverOptions, State, Status
from .operations.arithmetic import select, truth
from .operations.indexing import align, spread
from .timetable import Timer, in_row, slack

_LOWEST, _LARGEST = hidden_name("lowest"), hidden_name("largest at the start")
_ROUNDING = 1e-12  # of the largest compartment


class Stepper(ABC):
    """Pure functions from state to state, for one set of inputs. Make it inside the function that is compiled."""

    working: tuple[str, ...] = ()  # the entries that a kind of stepper adds to the state, and that need no saving

    def __init__(self, program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> None:
        self.program, self.options = program, options
        self.width = max(leaf.shape[-1] for leaf in jax.tree.leaves(lanes))
        self.saved = lanes.saved or {}
        first = lanes._replace(key=self.saved.get(FIRST_KEY, lanes.key))
        self.constant = NodeEvaluator.constant(program, constants, first)
        self.constant.lanes = lanes  # a resumed run keeps its once-a-run draws, whatever its key is now
        self.triggers = [trigger for trigger in (program.closing, *program.agenda) if trigger]
        self._start = self.time_after(0.0)
        self._slack_at_start = slack(self._start)
        self.timers = {t.name: Timer(t, self.constant) for t in self.triggers if t.condition is None}

    def time_after(self, steps: Array) -> Array:
        """Give the time after so many steps from the start."""
        first, stride, unit = (self.constant[node] for node in self.program.clock)
        return (first + steps * stride) / unit

    def start(self) -> State:
        """Build the initial state: the variables, the time, the status, and when each trigger is due."""
        state = self.evaluate(self.constant, self.program.initial)
        state |= {name: self.wide(value) for name, value in self.saved.items() if name in state}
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
        return self.track_lowest(state | {_LARGEST: self._largest(state)})

    def resume(self, target: Array) -> State:
        """Build the state in which a saved run goes on from `target`, under this program's timetable and controls."""
        fresh = self.start()
        state = fresh | {name: self.wide(value) for name, value in self.saved.items() if name in fresh}
        state[STATUS] = jnp.where(state[STATUS] == 0, fresh[STATUS], float(Status.NOT_FINITE))
        state |= self.clock_at(target)
        for trigger in self.program.agenda:
            if trigger.condition is None and self._is_switch(trigger):
                has_fired = fresh[trigger.name] < state[trigger.name]
                new = self.evaluate(self.constant, trigger.updates[0])
                state |= {name: self.where(has_fired, value, state[name]) for name, value in new.items()}
        return state

    def _is_switch(self, trigger: Trigger) -> bool:
        """Tell whether a trigger just turns a control on or off. Those flags follow the scenario, and are not saved."""
        changed = trigger.changes[1:]
        return bool(changed) and not any(name in self.program.lasting or name in self.program.packs for name in changed)

    @abstractmethod
    def clock_at(self, target: Array) -> State:
        """Give the time, and when each timed trigger is next due, in the state that a report at `target` sees."""

    def carried(self, state: State) -> State:
        """Give the entries of a state that must be saved: all but those that `resume` makes afresh."""
        flags = (name for trigger in self.program.agenda if self._is_switch(trigger) for name in trigger.changes[1:])
        afresh = {TIME, _LARGEST, *self.timers, *flags, *self.working}
        return {name: value for name, value in state.items() if name not in afresh and not name.startswith(_LOWEST)}

    def timetable(self, start: Array) -> State:
        """Give when each timed trigger is first due, in a run that starts at `start`. No step ends at the start."""
        due = {name: timer.first(start) for name, timer in self.timers.items()}
        if closing := self.program.closing:
            first, timer = due[closing.name], self.timers[closing.name]
            due[closing.name] = jnp.where(first > start + self.slack(start), first, timer.following(first))
        return due

    @abstractmethod
    def advance(self, state: State, target: Array) -> State:
        """Run on to the state that a report at `target` sees. That is a number of steps, or under `ode` a time."""

    def read(self, state: State) -> dict[str, Array]:
        """Evaluate the program's outputs in a state."""
        return self.evaluate(self.constant.at(self.apply(state, self.program.refresh)), self.program.outputs)

    def input(self, cells: CellKey) -> Array:
        """Give the starting value of some cells of a parameter or variable, with the axes in the declared order."""
        name, index = cells
        _, dims, node = self.program.inputs[name]
        value = align(self.constant[node], self.program.nodes[node].dims, dims)
        return self.wide(value[tuple(slice(None) if at < 0 else at for at in index)])

    def trace(self, state: State) -> list[Array]:
        """Evaluate all the nodes of `Program.traceable` in a state, to find the origin of a NaN."""
        evaluator, groups = self.constant.at(state), self.program.traceable
        evaluator.prepare([number for group in groups for number in group])
        return [evaluator.joined(group) for group in groups]

    def rekey(self, key: Array) -> State:
        """Make later draws follow a new key, and return new values for the entries of the state that were drawn ahead.

        Draws that last a whole run stay as they are.
        """
        self.constant.lanes = self.constant.lanes._replace(key=key)
        return {}

    def slack(self, time: Array) -> Array:
        """Give the rounding error to allow in a time. Times are counted from the start, so they carry its error too."""
        return slack(time) + self._slack_at_start

    def mark(self, state: State) -> State:
        """Restart the count of each `incidence`, as is done after a report."""
        return self.apply(state, [self.program.marks])

    def status(self, state: State, outputs: Iterable[Array] = ()) -> Array:
        """Give each lane's `Status`, which is `NOT_FINITE` if it was fine but a variable or an output is not finite."""
        state = self.apply(state, self.program.refresh)  # a step leaves the draws that it does not read as they were
        values = [*(state[name] for name in self.program.variables), *outputs]
        finite = self.everywhere(map(jax.lax.is_finite, values))
        return jnp.where((state[STATUS] == 0) & ~finite, float(Status.NOT_FINITE), state[STATUS])

    def lowest(self, state: State) -> Array:
        """Give the most negative size that any compartment has had, or 0 if none was negative by more than rounding."""
        lows = [value.reshape(-1, self.width).min(0) for name, value in state.items() if name.startswith(_LOWEST)]
        lowest = reduce(jnp.minimum, lows, jnp.zeros(self.width))
        return jnp.where(lowest < -_ROUNDING * jnp.maximum(state[_LARGEST], self._largest(state)), lowest, 0.0)

    def _largest(self, state: State) -> Array:
        sizes = (state[name].reshape(-1, self.width).max(0) for name in self.program.compartments)
        return jax.lax.stop_gradient(reduce(jnp.maximum, sizes, jnp.zeros(self.width)))

    def track_lowest(self, state: State) -> State:
        """Update the state's record of the lowest size that the compartments have had."""
        state = dict(state)
        for name in self.program.compartments:
            size, lowest = jax.lax.stop_gradient(state[name]), state[self._lowest_of(name)]
            state[self._lowest_of(name)] = select(jax.lax.lt(size, lowest), size, lowest)
        return state

    def track_shortfalls(self, state: State) -> State:
        """Record, as if it were a negative size, any flux that asks an emptied compartment for more."""
        for value in map(self.constant.at(state).__getitem__, self.program.shortfalls):
            least = jax.lax.stop_gradient(self.wide(value)).reshape(-1, self.width).min(0)
            state = state | {_LOWEST: jnp.fmin(state[_LOWEST], least)}
        return state

    def _lowest_of(self, name: str) -> str:
        """Name the entry of the state that records the lows of all compartments with this one's dimensions."""
        return " ".join([_LOWEST, *self.program.variables[name]])

    def everywhere(self, conditions: Iterable[Array]) -> Array:
        """Tell for each lane whether all the conditions hold in all their cells."""
        by_shape: dict[tuple[int, ...], Array] = {}
        for condition in conditions:
            by_shape[condition.shape] = jax.lax.bitwise_and(by_shape.get(condition.shape, True), condition)
        whole = (condition.reshape(-1, condition.shape[-1]).all(0) for condition in by_shape.values())
        return reduce(jnp.logical_and, whole, jnp.ones(self.width, bool))

    def wide(self, value: Array) -> Array:
        """Broadcast a value so that it has an entry for every lane."""
        return spread(value, value.shape[:-1], self.width)

    def evaluate(self, evaluator: NodeEvaluator, assignments: Assignments) -> State:
        """Give the value of each assigned node, with an entry for every lane."""
        return {name: self.wide(value) for name, value in evaluator.all(assignments).items()}

    def apply(self, state: State, updates: Iterable[Assignments]) -> State:
        """Make some updates to a state, one after another, in all lanes."""
        for update in updates:
            state = state | self.evaluate(self.constant.at(state), update)
        return state

    def effects(self, state: State, trigger: Trigger, fires: Array) -> State:
        """Give the new values of all that a trigger changes, in the lanes that `fires`. A table fires `state[ROW]`."""
        if trigger.kinds:
            return self._row_effects(state, trigger, fires)
        new = self.apply(state, trigger.updates)
        new = {name: new[name] for update in trigger.updates for name in update}
        if trigger.condition is None:
            new[trigger.name] = self.timers[trigger.name].following(state[trigger.name])
        else:
            new[trigger.name] = jnp.ones(self.width)
        return {name: self.where(fires, value, state[name]) for name, value in new.items()}

    def _row_effects(self, state: State, table: Trigger, fires: Array) -> State:
        """Give the new values of all that a table of events changes when its row `state[ROW]` fires in some lanes."""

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
        """Give the state after a trigger has fired in the lanes that `fires`. If none does, no work is done."""
        unchanged = {name: state[name] for name in trigger.changes}
        changed: State = jax.lax.cond(fires.any(), lambda: self.effects(state, trigger, fires), lambda: unchanged)
        return state | changed

    def turned_true(self, state: State, trigger: Trigger) -> tuple[State, Array]:
        """Give a state that rearms each `when` that is false, and then the lanes in which one has turned true."""
        holds = truth(self.constant.at(state).raw(trigger.condition or 0))
        fired = jnp.where(holds, state[trigger.name], 0.0)
        return state | {trigger.name: fired}, holds & (fired == 0)

    @staticmethod
    def where(lanes: Array, yes: Array, no: Array) -> Array:
        """Take `yes` in the chosen lanes, and `no` in the others."""
        return jnp.where(jnp.expand_dims(lanes, tuple(range(max(yes.ndim, no.ndim) - 1))), yes, no)
