"""What a stand-alone module may need. Nothing imports this file: `module.py` copies the parts that are used."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy import special

# ruff: noqa: F821
# The module itself defines these.
PARAMETERS: dict[str, Any]
SHAPES: dict[str, tuple[int, ...]]
START: float
DT: float
ROUNDING: float
RTOL: float
ATOL: float

CREDIT = 100.0  # steps that a cell may hold back without moving, before it is taken for rounding

Array = Any
State = dict[str, Any]
Function = Callable[..., Any]


def settings(params: State | None) -> State:
    """Give `PARAMETERS`, with any `params` in their place."""
    for name in params or ():
        if name not in SHAPES:
            raise KeyError(f"{name!r} cannot be set; these can: {', '.join(SHAPES)}")
    values = floats(PARAMETERS | dict(params or {}))
    return {name: jnp.broadcast_to(value, SHAPES.get(name, value.shape)) for name, value in values.items()}


def given(value: Array, otherwise: Array, scale: float = 1.0) -> Array:
    """Give the value that was set, times `scale`, or `otherwise` where none was."""
    return otherwise if value is None else jnp.where(jnp.isnan(value), otherwise, scale * value)


def floats(values: State) -> State:
    """Convert each value to an array of floats."""
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def divide(top: Array, bottom: Array) -> Array:
    """Divide, with 0 for 0 / 0."""
    return top / jnp.where((top == 0) & (bottom == 0), 1.0, bottom)


def escape(hazard: Array) -> Array:
    """Compute (1 - exp(-h)) / h, also near 0."""
    small = jnp.abs(hazard) < 1e-4
    h = jnp.where(small, 1.0, hazard)
    return jnp.where(small, 1 - hazard / 2 + hazard**2 / 6 - hazard**3 / 24, -jnp.expm1(-h) / h)


def at_most(a: Array, b: Array) -> Array:
    """Tell whether `a` is below `b` or differs from it only by rounding."""
    return (a <= b + ROUNDING * jnp.minimum(jnp.abs(a), jnp.abs(b))) | (a == b)


def below(a: Array, b: Array) -> Array:
    """Tell whether `a` is below `b` by more than rounding."""
    return a < b - ROUNDING * jnp.minimum(jnp.abs(a), jnp.abs(b))


def same(a: Array, b: Array) -> Array:
    """Tell whether `a` and `b` differ only by rounding."""
    return at_most(a, b) & at_most(b, a)


def floor(x: Array, rounding: float | None = None) -> Array:
    """Round down, except from just below a whole number."""
    return jnp.floor(x + lift(x, rounding))


def ceil(x: Array) -> Array:
    """Round up, except from just above a whole number."""
    return -floor(-x)


def lift(x: Array, rounding: float | None) -> Array:
    """Give how far `x` may lie below a whole number and still count as it, for `floor` and `mod`."""
    return jnp.minimum((ROUNDING if rounding is None else rounding) * jnp.abs(x), 1e-3)


def mod(a: Array, b: Array, rounding: float | None = None) -> Array:
    """Give the remainder of `a / b`, or 0 if it is only rounding."""
    ratio = divide(a, b)
    rest = a - b * floor(ratio, rounding)
    rounded = jnp.abs(rest) <= 2 * lift(ratio, rounding) * jnp.abs(b)
    return rest - jax.lax.stop_gradient(jnp.where(rounded, rest, 0.0))


def rank(x: Array, bounds: Array) -> Array:
    """Count the bounds that are at most `x`. A table's bounds already allow for rounding."""
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.searchsorted(bounds, x, side="right"))


def whole(positions: Sequence[Array]) -> tuple[Array, ...]:
    """Convert positions to integers, with -1 for one that is no whole number."""
    return tuple(jnp.where(jnp.abs(at - jnp.round(at)) < 1e-6, jnp.round(at), -1).astype(int) for at in positions)


def take(array: Array, *positions: Array, outside: float = 0.0) -> Array:
    """Read `array[positions]`, or `outside` where there is no such cell."""
    return array.at[whole(positions)].get(mode="fill", fill_value=outside, wrap_negative_indices=False)


def place(shape: tuple[int, ...], amounts: Array, *positions: Array) -> Array:
    """Add up amounts at their positions in an array of this shape."""
    return jnp.zeros(shape).at[whole(positions)].add(amounts, mode="drop", wrap_negative_indices=False)


def record(past: Array, now: Array) -> Array:
    """Add the present value to a history, whose last axis holds earlier steps, the latest first."""
    return jnp.roll(past, 1, -1).at[..., 0].set(now)


def delay(past: Array, now: Array, length: Array) -> Array:
    """Read the value of `length` ago, interpolating between steps."""
    weights = jnp.maximum(0, 1 - jnp.abs(jnp.arange(past.shape[-1]) - jnp.asarray(length / DT)[..., None]))
    return (weights * record(past, now)).sum(-1)


def window(past: Array, length: Array) -> Array:
    """Integrate a history over the last `length` of time."""
    return DT * (jnp.clip(jnp.asarray(length / DT)[..., None] - jnp.arange(past.shape[-1]), 0, 1) * past).sum(-1)


def root(residual: Function, low: Array, high: Array) -> Array:
    """Find a root by bisection, or NaN without a change of sign. A last step of Newton's gives it its derivative."""
    sign = jnp.sign(residual(low))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = (jnp.sign(residual(middle)) == sign) & (sign != 0)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    x = jax.lax.stop_gradient(jax.lax.fori_loop(0, 200, halve, (1.0 * low, 1.0 * high))[0])
    value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
    x -= (value - jax.lax.stop_gradient(value)) / jnp.where(jnp.isfinite(slope) & (slope != 0), slope, 1.0)
    return jnp.where(sign * jnp.sign(residual(high)) <= 0, x, jnp.nan)


def betaln(a: Array, b: Array) -> Array:
    """Compute the logarithm of the beta function. From 8 on, JAX's own has only seven digits."""
    a, b = jnp.minimum(a, b), jnp.maximum(a, b)
    series = jnp.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
    stirling = jnp.polyval(series, b**-2) / b - jnp.polyval(series, (a + b) ** -2) / (a + b)
    ratio = a - (b - 0.5) * jnp.log1p(a / b) - a * jnp.log(a + b) + stirling
    return special.gammaln(a) + jnp.where(b < 8, special.gammaln(b) - special.gammaln(a + b), ratio)


# The functions that the formulas of the distributions call.
JAX = SimpleNamespace(
    **vars(special) | vars(jnp) | {"divide": divide, "betaln": betaln},
    stop_gradient=jax.lax.stop_gradient,
    fori_loop=jax.lax.fori_loop,
)


class Event(NamedTuple):
    """An action at `times`, or every `period` from the first of them, before `until`; or `when` that turns true.

    Under `key` the state holds when it is next due, or whether its condition was true.
    """

    key: str
    act: Function
    times: Sequence[Array] = ()
    period: Array = None
    until: Array = math.inf
    when: Function | None = None


def slack(t: Array) -> Array:
    """Give the difference within which two times near `t` count as the same."""
    return 2e-14 * jnp.maximum(jnp.abs(t), 1e-2)


def next_time(event: Event, after: Array) -> Array:
    """Give the first time past `after` at which an event is due, or infinity."""
    times, after = (
        jnp.asarray(event.times, float),
        after + slack(after) + (event.period is not None) * slack(event.times[0]),
    )
    if event.period is None:
        due = jnp.where(times > after, times, jnp.inf).min()
    else:
        due = times[0] + event.period * jnp.maximum(jnp.floor((after - times[0]) / event.period) + 1, 0)
    return jnp.where(due + slack(due) < event.until, due, jnp.inf)


def clocks(events: Sequence[Event]) -> State:
    """Map each event's key to its initial value in the state: when it is first due, or 0 for a condition."""
    return {event.key: 0.0 if event.when else next_time(event, START - 4 * slack(START)) for event in events}


def fire(state: State, params: State | None, event: Event) -> tuple[State, Array]:
    """Fire an event once if it is due, and give the state and whether it was."""
    before = state[event.key]
    due = event.when(state, params) & (before == 0) if event.when else before <= state["t"] + slack(state["t"])
    state = jax.lax.cond(due, lambda: state | event.act(state, params), lambda: state)
    if event.when:
        return state | floats({event.key: event.when(state, params)}), due
    return state | {event.key: jnp.where(due, next_time(event, jnp.where(due, before, 0.0)), before)}, due


def fire_all(state: State, params: State | None, events: Sequence[Event], most: int) -> State:
    """Fire the events that are due, in order.

    An event that is due more than `most` times in one step makes the state NaN.
    """
    for event in events:
        for _ in range(1 if event.when else most):
            state = fire(state, params, event)[0]
        if not event.when:
            state = spoilt(state, state[event.key] <= state["t"])
    return state


def spoilt(state: State, failed: Array) -> State:
    """Make the whole state NaN if `failed`."""
    return {name: jnp.where(failed, jnp.nan, value) for name, value in state.items()}


def run_steps(state: State, params: State | None, step: Function, report: Function, times: Sequence[float]) -> State:
    """Step through a run, and give each output stacked over `times`. A time between steps reads the next step."""
    counts = [math.ceil((time - START) / DT - 1e-9) for time in times]
    longest = max(after - before for before, after in zip([0, *counts], counts, strict=False))

    def until(state: State, count: Array) -> Any:
        def once(_: int, state: State) -> Any:
            return jax.lax.cond(state["steps taken"] < count, lambda: step(state, params), lambda: state)

        return report(jax.lax.fori_loop(0, longest, once, state), params)

    results: State = jax.lax.scan(until, state, jnp.array(counts))[1]
    return results


def dormand_prince(slope: Function, t: Array, y: Array, h: Array) -> tuple[Array, ...]:
    """Take one Dormand-Prince step of order 5 and length `h` from `y`, and give the new `y` and its error.

    It also gives how the last two stages differ in `y`, and in `h` times the slope.
    """
    tableau = [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
    errors = jnp.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
    weights = jnp.array([row + [0] * (7 - len(row)) for row in [[], *tableau]])

    def stage(n: int, stages: Array) -> Array:
        return stages.at[n].set(slope(t + h * weights[n].sum(), y + h * weights[n] @ stages))

    stages = jax.lax.fori_loop(0, 7, stage, jnp.zeros((7, len(y))))
    apart, turned = h * (weights[6] - weights[5]) @ stages, h * (stages[6] - stages[5])
    return y + h * weights[6] @ stages, h * errors @ stages, apart, turned


def judge(y: Array, trial: tuple[Array, ...], credit: Array) -> tuple[Array, Array]:
    """Give a trial step's error in units of the tolerance, and each cell's credit after it.

    If ATOL is 0, a cell may err by a share of its own size, however small. No step meets that in a cell that has just
    left 0, or that holds only rounding. Such a cell has no credit, and may err by a share of the largest cell too.
    """
    y, (new, errors, apart, turned) = jax.lax.stop_gradient((y, trial))
    sizes, moves, credit = jnp.maximum(jnp.abs(y), jnp.abs(new)), jnp.abs(new - y), jnp.where(y == 0, 0.0, credit)
    own = max(ATOL, 1e-290) + RTOL * sizes
    allowed = own + jnp.where(credit > 0, 0.0, (ATOL == 0) * 1e-6 * RTOL * sizes.max(initial=0.0))
    error, apart, turned = (jnp.linalg.norm(each / allowed) for each in (errors, apart, turned))
    # No cell is blamed for a step that is short for the sake of stability.
    crawls = (jnp.abs(errors) > 0.3 * own) & (moves < 1e-4 * sizes) & ~((turned > apart) & (apart > 0))
    credit = jnp.where((jnp.abs(errors) < own) & (moves > 1e-2 * sizes), CREDIT, credit - crawls)
    return error / math.sqrt(max(len(y), 1)), credit


def integrate(state: State, params: State | None, slopes: Function, switches: Function, stop: Array) -> State:
    """Give the state at `stop`, or just past the first change in `switches`, which is found by halving."""
    y, unpack = ravel_pytree({name: state[name] for name in slopes(state, params)})

    def at(t: Array, y: Array) -> State:
        return {**state, **unpack(y), "t": t}

    def slope(t: Array, y: Array) -> Array:
        return ravel_pytree(slopes(at(t, y), params))[0]

    def switched(t: Array, y: Array) -> Array:
        return jnp.nan_to_num(ravel_pytree(switches(at(t, y), params))[0], nan=-1)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, y, h, limit, trials, _, credit = carry
        size = jnp.minimum(jnp.maximum(jnp.minimum(h, (limit - t) / 2), slack(t)), stop - t)
        size = jax.lax.stop_gradient(size)
        trial = dormand_prince(slope, t, y, size)
        new, (error, credit) = trial[0], judge(y, trial, credit)
        crossed, shortest = jnp.any(switched(t + size, new) != before), size <= slack(t)
        taken = shortest | ((error <= 1) & ~crossed)
        proposed = size * jnp.clip(0.9 * jnp.nan_to_num(error, nan=jnp.inf) ** -0.2, 0.2, 5)
        h = jnp.where((error <= 1) & (size < h), h, proposed)
        limit = jnp.where(crossed, t + size, jnp.where(shortest, jnp.inf, limit))
        done = (shortest & crossed) | (taken & ~jnp.isfinite(new).all())
        return jnp.where(taken, t + size, t), jnp.where(taken, new, y), h, limit, trials + 1, done, credit

    def going(carry: tuple[Array, ...]) -> Array:
        return (stop - carry[0] > slack(stop)) & (carry[4] < 1e6) & ~carry[5]

    before = switched(state["t"], y)
    # A very short first step resolves the cells that leave 0, however fast and small they are.
    h = jnp.where(state["next step"] > 0, state["next step"], 1e-5 * jax.lax.stop_gradient(stop - state["t"]))
    first = state["t"], y, h, jnp.array(jnp.inf), state["trials made"], jnp.array(False), state["error credit"]
    t, y, h, _, trials, done, credit = jax.lax.while_loop(going, attempt, first)
    end = at(jnp.where(done, t, stop), y) | {"next step": h, "trials made": trials + 1, "error credit": credit}
    return spoilt(end, (trials >= 1e6) | ~jnp.isfinite(y).all())


def advance_to(
    state: State, params: State | None, until: Array, slopes: Function, switches: Function, events: Sequence[Event]
) -> State:
    """Integrate to `until`, firing the events on the way but not those due at `until` itself.

    After a million trial steps the state is NaN.
    """

    def onward(state: State) -> State:
        stop = until
        for event in events:
            state, fired = fire(state, params, event)
            stop = jnp.minimum(jnp.where(fired, state["t"], stop), jnp.inf if event.when else state[event.key])
        return integrate(state, params, slopes, switches, stop)

    state = state | floats({"trials made": 0})
    later: State = jax.lax.while_loop(lambda state: until - state["t"] > slack(until), onward, state)
    return later
