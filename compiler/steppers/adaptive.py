"""Integration with a step size for each lane, up to a given time or to the first crossing of a guard."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..random.elementary import as_bits, as_float
from .inputs import Array, SolverOptions, Status
from .integrators import Trial, rosenbrock, tsitouras
from .linear import Factorise, Rhs
from .timetable import slack
from .tolerance import Tolerance

Carry = TypeVar("Carry")

MOST_TRIALS = 1_000_000  # between two stops that the timetable sets
_SAFETY = 0.87  # of the step that would just meet the tolerance
_STABLE = 2.8  # the longest explicit step, in units of the fastest time scale; the method's own limit is 3.5
_CHECKPOINTS = 32
_LEAST_PATIENCE, _MOST_PATIENCE = 1000, 5000  # stiff explicit steps that cost less than turning to the implicit method


class OdeProblem(NamedTuple):
    """The functions and limits that `integrate` works with."""

    rhs: Rhs
    factorise: Callable[[Array], Factorise]  # for the implicit method, given the cells' credit
    guards: Rhs | None  # positive once crossed
    tolerance: Tolerance
    most_trials: Array


class Progress(NamedTuple):
    """Where an integration has got to, with an entry for each lane."""

    t: Array
    y: Array
    credit: Array  # of each cell, for its tolerance
    h: Array  # the next step's length, or 0 at first
    trials: Array
    stiff_steps: Array
    status: Array


class _Bracket(NamedTuple):
    """A crossing between now and `time`, narrowed by the Illinois method."""

    time: Array
    here: Array
    there: Array
    side: Array  # which end moved last
    min_step: Array  # the shortest step, in units of the times' slack
    levels: Array  # of the guards now; `here` may have been halved
    rises: Array  # their derivatives in time


_Attempt = tuple[Progress, Array, Array, _Bracket | None]  # also dy/dt, and whether a guard has been crossed


def loop_while(going: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry, reverse: bool) -> Carry:
    """Run a `while` loop in JAX. With `reverse` it keeps checkpoints, so that it can be differentiated backwards."""
    if not reverse:
        return jax.lax.while_loop(going, body, carry)
    from equinox.internal import while_loop

    return while_loop(going, body, carry, max_steps=None, kind="checkpointed", checkpoints=_CHECKPOINTS)


def integrate(
    problem: OdeProblem, start: Progress, stop: Array, options: SolverOptions
) -> tuple[Progress, Array, Array]:
    """Integrate to `stop` or to a guard's crossing, and return the progress, dy/dt, and the lanes that crossed.

    No derivative follows the end's time.

    If the options say `differentiated`, the second half of `y` is a tangent probe of the first.
    """
    stop, size = stop_gradient(stop), len(start.y)
    patience = min(_LEAST_PATIENCE + size * size, _MOST_PATIENCE) if options.may_give_up else jnp.inf

    def evaluate(function: Callable[..., Any], *arguments: Array) -> Any:
        return _with_tangent_probe(function, *arguments) if options.differentiated else function(*arguments)

    def going(now: Progress, crossed: Array) -> Array:
        return (stop - now.t > slack(stop)) & (now.status == 0) & ~crossed

    def attempt(carry: _Attempt) -> _Attempt:
        now, dydt, crossed, bracket = carry
        active, t = going(now, crossed), stop_gradient(now.t)
        shortest = slack(t) * (2 if bracket is None else bracket.min_step)
        wanted = now.h if bracket is None else jnp.minimum(now.h, _time_to_crossing(bracket, t) - shortest / 2)
        h = jnp.where(active, jnp.minimum(jnp.maximum(wanted, shortest), stop - t), 1.0 if options.stiff else 0.0)
        credit = jnp.where(now.y[: len(now.credit)] == 0, 0.0, now.credit)
        step = partial(rosenbrock, factorise=problem.factorise(credit)) if options.stiff else tsitouras
        trial = evaluate(lambda y, dydt: step(problem.rhs, now.t, y, dydt, h), now.y, dydt)
        error, speed, credit = _measure_error(problem.tolerance, now.y, trial, credit, h)
        forced, good = h <= shortest, error <= 1
        accepted, y = active & (good | forced), trial.y
        peak = jnp.ones_like(h)
        if problem.guards is not None and bracket is not None:
            # A held switch may leave the right-hand side undefined just past its crossing.
            y = jnp.where((forced & ~(error < jnp.inf))[None], now.y + h[None] * dydt, y)
            guards, rises = _with_rises(problem.guards, now.t + h, y, trial.dydt)
            peak = _hidden_peak(bracket, h, guards, rises)
            accepted &= forced | (peak == 1)
            beyond = accepted & (guards > 0).any(0)
            accepted &= forced | ~beyond
            crossed |= accepted & beyond
            bracket = _narrowed(bracket, t + h, guards, beyond, accepted, forced)
            bracket = bracket._replace(
                levels=jnp.where(accepted[None], guards, bracket.levels),
                rises=jnp.where(accepted[None], rises, bracket.rises),
            )

        factor = jnp.clip(_SAFETY * _inverse_root(error, 16 if options.stiff else 13), 0.2, 5)
        proposed = h * jnp.where(error < jnp.inf, factor, 0.2)
        stiff = h * speed > 0.9 * _STABLE
        unstable = proposed * speed > _STABLE
        proposed = jnp.where(unstable, jnp.minimum(proposed, jnp.maximum(_STABLE / speed, h / 2)), proposed)
        proposed = jnp.where(peak < 1, jnp.minimum(proposed, peak * h), proposed)
        trials, stiff_steps = now.trials + active, now.stiff_steps + (accepted & stiff)
        status = jnp.where(active & (trials > problem.most_trials), float(Status.STALLED), now.status)
        # With more than that many steps still to go, a tenth of them is proof enough.
        limit = jnp.where(accepted & stiff & (stop - t > patience * h), patience / 10, patience)
        status = jnp.where(active & (stiff_steps > limit), float(Status.STIFF), status)
        broken = accepted & ~(error < jnp.inf) & ~crossed
        moved = (accepted & ~broken)[None]
        progress = Progress(
            now.t + jnp.where(moved[0], h, 0.0),
            jnp.where(moved, y, now.y),
            jnp.where(active[None], credit, now.credit),
            jnp.where(~active | (good & (h < now.h) & (peak == 1)), now.h, jnp.maximum(proposed, shortest)),
            trials,
            stiff_steps,
            jnp.where(broken, float(Status.NOT_FINITE), status),
        )
        dydt = jnp.where(moved & (error < jnp.inf)[None], trial.dydt, dydt)
        if options.differentiated:
            y, dydt = _rescale_tangent_probe(progress.y, dydt)
            progress = progress._replace(y=y)
        return progress, dydt, crossed, bracket

    zeros, bracket, dydt = jnp.zeros_like(stop), None, evaluate(partial(problem.rhs, start.t), start.y)
    if problem.guards is not None:
        guards, rises = _with_rises(problem.guards, start.t, start.y, dydt)
        bracket = _Bracket(zeros + jnp.inf, guards, guards, zeros, zeros + 2, guards, rises)
    # A very short first step resolves the cells that leave 0, however fast and small they are.
    first = jnp.maximum(stop - stop_gradient(start.t), 0) * jnp.where(problem.tolerance.atol > 0, 1e-2, 1e-5)
    start = start._replace(h=jnp.where(start.h > 0, start.h, first))
    carry = start, dydt, zeros > 0, bracket
    end, dydt, crossed, _ = loop_while(lambda c: going(c[0], c[2]).any(), attempt, carry, options.reverse)
    return end, dydt, crossed


def _with_tangent_probe(function: Callable[..., Any], *stacked: Array) -> Any:
    """Apply a function to states that are stacked above tangent probes, small disturbances of them, and to those too.

    A model at rest would take huge steps, which are right for its values and wrong for their derivatives.
    The probe moves as derivatives do, so controlling its error controls theirs.
    """
    states, probes = zip(*(jnp.split(each, 2) for each in stacked), strict=True)
    values, moved = jax.jvp(function, states, stop_gradient(probes))
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), values, stop_gradient(moved))


def fresh_tangent_probe(y: Array) -> Array:
    """Make a small disturbance of the state `y`, in an irregular pattern, whose error control serves derivatives."""
    pattern = jnp.cos(2.4 * jnp.arange(len(y)))[:, None]
    return 0.1 * pattern * _typical(stop_gradient(y))


def _typical(y: Array) -> Array:
    """Give a positive size for each cell, even for one that is 0."""
    largest = jnp.abs(y).max(0, keepdims=True)
    return jnp.abs(y) + jnp.where(largest > 0, 1e-3 * largest, 1.0)


def _rescale_tangent_probe(stacked: Array, dydt: Array) -> tuple[Array, Array]:
    """Shrink a tangent probe that has outgrown the state above it, and its derivative with it."""
    y, probe = jnp.split(stop_gradient(stacked), 2)
    excess = jnp.maximum((jnp.abs(probe) / _typical(y)).max(0, keepdims=True), 1)
    factor = jnp.concatenate([jnp.ones_like(y), jnp.broadcast_to(1 / excess, y.shape)])
    return stacked * factor, dydt * factor


def _inverse_root(x: Array, sixty_fourths: int) -> Array:
    """Estimate `x ** (-sixty_fourths / 64)`, at most 8% high, to choose a step. A double's bits are its logarithm."""
    one = np.float64(1).view(np.uint64)
    return as_float(one + (one >> 6) * sixty_fourths - (as_bits(x) >> 6) * sixty_fourths)


def _measure_error(tolerance: Tolerance, y: Array, trial: Trial, credit: Array, h: Array) -> tuple[Array, Array, Array]:
    """Give a trial's error in units of the tolerance, an estimate of the fastest rate, and the cells' new credit."""
    y, trial = stop_gradient((y, trial))
    old, new, errors = (each[: len(credit)] for each in (y, trial.y, trial.error))
    sizes = jnp.maximum(jnp.abs(old), jnp.abs(new))
    allowed = tolerance.allowed(sizes, credit)
    if len(y) > len(credit):  # the tangent probe
        allowed = jnp.concatenate([allowed, tolerance.resolved(_typical(sizes))])
    weight = 1 / allowed

    def square(vector: Array) -> Array:
        return jnp.square(vector * weight).sum(0)

    error = jnp.sqrt(square(trial.error + 0 * trial.y) / len(y))
    speed = jnp.zeros_like(error)
    if trial.stiffness is not None:
        apart, turned = map(square, trial.stiffness)
        speed = jnp.sqrt(turned / jnp.where(apart > 0, apart, jnp.inf))
    return error, speed, tolerance.credit_after(credit, sizes, jnp.abs(new - old), jnp.abs(errors), h * speed > 1)


def _with_rises(guards: Rhs, t: Array, y: Array, dydt: Array) -> Any:
    """Give the guards' levels and their derivatives in time."""
    t, y, dydt = stop_gradient((t, y, dydt))
    return stop_gradient(jax.jvp(guards, (t, y), (jnp.ones_like(t), dydt)))


def _hidden_peak(bracket: _Bracket, h: Array, levels: Array, rises: Array) -> Array:
    """Find the share of a step at which a guard may cross and come back, or 1. A peak lies below its two tangents."""
    turns = (bracket.rises > 0) & (rises < 0) & (levels <= 0)
    bend = jnp.where(turns, bracket.rises - rises, 1.0)
    meeting = jnp.clip((levels - bracket.levels - rises * h[None]) / bend, 0, h[None])
    hides = turns & (bracket.levels + bracket.rises * meeting > 0)
    return jnp.where(hides, jnp.clip(bracket.rises / bend, 0.1, 0.9), 1.0).min(0)


def _time_to_crossing(bracket: _Bracket, t: Array) -> Array:
    """Estimate by the secant how long it is until a bracketed crossing; it is infinite if there is none."""
    crossing = bracket.there > 0
    shares = jnp.where(crossing, bracket.here / jnp.where(crossing, bracket.here - bracket.there, 1.0), 1.0)
    return jnp.where(bracket.time < jnp.inf, jnp.nan_to_num(shares.min(0), nan=0.5) * (bracket.time - t), jnp.inf)


def _narrowed(bracket: _Bracket, t: Array, guards: Array, beyond: Array, accepted: Array, forced: Array) -> _Bracket:
    """Move one end of the bracket to a trial's end, which is either `beyond` the crossing or short of it."""
    short = accepted & ~beyond
    here = jnp.where(short[None], guards, bracket.here * jnp.where(beyond & (bracket.side > 0), 0.5, 1.0)[None])
    there = jnp.where(beyond[None], guards, bracket.there * jnp.where(short & (bracket.side < 0), 0.5, 1.0)[None])
    time = jnp.where(beyond, t, jnp.where(short & (t >= bracket.time), jnp.inf, bracket.time))
    side = jnp.where(beyond, 1.0, jnp.where(short, -1.0, bracket.side))
    # Steps that are too short to change the state in floating point must grow.
    stuck = forced & (time < jnp.inf) & ((guards == bracket.here) & (bracket.there > 0)).any(0)
    min_step = jnp.where(short & stuck, 4 * bracket.min_step, jnp.where(short, 2.0, bracket.min_step))
    return bracket._replace(time=time, here=here, there=there, side=side, min_step=min_step)
