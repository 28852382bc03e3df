"""The times of reports, and what must be said about times before a run starts."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil, floor, lcm
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schisto.compiler import parts
from schisto.dsl import Floats, Model, ModelWarning, Term, error, evaluate, limits, terms, warn
from schisto.dsl import model as checked

from .case import Case

_MOST_REPORTS = 10_000_000
_ROUNDING = 1e-9  # of a step


@dataclass(frozen=True, eq=False)
class Schedule:
    """The times at which a run reports."""

    times: Floats  # as shown
    targets: Floats  # as a stepper takes them: numbers of steps, or under `ode` the times
    resumed: Any = None  # the target from which the run goes on, if that is from a saved state
    saved: Any = None  # the target at which its state is saved, if it is


def step_of(time: checked.Time) -> float | None:
    """Gives the step that reports, events and data must fall on. Under `ode` there is none."""
    return float(time.step) if time.step and time.scheme != "ode" else None


def is_off_grid(time: checked.Time, times: Floats | float, rounding: float = _ROUNDING) -> NDArray[np.bool_]:
    """Flags the times that fall between steps, by more than `rounding` of a step."""
    steps = (times - float(time.start)) / (step_of(time) or np.inf)
    return np.asarray(np.abs(steps - np.round(steps)) > rounding)


def schedule(model: Model, at: Sequence[Fraction] = ()) -> Schedule:
    """Schedules reports at the given times, or else at those of the `time` block."""
    time, reports = model.time, model.time.reports or checked.Reports()
    if listed := sorted(set(at or reports.times)):
        if not at and time.until is not None:
            listed = [moment for moment in listed if moment <= time.until] or [time.until]
        first, last, period = listed[0], listed[-1], Fraction(0)
    else:
        ends = [end for end in (time.until, reports.last) if end is not None]
        if not ends:
            raise error("E1005", "the run has no end", time.span, "add `until` to the `time` block, or pass `--until`")
        period = reports.period or (time.step if time.step and time.scheme != "ode" else Fraction(1))
        first, last = time.start if reports.first is None else reports.first, min(ends)
        first += max(0, ceil((time.start - first) / period)) * period
        first = min(first, last)
        if time.scheme == "ode" and time.reports is None and (last - first) % period and last - first < 1000:
            listed = [*(first + number for number in range(ceil(last - first))), last]  # a short run shows its end
    if first < time.start:
        hint = f"times are values of `t`, which starts at {float(time.start):g}"
        raise error("E1006", f"a report at {float(first):g} comes before the start", time.span, hint)
    count = len(listed) or floor((last - first) / period) + 1
    steps = (last - time.start) / time.step if time.step and time.scheme != "ode" else 0
    if count > _MOST_REPORTS or steps > limits.MAX_STEPS:
        size, limit = (count, _MOST_REPORTS) if count > _MOST_REPORTS else (ceil(steps), limits.MAX_STEPS)
        what = f"10^{len(str(size)) - 1} or more {'reports' if count > _MOST_REPORTS else 'steps'}"
        hint = f"the limit is {limit:,}: end it sooner, or space them out"
        raise error("E1007", f"the run needs {what}", time.span, hint)

    # Whole numbers of a common tick keep every time exact until its one rounding.
    ticks = lcm(*(moment.denominator for moment in (*listed, first, period, time.start, time.step or period)))
    moments = np.array([int(moment * ticks) for moment in listed], object)
    if not listed:
        moments = int(first * ticks) + np.arange(count).astype(object) * int(period * ticks)
    if time.scheme == "ode" or time.step is None:
        return Schedule((moments / ticks).astype(float), (moments / ticks).astype(float))
    start, step = int(time.start * ticks), int(time.step * ticks)
    if len(between := moments[(moments - start) % step != 0]):
        message = f"the report at {between[0] / ticks:g} falls between steps, so it reads the next step"
        warn("W1008", message, time.span, _hint_on_weeks(model) or "report on the grid, or change the step")
    numbers = np.unique((-((start - moments) // step)).astype(np.int64))
    return Schedule(((start + numbers.astype(object) * step) / ticks).astype(float), numbers)


def target_of(model: Model, moment: Fraction) -> Any:
    """Gives a time as a stepper takes it: under `ode` itself, and otherwise the number of whole steps up to it."""
    time = model.time
    return np.int64((moment - time.start) // time.step) if time.step and step_of(time) else np.float64(moment)


def schedule_from(model: Model, at: Sequence[Fraction], resumed: Fraction | None) -> Schedule:
    """Schedules the reports of a run that may go on from a state saved at the time `resumed`, which is one of them."""
    if resumed is None:
        return schedule(model, at)
    end, saved = min(at, default=model.time.until), f"the state was saved at {float(resumed):g}"
    if end is not None and (end < resumed or (end == resumed and not at)):
        what = f"the run is to {'report' if at else 'end'} at {float(end):g}"
        raise error("E1019", f"{saved}, and {what}", hint=f"give a later time with `--{'at' if at else 'until'}`")
    whole, first = schedule(model, at), target_of(model, resumed)
    if whole.targets[-1] < first:
        if end is None:
            raise error("E1019", f"{saved}, after the last report", hint="give a later time with `--until`")
        whole = schedule(model, [end])
    return Schedule(whole.times[whole.targets >= first], whole.targets[whole.targets >= first], first)


def last_moment(model: Model, at: Sequence[Fraction], reports: Schedule) -> tuple[Fraction, bool]:
    """Gives the time at which a run's state is saved, and whether a longer run would report then too.

    It is the last of `at`, or without any the end of the run, even if that comes after the last report.
    """
    time = model.time
    end = max(at, default=time.until)
    end = Fraction(reports.times[-1]).limit_denominator(10**9) if end is None else end
    if time.step and step_of(time):
        end = time.start + int(max(target_of(model, end), reports.targets[-1])) * time.step
    if at:
        return end, True
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        longer = schedule(replace(model, time=replace(time, until=end + (time.step or 1))))
    return end, target_of(model, end) in longer.targets


def check_timing(case: Case, end: float) -> int:
    """Gives the most times that an event fires in one step, after checking the times of events and controls.

    It refuses impossible periods, and warns of times before `end` that fall between steps.
    """
    model, most = case.model, 1
    start, step = float(model.time.start), step_of(model.time)

    def value(term: Term) -> float:
        return float(evaluate(model, term, case.settings))

    for use in model.uses if step else ():
        for moment in (value(time) for time in (use.start, use.until) if time is not None):
            if start < moment < end and is_off_grid(model.time, moment):
                message = f"this control starts or stops between steps, at {moment:g}, and so at the next step"
                warn("W1010", message, use.span, _hint_on_weeks(model) or "choose a step that divides its times")
    for event in model.events:
        match event.trigger:
            case checked.At(times):
                moments = np.unique([value(time) for time in times])
            case checked.Every(period, first, _):
                gap = value(period)
                if gap <= 0 or (end - start) / gap > limits.MAX_STEPS:
                    hint = f"a period must be positive, and give at most {limits.MAX_STEPS:,} firings"
                    raise error("E1009", f"this event repeats every {gap:g} {model.time.unit}s", event.span, hint)
                moments = value(first) + gap * np.arange(2)
                most = max(most, ceil(step / gap - _ROUNDING)) if step and np.isfinite(gap) else most
            case checked.When():
                continue
        if step and len(moments := moments[(moments >= start) & (moments < end)]):
            steps = (moments - start) / step
            most = max(most, int(np.unique(np.ceil(steps - _ROUNDING), return_counts=True)[1].max()))
            if len(between := moments[is_off_grid(model.time, moments)]):
                message = f"this event falls between steps, first at {between[0]:g}, so it fires at the next step"
                warn("W1010", message, event.span, _hint_on_weeks(model) or "choose a step that divides its times")
    return most


def _hint_on_weeks(model: Model) -> str:
    """Gives a hint if steps of whole weeks miss the months and years of the calendar."""
    step, week, year = model.time.step, model.time.lengths["week"], model.time.lengths["year"]
    if step and not step % week and year % week:
        return "a year is not a whole number of weeks: add `year 52 weeks` to the `time` block, or step by days"
    return ""


def check_whole_numbers(case: Case) -> None:
    """Warns of each initial size that a stochastic run will round."""
    for name, size in _initial_sizes(case) if case.model.time.stochastic else ():
        if len(broken := size[np.abs(size - np.round(size)) > 1e-6]):
            first = broken[0]
            message = f"`{name}` starts at {first:g}, which a stochastic run rounds to {np.floor(first + 0.5):g}"
            warn("W1011", message, case.model.variables[name].span, "give a whole number, or draw one")


def _initial_sizes(case: Case) -> Iterator[tuple[str, Floats]]:
    """Yields the initial size of each compartment for which that depends on no draw."""
    model = case.model
    tables = model.parameters, model.variables, model.lets
    reads: dict[str, list[object]] = {name: list(parts(t[name].value)) for t in tables for name in t}
    reads |= {name: [terms.Name(member) for member in group.members] for name, group in model.groups.items()}
    drawn: set[str] = set()

    def is_random(part: object) -> bool:
        return isinstance(part, terms.Draw) or (isinstance(part, terms.Name) and part.name in drawn)

    while fresh := {name for name, found in reads.items() if name not in drawn and any(map(is_random, found))}:
        drawn |= fresh
    for name, variable in model.variables.items():
        if variable.group and name not in drawn:
            own = terms.Name(name, dims=tuple(dim for dim in model.dims if dim in variable.dims))
            yield name, np.ravel(evaluate(model, own, case.settings))
