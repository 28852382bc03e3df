"""The machine of the schemes that go step by step."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from ..program import REPEAT, TIME, Trigger
from .base import Machine
from .inputs import STATUS, Array, State, Status

STEP = "#step"


class Discrete(Machine):
    def start(self) -> State:
        return super().start() | {STEP: jnp.zeros((), int)}

    def advance(self, state: State, target: Array) -> State:
        return jax.lax.while_loop(lambda state: state[STEP] < target, self.step, state)

    @staticmethod
    def steps(state: State) -> Array:
        return state[STEP]

    def step(self, state: State) -> State:
        state = self.apply(state, self.program.before_triggers)
        for trigger in self.program.triggers:
            if trigger.condition is None:
                state = self._fire_all_due(state, trigger)
            else:
                state, fires = self.turned(state, trigger)
                state, _ = self.turned(self.fire(state, trigger, fires), trigger)
        if self.program.triggers:
            state = self.watch(state)
        state = self.apply(state, self.program.step)
        steps = state[STEP] + 1
        return self.watch(state | {STEP: steps, TIME: self.time_after(steps.astype(float))})

    def _fire_all_due(self, state: State, trigger: Trigger) -> State:
        """A period shorter than the step fires an event several times in it."""

        def due(changed: State) -> Array:
            return changed[trigger.name] <= state[TIME] + self.slack(state[TIME])

        def once_more(changed: State) -> State:
            return self.fired(state | changed, trigger, due(changed)) | {REPEAT: changed[REPEAT] + 1}

        names = [trigger.name, *(name for update in trigger.updates for name in update)]
        changed = {name: state[name] for name in names} | {REPEAT: jnp.zeros(1)}
        if not self.method.reverse:
            changed = jax.lax.while_loop(lambda changed: due(changed).any(), once_more, changed)
            return state | {name: changed[name] for name in names}
        changed = jax.lax.fori_loop(
            0, self.method.repeats, lambda _, old: jax.lax.cond(due(old).any(), once_more, dict, old), changed
        )
        status = jnp.where(due(changed), float(Status.STALLED), state[STATUS])
        return state | {name: changed[name] for name in names} | {STATUS: status}
