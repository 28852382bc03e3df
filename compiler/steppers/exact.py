"""Event-by-event simulation. A lane jumps when it has used up an exponential amount of the total rate.

Where rates are constant between jumps that is Gillespie's direct method. Otherwise the amount left is integrated
with the other variables, and a guard finds where it runs out. Either way, reports and idle stops change no draw.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from schisto.dsl import hidden_name

from .. import random
from ..program.ir import TIME, Program
from .continuous import TRIALS, ContinuousStepper
from .evaluator import NodeEvaluator
from .inputs import KEY, STATUS, Array, Constants, RunInputs, SolverOptions, State, Status

MOST_JUMPS = 100_000_000
_COST_OF_INTEGRATED_JUMP = 50
_LEFT, _JUMPS = hidden_name("left"), hidden_name("jumps")


class ExactStepper(ContinuousStepper):
    """A stepper for a stochastic model under `ode`, which simulates one jump at a time."""

    def __init__(self, program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> None:
        super().__init__(program, constants, lanes, SolverOptions(options.stiff, options.may_give_up))
        self.keys = self._jump_keys(lanes.key)
        self.conditions = [trigger for trigger in program.triggers if trigger.condition is not None]
        if program.hybrid:
            self.moving[_LEFT], self.guarded = (), True

    def start(self) -> State:
        """Build the initial state, with the amount of the total rate that is left before the first jump."""
        return super().start() | {_LEFT: random.exponential(self.keys), _JUMPS: jnp.zeros(self.width, int)}

    def resume(self, target: Array) -> State:
        """Build the state to go on from. A lane with a new key draws its own wait for the next jump."""
        state, is_same = super().resume(target), self.saved[KEY] == self.constant.lanes.key
        return state | {_LEFT: jnp.where(is_same, state[_LEFT], random.exponential(self.keys))}

    def rekey(self, key: Array) -> State:
        """Make later draws and jumps follow a new key, and return a new draw of the wait for the next jump."""
        self.keys = self._jump_keys(key)
        return super().rekey(key) | {_LEFT: random.exponential(self.keys)}

    def _jump_keys(self, key: Array) -> Array:
        return random.cell_keys(self.wide(key), random.stream_id(_JUMPS), jnp.zeros(1, int), ())

    def rhs(self, evaluator: NodeEvaluator) -> State:
        """Evaluate the derivatives in time, with that of the amount left before the next jump."""
        return super().rhs(evaluator) | {_LEFT: -self._thresholds(evaluator)[1]}

    def guards(self, evaluator: NodeEvaluator) -> list[Array]:
        """Evaluate the guards, with one that turns positive when the next jump is due."""
        return [*super().guards(evaluator), -evaluator.state[_LEFT]]

    def run_towards(self, state: State, stop: Array) -> tuple[State, Array]:
        """Make jumps until `stop` or until something else is due; give the state and the lanes that reached `stop`."""
        if self.program.hybrid:
            trials = state[TRIALS]
            state, arrived = super().run_towards(state, stop)
            jumps = state[_LEFT] < 0
            state |= self._jump(state, *self._thresholds(self.constant.at(state)), jumps)
            state[TRIALS] = jnp.where(jumps, trials - 1, state[TRIALS])
            return self._limited(state, MOST_JUMPS // _COST_OF_INTEGRATED_JUMP), arrived

        def going(changed: State) -> Array:
            now = state | changed
            lanes = (now[TIME] < stop) & (now[_JUMPS] <= jnp.minimum(MOST_JUMPS, self.allowance)) & (now[STATUS] == 0)
            for trigger in self.conditions:
                armed, turned = self.turned_true(now, trigger)
                lanes &= ~turned & (armed[trigger.name] == now[trigger.name])
            return lanes

        def wait_and_jump(changed: State) -> State:
            now, active = state | changed, going(changed)
            evaluator = self.constant.at(now)
            thresholds, total = self._thresholds(evaluator)
            rest, wait = stop - now[TIME], now[_LEFT] / total
            jumps = active & (wait < rest)
            elapsed = jnp.where(jumps, wait, jnp.where(active, rest, 0.0))
            for name, rate in super(ExactStepper, self).rhs(evaluator).items():
                now[name] += rate * jnp.expand_dims(elapsed, tuple(range(rate.ndim - 1)))
            # An impossible rate makes the amount left NaN, and the lane goes straight to the stop.
            now[_LEFT] -= total * elapsed
            now[TIME] = jnp.where(jumps, now[TIME] + wait, jnp.where(active, stop, now[TIME]))
            now |= self._jump(now, thresholds, total, jumps)
            return {name: now[name] for name in changed}

        changing = {name: state[name] for name in (TIME, _LEFT, _JUMPS, *self.program.jump, *self.program.rhs)}
        state = state | jax.lax.while_loop(lambda c: going(c).any(), wait_and_jump, changing)
        state[STATUS] = jnp.where(jnp.isfinite(state[_LEFT]), state[STATUS], float(Status.NOT_FINITE))
        arrived = state[TIME] >= stop
        return self._limited(state | {TIME: jnp.where(arrived, stop, state[TIME])}, MOST_JUMPS), arrived

    def _limited(self, state: State, most: int) -> State:
        """Fail the lanes that have made more jumps than `most`, or than their allowance."""
        status = jnp.where(state[_JUMPS] > self.allowance, float(Status.GIVEN_UP), state[STATUS])
        return state | {STATUS: jnp.where(state[_JUMPS] > most, float(Status.EXPLODED), status)}

    def _thresholds(self, evaluator: NodeEvaluator) -> tuple[dict[str, tuple[Array, Array]], Array]:
        """Give each cell of each channel its stretch of the running total of rates; and give the total, or NaN."""
        rates = self.evaluate(evaluator, self.program.channels)
        stretches, total = {}, jnp.zeros(self.width)
        for name, rate in rates.items():
            if rate.ndim == 1:
                stretches[name] = total, (total := total + rate)
                continue
            ends = jnp.concatenate([total[None], total[None] + jnp.cumsum(rate.reshape(-1, self.width), 0)])
            stretches[name], total = (ends[:-1].reshape(rate.shape), ends[1:].reshape(rate.shape)), ends[-1]
        possible = self.everywhere(rate >= -1e-12 for rate in rates.values()) & (total < jnp.inf)
        return stretches, jnp.where(possible, jnp.abs(total), jnp.nan)

    def _jump(self, state: State, stretches: dict[str, tuple[Array, Array]], total: Array, jumps: Array) -> State:
        """Choose a jump at random in the lanes that `jumps`, and give the entries of the state that it changes."""
        number = state[_JUMPS]
        point = jnp.where(jumps, random.uniform(self.keys, 2 * number + 1) * total, -1.0)
        counts = {}
        for name, (low, high) in stretches.items():
            at = jnp.expand_dims(point, tuple(range(low.ndim - 1)))
            counts[name] = jnp.where((low <= at) & (at < high), 1.0, 0.0)
        new = self.evaluate(self.constant.at(state | counts), self.program.jump)
        left = jnp.where(jumps, random.exponential(self.keys, 2 * number + 2), state[_LEFT])
        return new | {_LEFT: left, _JUMPS: number + jumps}
