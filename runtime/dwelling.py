"""The mean stay that steps make of a dwell time, and a warning where that is not the mean which the model states."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from schisto.dsl import Floats, Model, ModelError, Term, align, depends_on, evaluate, terms, visible_part, warn
from schisto.dsl import model as checked

from .batch.samples import Samples
from .case import Case

_TOLERANCE = 0.01  # relative
_SAMPLES_SEARCHED, _SAMPLES_CHECKED = 4096, 32


def check_dwell_times(case: Case, samples: Samples) -> None:
    """Warns of each `after` flow whose mean stay, in whole steps, is over 1% off the mean that the model states.

    There is one warning for each flow, of its worst cell, sample and control.
    """
    model = case.model
    for number, phase in enumerate(model.phases if model.time.step else ()):
        for flow in (flow for flow in phase.flows if flow.kind == "after"):
            read = depends_on(model, *filter(None, (flow.value, flow.stages)))
            cases = (one for each in _sampled(_solved(case, read), read, samples) for one in _controlled(each, read))
            stated, kept = np.concatenate([_means(each, flow, number) for each in cases], axis=1)
            errors = np.abs(kept - stated) - _TOLERANCE * (1 + 1e-9) * stated
            if (errors > 0).any():
                worst = np.argmax(np.where(errors > 0, errors / np.maximum(stated, 1e-300), 0))
                _warn(model, flow, number, stated[worst], kept[worst])


def _solved(case: Case, read: frozenset[str]) -> Case:
    """Copies the case with each `?` among the names `read` set to its solved value, if it can be solved."""
    if unknowns := read & case.model.unknowns.keys():
        from .steady.unknowns.solution import solution_of

        with suppress(ModelError):  # whatever needs the solution will say why there is none
            arrays, axes = solution_of(case).arrays, case.equations().unknowns
            found = {name: align(arrays[name], axes[name], case.model.unknowns[name].dims) for name in unknowns}
            return replace(case, settings={**found, **case.settings})
    return case


def _sampled(case: Case, read: frozenset[str], samples: Samples) -> Iterator[Case]:
    """Yields the cases to check: this one, or if a batch varies the names `read`, its extreme samples and some more."""
    names = {visible_part(name) for name in read}
    numbers = np.linspace(0, samples.count - 1, min(samples.count, _SAMPLES_SEARCHED)).astype(np.int64)
    varied = {cells: values for cells, values in samples(numbers).items() if cells[0] in names}
    rows = set() if varied else {0}
    for table in (values.reshape(len(numbers), -1) for values in varied.values()):
        distinct = np.unique(table.min(1), return_index=True)[1]
        rows |= {table.max(1).argmax(), *distinct[:: -(-len(distinct) // _SAMPLES_CHECKED)]}
    for row in rows:
        yield case.with_values({cells: values[row] for cells, values in varied.items()})


def _controlled(case: Case, read: frozenset[str]) -> Iterator[Case]:
    """Yields the case, and then the case as it is while each control that changes what is `read` is active."""
    yield case
    model = case.model
    for use in model.uses:
        active = case
        for change in (change for change in use.changes if change.place.name in read):
            if (declared := model.declared(change.place.name)) and _is_fixed(model, change.value):
                active = replace(case, settings={**active.settings, declared.name: _changed(active, change, declared)})
        if active is not case:
            yield active


def _changed(case: Case, change: checked.Change, declared: checked.Declared) -> Floats:
    """Gives the values of the name `declared` after a control's `set` or `scale` has changed them."""

    def cells(term: Term) -> Floats:
        return align(evaluate(case.model, term, case.settings), term.dims, declared.dims)

    old, new = cells(terms.Name(declared.name, dims=declared.dims)), cells(change.value)
    acts = cells(change.where) != 0 if change.where and _is_fixed(case.model, change.where) else np.array(True)
    for pick in change.place.picks:
        acts = acts & (np.indices(old.shape)[declared.dims.index(pick.dim)] == cells(pick.position))
    return np.where(acts, old * new if change.kind == "scale" else new, old)


def _is_fixed(model: Model, term: Term) -> bool:
    """Tells whether a term depends on neither the state nor the time."""
    return not depends_on(model, term) - {"dt", *model.parameters, *model.lets}


@np.errstate(all="ignore")
def _means(case: Case, flow: checked.Flow, phase: int) -> Floats:
    """Gives two rows: each cell's stated mean stay, and the actual mean of those whom no other exit takes."""
    model, step = case.model, float(case.model.time.step or 0)

    def cells(term: Term | None) -> Floats:
        return align(evaluate(model, term, case.settings), term.dims, flow.dims) if term else np.array(1.0)

    stated, stages, scheme = cells(flow.value), cells(flow.stages), model.time.scheme
    if flow.stages is None:
        steps = np.maximum(1, np.floor(np.round(stated / step, 9) + 0.5))
        # Under `ode`, those who flow in wait for the end of that step: half a step on average.
        kept = step * (steps + 0.5 * (scheme == "ode" and _flows_in(model, flow, len(model.phases))))
    elif scheme == "ode":
        kept = stated
    else:
        kept = stages * step / -np.expm1(-stages * step / stated) if scheme == "hazard" else stated
        kept = kept - step * _flows_in(model, flow, phase)  # they may move on in the step in which they came
    # A condition on the state may hold at any time.
    is_fixed = flow.where and _is_fixed(model, flow.where)
    stated, kept, acts = np.broadcast_arrays(stated, kept, cells(flow.where if is_fixed else None) != 0)
    return np.array([stated[acts & (stated >= 0)], kept[acts & (stated >= 0)]])


def _flows_in(model: Model, flow: checked.Flow, phases: int) -> bool:
    """Tells whether newcomers reach a flow's source by a flow of the first `phases` phases."""
    sources = {route.sources[0].name for route in flow.routes}
    others = (other for phase in model.phases[:phases] for other in phase.flows)
    # Under `ode` a fixed dwell time lets its people out at the end of a step.
    routes = (r for o in others if model.time.scheme != "ode" or o.kind != "after" or o.stages for r in o.routes)
    return any(({end.name for end in r.targets} - {end.name for end in r.sources}) & sources for r in routes)


def _warn(model: Model, flow: checked.Flow, phase: int, stated: float, kept: float) -> None:
    """Warns that a flow's mean stay is `kept` and not the `stated` one, with a hint that suits its scheme."""
    time, step = model.time, float(model.time.step or 0)
    if flow.stages and _flows_in(model, flow, phase):
        hint = "put this flow in the phase of the flows that fill its source, or shorten the `step`"
    elif flow.stages:
        hint = "each stage adds about half a step: shorten the `step`, or use `scheme ode` or `euler`"
    elif time.scheme == "ode":
        hint = "it is rounded to whole steps, and starts with the next step: shorten the `step`, or use `erlang`"
    else:
        hint = "it is rounded to whole steps, and is at least one: choose a `step` that divides it"
    message = f"under `{time.scheme}` with a step of {step:g}, the mean stay in `{flow.routes[0].sources[0].name}`"
    warn("W1030", f"{message} is {kept:.6g} {time.unit}{'s' * int(kept != 1)}, not {stated:.6g}", flow.span, hint)
