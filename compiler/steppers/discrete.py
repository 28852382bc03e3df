"""The stepper of the schemes that go step by step."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from schisto.dsl import hidden_name

from ..program.ir import REPEAT, ROW, TIME, Trigger
from .base import Stepper
from .inputs import STATUS, Array, State, Status
from .timetable import first_row

STEP = hidden_name("step")


class DiscreteStepper(Stepper):
    """A stepper for `euler` and `hazard`, whose lanes all take the same steps of one length."""

    working = (STEP,)

    def start(self) -> State:
        """Build the initial state, with a count of steps."""
        return super().start() | {STEP: jnp.zeros((), int)}

    def clock_at(self, target: Array) -> State:
        """Give the time after `target` steps, and the triggers' times. What fell due in the last step is pending."""
        steps = jnp.asarray(target, int)
        last, first = self.time_after(steps - 1.0), self.timetable(self._start)
        due = {name: timer.past(last + self._slack_at_start) for name, timer in self.timers.items()}
        due = {name: jnp.where(steps > 0, time, first[name]) for name, time in due.items()}
        return due | {STEP: steps, TIME: self.time_after(steps.astype(float))}

    def advance(self, state: State, target: Array) -> State:
        """Take steps until `target` of them have been taken since the start."""
        return jax.lax.while_loop(lambda state: state[STEP] < target, self.step, state)

    @staticmethod
    def steps(state: State) -> Array:
        """Give the number of steps that have been taken since the start."""
        return state[STEP]

    def step(self, state: State) -> State:
        """Fire the triggers that are due, and then take one step."""
        state = self.apply(state, self.program.before_triggers)
        now = state[TIME] + self.slack(state[TIME]) if self.timers else None
        if self.program.before_firing:
            state = self._draw_if_due(state, now)
        for trigger in self.program.agenda:
            if trigger.condition is None:
                state = self._fire_all_due(state, trigger, now)
            else:
                state, fires = self.turned_true(state, trigger)
                state, _ = self.turned_true(self.fire(state, trigger, fires), trigger)
        if self.program.triggers:
            state = self.track_lowest(state)
        state = self.apply(self.track_shortfalls(state), self.program.step)
        steps = state[STEP] + 1
        return self.track_lowest(state | {STEP: steps, TIME: self.time_after(steps.astype(float))})

    def _draw_if_due(self, state: State, now: Array) -> State:
        """Make the held draws that timed events read, from the state before any of them, if some trigger is due."""
        old = {name: state[name] for update in self.program.before_firing for name in update}

        def drawn() -> State:
            new = self.apply(state, self.program.before_firing)
            return {name: new[name] for name in old}

        due = jnp.stack([(state[name] <= (now[None] if state[name].ndim > 1 else now)).any() for name in self.timers])
        new: State = jax.lax.cond(due.any(), drawn, lambda: old)
        return state | new

    def _fire_all_due(self, state: State, trigger: Trigger, now: Array) -> State:
        """Fire a timed trigger as often as it is due: a period may be shorter than the step, and rows take turns."""

        def due(changed: State) -> Array:
            return changed[trigger.name] <= (now[None] if trigger.kinds else now)

        def waiting(changed: State) -> Array:
            return due(changed).any(0) if trigger.kinds else due(changed)

        def once_more(changed: State) -> State:
            turn = {REPEAT: changed[REPEAT]}
            if trigger.kinds:
                turn[ROW] = first_row(due(changed))
                turn[REPEAT] = jnp.where(turn[ROW] == changed[ROW], changed[REPEAT], 0.0)
            return self.effects(state | changed | turn, trigger, waiting(changed)) | turn | {REPEAT: turn[REPEAT] + 1}

        def repeatedly(changed: State) -> Any:
            n = self.options.repeats * (len(trigger.kinds) or 1)
            return jax.lax.fori_loop(0, n, lambda _, old: jax.lax.cond(due(old).any(), once_more, dict, old), changed)

        changed = {name: state[name] for name in trigger.changes} | {REPEAT: jnp.zeros(1)}
        if trigger.kinds:
            lanes = state[trigger.name].shape[-1]
            changed |= {REPEAT: jnp.zeros(lanes), ROW: jnp.zeros(lanes, int)}
        if not self.options.reverse:
            changed = jax.lax.while_loop(lambda changed: due(changed).any(), once_more, changed)
            return state | {name: changed[name] for name in trigger.changes}
        changed = jax.lax.cond(due(changed).any(), repeatedly, dict, changed) if trigger.kinds else repeatedly(changed)
        status = jnp.where(waiting(changed), float(Status.STALLED), state[STATUS])
        return state | {name: changed[name] for name in trigger.changes} | {STATUS: status}
