"""The stepper of `ode`: each lane is integrated to whatever is due next in it, and that one thing happens.

Between stops every comparison and rounding is held at its value, so the right-hand side is smooth, and a guard ends
the integration where one would change. That one mechanism finds pulses, seasons, thresholds and `when` events.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from schisto.dsl import hidden_name

from ..program.ir import ROW, TIME, Program
from .adaptive import MOST_TRIALS, OdeProblem, Progress, fresh_tangent_probe, integrate, loop_while
from .base import Stepper
from .evaluator import NodeEvaluator
from .inputs import STATUS, Array, Constants, RunInputs, SolverOptions, State, Status, split
from .linear import LARGEST_DENSE, Factorise, SparseSolver, dense
from .timetable import first_row, in_row
from .tolerance import CREDIT, Tolerance

if TYPE_CHECKING:
    from .elimination import EliminationPlan

TRIALS, _TANGENT_PROBE, _CREDIT, _SPENT = map(hidden_name, ("trials", "shadow", "credit", "spent"))
_PROGRESS = (_CREDIT, hidden_name("h"), TRIALS, hidden_name("stiff steps"), STATUS)
_TOGETHER = 32  # in units of slack: a crossing is located a little to one side of its exact time


class ContinuousStepper(Stepper):
    """A stepper that integrates differential equations with adaptive steps, stopping for events and switches."""

    working = (*_PROGRESS, _SPENT, _TANGENT_PROBE)

    def __init__(self, program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> None:
        super().__init__(program, constants, lanes, options)
        self.tolerance = Tolerance(constants.tolerances[0], constants.tolerances[1])
        self.moving = {name: program.shape(program.variables[name]) for name in program.rhs}
        self.guarded, self.allowance = bool(program.switches), constants.allowance

    def start(self) -> State:
        """Build the initial state, with the integrator's own entries."""
        state = super().start() | dict.fromkeys((*_PROGRESS, _SPENT), jnp.zeros(self.width))
        state |= {name: self.wide(state[name]) for name in (TIME, *self.timers)}
        y = self._pack(state.get(name, jnp.zeros(1)) for name in self.moving)
        state[_CREDIT] = jnp.full(y.shape, CREDIT)
        if self.options.differentiated:
            state[_TANGENT_PROBE] = fresh_tangent_probe(y)
        return state

    def clock_at(self, target: Array) -> State:
        """Give the time `target`, and the triggers' times. What is due then is pending, since a report comes first."""
        time = jnp.full(1, target, float)
        return {name: self.wide(value) for name, value in (self.timetable(time) | {TIME: time}).items()}

    def advance(self, state: State, target: Array) -> State:
        """Integrate to the time `target`, firing every trigger that falls due on the way."""
        target = jnp.broadcast_to(jnp.asarray(target, float), (self.width,))
        state = state | {TRIALS: jnp.zeros(self.width)}
        if not self.triggers and not self.guarded:
            return self.track_lowest(self.run_towards(state, target)[0])
        carry = state, state[STATUS] == 0
        return loop_while(lambda c: c[1].any(), lambda c: self._next_stop(*c, target), carry, self.options.reverse)[0]

    def _next_stop(self, state: State, going: Array, target: Array) -> tuple[State, Array]:
        """Run to the next trigger, crossing or report, and give the state and the lanes that must go on."""
        dues = []
        for trigger in self.triggers:
            if trigger.condition is None:
                dues.append(state[trigger.name])
            else:
                state, turned = self.turned_true(state, trigger)
                dues.append(jnp.where(turned, state[TIME], jnp.inf))
        report = 1 if self.program.closing else 0
        dues.insert(report, target)
        earliest = stop_gradient(reduce(jnp.minimum, (due.min(0) if due.ndim > 1 else due for due in dues)))
        # Of things due together the first in order is taken, whole, so that a gradient follows its time alone.
        chosen, stop = jnp.zeros(self.width, int), target
        soon, rows = earliest + _TOGETHER * self.slack(earliest), {}
        for number, due in reversed(list(enumerate(dues))):
            if due.ndim > 1:
                rows[number] = first_row(due <= soon[None])
                due = jnp.where(in_row(due, rows[number]), due, 0.0).sum(0)
            chosen, stop = jnp.where(due <= soon, number, chosen), jnp.where(due <= soon, due, stop)

        state, arrived = self.run_towards(state, jnp.where(going, stop, state[TIME]))
        arrived &= going
        state, disturbed, timed = self.track_lowest(state), going & ~arrived, jnp.zeros(self.width, bool)
        for number, trigger in enumerate(self.triggers):
            place = number + (number >= report)
            fires = arrived & (chosen == place)
            state = self.fire(state | {ROW: rows[place]} if trigger.kinds else state, trigger, fires)
            state.pop(ROW, None)
            disturbed |= fires & (not trigger.routine)
            timed |= fires & (trigger.condition is None)
        state[TRIALS] = jnp.where(timed, 0.0, state[TRIALS] + going)
        stalled = (state[STATUS] == 0) & (state[TRIALS] > MOST_TRIALS)
        state[STATUS] = jnp.where(stalled, float(Status.STALLED), state[STATUS])
        if self.options.differentiated:
            probe = fresh_tangent_probe(self._pack(state[name] for name in self.moving))
            state[_TANGENT_PROBE] = self.where(disturbed, probe, state[_TANGENT_PROBE])
        return state, going & ~(arrived & (chosen == report)) & (state[STATUS] == 0)

    def rhs(self, evaluator: NodeEvaluator) -> State:
        """Evaluate the derivative in time of each variable that moves continuously."""
        return evaluator.all(self.program.rhs)

    def guards(self, evaluator: NodeEvaluator) -> list[Array]:
        """Evaluate the guards, each of which turns positive where a held switch would change."""
        return [guard for switch in self.program.switches for guard in evaluator.overshoots(switch)]

    def run_towards(self, state: State, stop: Array) -> tuple[State, Array]:
        """Integrate until `stop` or until a guard is crossed, and give the state and the lanes that reached `stop`."""
        here = self.constant.at(state)
        here.prepare(self.program.switches)
        held = {switch: stop_gradient(here.raw(switch)) for switch in self.program.switches}
        y = self._pack(state[name] for name in self.moving)
        size = len(y)

        def evaluator(t: Array, y: Array, cut: dict[int, Array] | None = None) -> NodeEvaluator:
            return self.constant.at(state | split(y, self.moving) | {TIME: t}, held | (cut or {}))

        @jax.jit  # so that all the stages of a step share one trace
        def rhs(t: Array, y: Array) -> Array:
            return self._pack(self.rhs(evaluator(t, y)).values())

        @jax.jit
        def guards(t: Array, y: Array) -> Array:
            return self._pack(self.guards(evaluator(t, y[:size])))

        def local(t: Array, y: Array) -> Callable[[Array], Array]:
            (whole := evaluator(t, y)).prepare(self._elimination.cut)
            cut = {node: whole.raw(node) for node in self._elimination.cut}
            return lambda y: self._pack(self.rhs(evaluator(t, y, cut)).values())

        differentiated = self.options.differentiated

        def factorise(credit: Array) -> Factorise:
            if size <= LARGEST_DENSE:
                return dense
            return SparseSolver(self._elimination, local, self.tolerance, credit, differentiated).factorise

        most_trials = jnp.minimum(MOST_TRIALS, state[TRIALS] + self.allowance - state[_SPENT])
        problem = OdeProblem(rhs, factorise, guards if self.guarded else None, self.tolerance, most_trials)
        y = jnp.concatenate([y, state[_TANGENT_PROBE]]) if differentiated else y
        start = Progress(state[TIME], y, *(state[name] for name in _PROGRESS))
        (t, y, *progress), dydt, crossed = integrate(problem, start, stop, self.options)
        state = state | dict(zip(_PROGRESS, progress, strict=True))
        state[_SPENT] += jnp.maximum(state[TRIALS] - start.trials, 1)
        state[STATUS] = jnp.where(state[_SPENT] > self.allowance, float(Status.GIVEN_UP), state[STATUS])
        arrived = ~crossed & (state[STATUS] == 0)
        if differentiated:
            # The end's time may depend on parameters. Sliding along the solution by `shift`, whose value is 0,
            # gives the state that dependence.
            y, state[_TANGENT_PROBE], along = y[:size], y[size:], stop_gradient(dydt[:size])
            shift = jnp.where(arrived, stop - t, 0.0)
            if self.guarded:
                levels = guards(t, y)
                speeds = jax.jvp(guards, stop_gradient((t, y)), (jnp.ones_like(t), along))[1]
                first = (jnp.arange(len(levels))[:, None] == jnp.argmax(levels > 0, 0)[None]) & crossed[None]
                level, speed = (jnp.where(first, values, 0.0).sum(0) for values in (levels, stop_gradient(speeds)))
                shift -= jnp.where(speed > 0, level / jnp.where(speed > 0, speed, 1.0), 0.0)
            shift -= stop_gradient(shift)
            t, y = t + shift, y + jnp.nan_to_num(along) * shift[None]
        return state | split(y, self.moving) | {TIME: jnp.where(arrived, stop, t)}, arrived

    @cached_property
    def _elimination(self) -> EliminationPlan:
        from .elimination import plan_elimination  # only here, since it loads SciPy's sparse matrices
        from .sparsity import find_sparsity

        return plan_elimination(find_sparsity(self.program, self.moving))

    def _pack(self, values: Iterable[Array]) -> Array:
        """Join arrays into one of shape (cells, lanes)."""
        rows = [self.wide(value).reshape(-1, self.width) for value in values]
        return jnp.concatenate(rows) if rows else jnp.zeros((1, self.width))
