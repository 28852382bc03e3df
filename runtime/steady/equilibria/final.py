"""Finds where an epidemic ends, by running the model until nothing changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil

import numpy as np

from schisto import compiler
from schisto.dsl import Floats, Model, ModelError, Span, error, evaluate, hidden_name
from schisto.dsl import model as checked

from ...batch.runs import Job, collect, run_batch
from ...batch.samples import Batch
from ...case import Case
from ...failures import FailureLog
from ...timing import schedule
from ..cells import cell_names, in_own_unit
from ..conditions import accumulates
from ..steady_case import SteadyCase, on_one_thread
from ..unknowns.solution import solution_of
from .search import EquilibriumSearch

_REPORTS, _LONGER, _MOST_RUNS = 64, 4, 12  # in each run; how much longer the next one is; and how many there may be
_MOST_STEPS = 30_000_000
_RTOL, _STILL = 1e-11, 1e-9
_MOST_RECURRENCES = 3  # runs in a row in whose later half infection comes back


@dataclass(frozen=True)
class EndOfEpidemic:
    """The last `state`, those of the `outputs` that have stopped changing, and the final-size equations if any hold."""

    state: compiler.steady.SteadyState
    outputs: Mapping[str, Mapping[str, float]]  # by name and then by cell
    relation: compiler.steady.FinalSizeRelation | None


def end_of_epidemic(case: Case, outputs: Sequence[str], r0: str) -> EndOfEpidemic:
    """Runs a case to the end of its epidemic, with its `at rest` block, and its controls at their own times.

    The equations call the reproduction number `r0`. It is an error if the epidemic has no end.
    """
    model = case.model
    if not model.infected:
        hint = "add a line such as `infected E, I`, with every variable that is 0 without infection"
        raise error("E1107", "a final size needs to know which variables are infected", Span(model.file), hint)
    solved, steady_case = solution_of(case).arrays, SteadyCase.of(replace(case, model=_lasting(model)), after_run=True)
    running = replace(case, model=_with_at_rest(model), origin=case.origin or model, rtol=_RTOL, atol=None)

    def find() -> EndOfEpidemic:
        arrays, stability = _settled(running, outputs, steady_case, solved)
        values = {cell: size for name in model.variables for cell, size in _by_cell(model, name, arrays[name]).items()}
        relation = None
        with suppress(ModelError):  # a model that reads the time has no equations at rest
            relation = compiler.steady.derive_final_size(
                steady_case.steady_equations(), case.settings, solved, values, r0
            )
        state = compiler.steady.SteadyState(arrays, values, False, (), compiler.steady.Formulas(), stability)
        return EndOfEpidemic(state, {n: _by_cell(model, n, arrays[n]) for n in outputs if n in arrays}, relation)

    settings = [(name, cells.tobytes()) for name, cells in case.settings.items()]
    key = model.fingerprint, settings, case.hold, tuple(outputs)
    return compiler.disk_cached("final size", key, lambda: on_one_thread(find))


def _with_at_rest(model: Model) -> Model:
    """Makes the `at rest` block act throughout a run. A control that sets the same value overrides it."""
    controlled = {change.place.name for use in model.uses for change in use.changes if change.kind == "set"}
    if not (changes := tuple(one for one in model.at_rest if one.kind != "set" or one.place.name not in controlled)):
        return model
    use = checked.Use(hidden_name("rest"), None, None, changes, (), "", changes[0].span)
    return replace(model, uses=(use, *model.uses), fingerprint=f"{model.fingerprint} with at rest")


def _lasting(model: Model) -> Model:
    """Leaves out the controls that come to an end: at a time, or when a count or a budget is reached."""
    counted = {use.name for use in model.uses if use.condition and accumulates(model, use.condition)}
    if not (ended := counted | {use.name for use in model.uses if use.until is not None}):
        return model
    uses, events = (use for use in model.uses if use.name not in ended), (e for e in model.events if e.use not in ended)
    return replace(model, uses=tuple(uses), events=tuple(events), fingerprint=f"{model.fingerprint} lasting")


def _first_span(case: Case) -> Fraction:
    """Gives the time between the first run's reports, so that all that is timetabled is over by its middle."""
    model, triggers = case.model, [event.trigger for event in case.model.events]
    times = [time for use in model.uses for time in (use.start, use.until)]
    times += [time for one in triggers if isinstance(one, checked.At) for time in one.times]
    times += [time for one in triggers if isinstance(one, checked.Every) for time in (one.first, one.until)]
    ends = [float(evaluate(model, time, case.settings)) for time in times if time is not None]
    length = max([float(model.time.until or model.time.start), *ends]) - float(model.time.start) or 1.0
    tick = model.time.step or Fraction(length).limit_denominator(1000) / 8 or Fraction(1, 1000)
    return tick * ceil(2.01 * length / _REPORTS / tick)


def _settled(
    case: Case, outputs: Sequence[str], steady_case: SteadyCase, solved: Mapping[str, Floats]
) -> tuple[dict[str, Floats], compiler.steady.Stability | None]:
    """Makes ever longer runs until infection has gone for good, and gives the values that are then still."""
    model, span, recurrences = case.model, _first_span(case), 0
    names, peaks = list(dict.fromkeys([*model.variables, *outputs])), dict[str, float]()
    for _ in range(_MOST_RUNS):
        reports = schedule(model, [model.time.start + span * number for number in range(_REPORTS + 1)])
        found = collect(run_batch(Job(case, names, reports), Batch(), failure_log := FailureLog()), 1)
        peaks = {name: max(peaks.get(name, 0), float(np.abs(found[name]).max(initial=0))) for name in names}
        late = {name: found[name][0, _REPORTS // 2 :] for name in names}
        if not all(np.isfinite(late[name]).all() for name in model.variables):
            failure_log.report()
        moving = [name for name in names if np.ptp(late[name], axis=0).max() > _STILL * peaks[name]]
        present = [name for name in model.infected if np.abs(late[name]).max() > _STILL * peaks[name]]
        if not present and model.variables.keys().isdisjoint(moving):
            arrays = {name: _limit(late[name], peaks[name]) for name in names if name not in moving}
            arrays |= {name: np.zeros_like(arrays[name]) for name in model.infected}
            stability = _stability(steady_case, solved, arrays)
            # A trace that a control has left may still grow into a second wave.
            if not (stability and stability.unstable and any(late[name][-1].max() > 0 for name in model.infected)):
                failure_log.report()
                return arrays, stability
        rises = np.diff(sum(late[name].reshape(len(late[name]), -1).sum(1) for name in model.infected)) > 0
        recurrences = recurrences + 1 if present and (rises[1:] > rises[:-1]).any() else 0
        is_endemic = present and set(moving).isdisjoint(model.infected)
        grows = any(np.abs(late[name]).max() > 1e9 * _size(found, model) for name in model.variables)
        span *= _LONGER
        if (
            is_endemic
            or grows
            or recurrences == _MOST_RECURRENCES
            or span * _REPORTS > _MOST_STEPS * (model.time.step or span)
        ):
            break
    raise _endless(model, present, [name for name in moving if name in model.variables], float(reports.times[-1]))


def _size(found: Mapping[str, Floats], model: Model) -> float:
    """Gives the largest size at the start, or 1."""
    return max(1.0, *(float(np.abs(found[name][0, 0]).max()) for name in model.variables))


def _limit(late: Floats, peak: float) -> Floats:
    """Gives the last of some values, or 0 for a trace that is still dying away or is only rounding."""
    fades = (np.abs(late[-1]) <= _STILL * peak) & ((np.abs(late[-1]) < np.abs(late[0]) / 2) | (late[-1] < 0))
    return np.where(fades | (np.abs(late[-1]) < 1e-15 * peak), 0.0, late[-1])


def _stability(
    steady_case: SteadyCase, solved: Mapping[str, Floats], arrays: Mapping[str, Floats]
) -> compiler.steady.Stability | None:
    """Judges whether infection could start again, unless the model is too large or never at rest."""
    try:
        states = EquilibriumSearch.of(steady_case, solved)
    except ModelError:
        return None
    return states.stability(states.whole(arrays))


def _endless(model: Model, present: Sequence[str], moving: Sequence[str], time: float) -> ModelError:
    name = next(iter([*present, *moving, *model.infected]))
    what = f"the epidemic does not end: `{name}` is still there" if present else f"`{name}` is still changing"
    hint = (
        "`schisto steady` gives the endemic state. For one outbreak, stop births, waning and imported cases, "
        "as in `at rest { set mu = 0 }`"
    )
    return error("E1177", f"{what} at {model.time.unit} {time:,.0f}", model.variables[name].span, hint)


def _by_cell(model: Model, name: str, array: Floats) -> dict[str, float]:
    """Names the cells of a run's output, in its own unit."""
    dims = declared.dims if (declared := model.declared(name)) else ()
    compiled = [dim for dim in model.dims if dim in dims]
    cells = array.transpose([compiled.index(dim) for dim in dims]).ravel() * in_own_unit(model, name, 1)[0]
    return dict(zip(cell_names(model, name, dims), cells.tolist(), strict=True))
