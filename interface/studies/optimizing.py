"""Choosing the arguments of controls for the least burden within a budget, or the least cost of a target."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray

from schisto import dsl, runtime
from schisto.dsl import Floats, ModelError, ModelWarning, error, hidden_name, warn

from ..options.keywords import ProjectionOptions, Time, Wrt
from ..options.ranges import Varied, read_wrt, uncertain
from ..options.resuming import refuse_initial_values
from ..options.study import Study, prepare
from ..steady.gradients import each_sample
from . import questions
from .course import course_of
from .local import GradientCaveats, gradient_caveats
from .questions import Subject, cell_names, each_cell, name_list

_EFFECT, _COST, _EFFORT = range(3)  # the measures. Effort is the mean share of their ranges that the arguments use.
_MOST_CELLS = 1000


def optimize(
    source: dsl.Source,
    of: str,
    at: Time | Sequence[Time] | None,
    wrt: Wrt | None,
    budget: float | str | None,
    target: float | str | None,
    discount: float | str | None,
    discount_from: Time | None,
    options: Mapping[str, Any],
) -> xarray.Dataset:
    """Find the control arguments with the least `of` within `budget`, or the cheapest for which it meets `target`."""
    questions.refuse_stochastic(
        options, "optimize without it, then check the answer with `compare --stochastic --runs N`"
    )
    study, notes = questions.deterministic(prepare(source, options, ProjectionOptions))
    if len(study.cases) > 1:
        raise error("E0926", "this works on one scenario at a time")
    case = study.cases[0]
    model, subject = case.model, Subject.named(case.model, of)
    origin = study.provenance(
        of=of, at=at, wrt=wrt, budget=budget, target=target, discount=discount, discount_from=discount_from
    )
    budget = None if budget is None else questions.read_number(model, "budget", budget or 0)
    target = None if target is None else questions.read_number(model, "target", target or 0)
    if budget is not None and not model.has_costs:
        raise error("E1204", "there is a budget, but the model has no costs", hint="add a `cost` to a control")
    if subject.text == "cost":
        raise error("E1201", "`cost` is what a budget limits", hint="name the burden with `--of`, and give `--target`")
    if study.batch.saved:
        refuse_initial_values([case], wrt)
    decisions, caveats = _decision_variables(source, case, subject, wrt)
    rate = questions.discount_rate(model, discount)
    since = questions.counted_from(study, discount_from, subject, study.reports_or_end(case, questions.one_time(at)))
    account = subject.account(case, rate, since)
    sampled = questions.without_drawn_arguments(study, [one.input.cells for one in decisions])
    problem = _Objective(replace(sampled, cases=(case,)), account.case, subject, decisions, at)

    with runtime.phases("optimize"), runtime.progress("search", None, problem.trials.__str__):
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            search, best, aim, shortfall = _searched(problem, study.batch.seed, subject.text, budget, target)
        (effect, cost, _), _ = problem.run(best, failure_log := runtime.FailureLog())
    failure_log.report()
    if given_up := problem.trials.given_up:
        message = f"{given_up:,} programmes were given up after {problem.trials.allowance:,.0f} steps"
        hint = "narrow the ranges with `--wrt`: to leave those out, or to them to allow more steps"
        warn("W1284", f"{message}, and might be better", hint=hint)
    if shortfall:
        missed = f"{shortfall}: the best that can be reached is {subject.text} = {effect:.6g}, at a cost of {cost:,.7g}"
        warn("W1211", missed, hint="that is the result given; widen a range with `--wrt`, or add a control")
        notes.append(f"This is the best that can be reached: {shortfall}.")

    names = problem.names
    notes.insert(0, f"{aim}, {subject.when(problem.reports.times)}, under {model.scenario}.")
    notes += questions.discount_notes(rate, since, subject, account.is_cumulative) + caveats
    notes += [f"{subject.text} and cost are means over {study.batch.count:,} samples."] * (study.batch.count > 1)
    points, tried = search.tried
    if failed := int(np.isnan(tried).any(1).sum()):
        notes.append(f"{failed} of the {len(tried)} programmes that were tried failed to run.")
    if ends := list(compress(names, (best <= problem.low) | (best >= problem.high))):
        notes.append(f"At an end of its range: {name_list(ends)}.")
    variables: dict[str, Any] = {
        "value": ("name", np.append(best, [effect, cost])),
        "low": ("name", np.append(problem.low, [np.nan] * 2)),
        "high": ("name", np.append(problem.high, [np.nan] * 2)),
        "tried": (("trial", "name"), np.hstack([points, tried[:, :_EFFORT]])),
    }
    arguments = [one.input.cells[0] for one in decisions]
    variables |= course_of(account.case, problem.batch_at(best), arguments, subject, problem.reports.times[0])
    limits = {name: limit for name, limit in (("budget", budget), ("target", target)) if limit is not None}
    attrs = origin | limits | {"of": subject.text, "reached": int(not shortfall), "notes": questions.join_notes(notes)}
    coords = {"name": np.array([*names, subject.text, "cost"], object), "time": problem.reports.times[0]}
    return xarray.Dataset(variables, coords | {"scenario": model.scenario}, attrs)


def _searched(
    problem: _Objective, seed: int, of: str, budget: float | None, target: float | None
) -> tuple[runtime.studies.ConstrainedSearch, Floats, str, str]:
    """Search, and give the search with what `_decide` makes of it. Start again if the best run needs more steps."""
    trials = problem.trials
    while True:
        trials.given_up = 0
        search = runtime.studies.ConstrainedSearch(problem.measures, problem.low, problem.high, seed)
        if not np.isnan(search.tried[1]).any(1).all():
            best, aim, shortfall = _decide(search, of, budget, target)
            if not (trials.given_up and trials.is_tight(partial(problem.runs_out, best))):
                return search, best, aim, shortfall
        elif not trials.given_up:
            problem.fail()
        trials.extend()


def _decide(
    search: runtime.studies.ConstrainedSearch, of: str, budget: float | None, target: float | None
) -> tuple[Floats, str, str]:
    """Choose the best point. Also say what it is the best for, and what was asked but cannot be had."""
    costs = search.tried[1][:, _COST]
    price, what = (_COST, "cost") if np.nanmax(costs) > np.nanmin(costs) else (_EFFORT, "arguments")
    shortfall, within = "", "" if budget is None else f" within a budget of {budget:,.10g}"
    if target is not None:
        if search.can_reach(_EFFECT, target):
            best = search.least(price, _EFFECT, target)
            if budget is None or search.at(best)[0][_COST] <= budget:
                return best, f"The least {what} for which {of} is at most {target:,.10g}", ""
        shortfall = f"the target of {target:,.10g} is unreachable{within or ' within the ranges'}"
    if budget is None:
        return search.least(_EFFECT), f"The least {of}", shortfall
    if not search.can_reach(_COST, budget):
        return search.least(_COST), "The least cost", f"the budget of {budget:,.10g} is below the cost of any programme"
    return search.least(_EFFECT, _COST, budget), f"The least {of}{within}", shortfall


def _decision_variables(
    source: dsl.Source, case: runtime.Case, subject: Subject, wrt: Wrt | None
) -> tuple[list[Varied], list[str]]:
    """List the inputs that the search may choose, and notes on their gradients."""
    if wrt:
        varied = read_wrt([case], wrt)
    else:
        varied = [one for one in uncertain([case]) if one.range and "." in one.input.cells[0]]
        varied = [one for one in varied if one.input.cells[0] not in case.settings] or varied
    if bare := next((one.input for one in varied if one.range is None), None):
        hint = f"give it one in the file with `in LOW..HIGH`, or pass `--wrt {bare.text}=LOW..HIGH`"
        raise error("E0925", f"`{bare.text}` has no range", bare.declared.span, hint)
    if not varied:
        ranged = [name for name in source.scenarios if _has_ranged_arguments(source.model(name))]
        hint = (
            f"choose one with `--scenario`: {name_list(ranged)}"
            if ranged
            else "pass `--wrt CONTROL.ARGUMENT=LOW..HIGH`"
        )
        raise error("E1210", f"the scenario `{case.model.scenario}` has no control's argument with a range", hint=hint)
    caveats = gradient_caveats(case, subject.output.name, [one.input for one in varied])
    if wrt and caveats.absent:
        raise caveats.refusal()
    smooth = caveats.differentiable()
    return [one for one in varied if one.input in smooth], caveats.notes()


def _has_ranged_arguments(model: dsl.Model) -> bool:
    return any("." in parameter.name and parameter.range for parameter in model.parameters.values())


class _Objective:
    """The effect and the cost as functions of the arguments, in their own units. With samples, their means."""

    def __init__(
        self,
        study: Study,
        case: runtime.Case,
        subject: Subject,
        decisions: list[Varied],
        at: Time | Sequence[Time] | None,
    ) -> None:
        self.study, self.is_r0 = study, subject.output.is_r0
        self.batch, self.inputs = study.batch, [one.input for one in decisions]
        if twice := next((one for one in study.varied for own in self.inputs if one.cells == own.cells), None):
            raise error("E0922", f"`{twice.text}` is varied in two ways", hint="optimize it or list it: one of them")
        self.reports, self.unit = study.reports_or_end(case, questions.one_time(at)), float(subject.output.unit.scale)
        self.names = cell_names(self.inputs, _MOST_CELLS)
        self.low, self.high = (
            each_cell(self.inputs, (one.range[end] for one in decisions if one.range)) for end in (0, 1)
        )
        self.scales = each_cell(self.inputs, (one.scale for one in self.inputs))
        self.case, self.trials = case, runtime.fitting.Trials.without_ceiling()
        self.no_r0: ModelError | None = None

    def measures(self, point: Floats) -> tuple[Floats, Floats]:
        """Evaluate a point for the search, within the steps allowed, and count the trial."""
        found = self.run(point, failure_log := runtime.FailureLog(), self.trials.allowance)
        self.trials.note(point, failed=False, given_up=failure_log.given_up)
        return found

    def runs_out(self, point: Floats, steps: float) -> bool:
        """Tell whether a run at a point needs more than so many steps."""
        self.run(point, failure_log := runtime.FailureLog(), steps)
        return failure_log.given_up

    def batch_at(self, point: Floats) -> runtime.Batch:
        """Give the batch in which every sample has the arguments of a point."""
        ends = np.cumsum([int(np.prod(one.shape)) for one in self.inputs])
        pieces = zip(self.inputs, np.split(point * self.scales, ends[:-1]), strict=True)
        chosen = runtime.ListedSets({one.cells: piece.reshape(1, *one.shape) for one, piece in pieces})
        return replace(self.batch, samples=runtime.Samples((chosen, *self.batch.samples.factors)))

    def run(self, point: Floats, failure_log: runtime.FailureLog, steps: float = np.inf) -> tuple[Floats, Floats]:
        """Compute the effect, cost and effort at a point, with their gradients. A failed or overlong run gives NaN."""
        name, wrt = runtime.studies.ACCOUNT, {one.cells: one.shape for one in self.inputs}

        def gradients(simulation: runtime.Simulation) -> runtime.Gradients:
            return runtime.Gradients.of_output(simulation.allowing(steps), name, wrt)

        job = runtime.Job(self.case, [name], self.reports, list(wrt), gradients)
        batch = self.batch_at(point)
        found = runtime.collect(runtime.run_batch(job, batch, failure_log), batch.count)
        entries = np.array([[1 / self.unit, 0, 0], [0, 0.5, 0.5]])
        values = entries @ found[name].mean(0)[0]
        gradient = entries @ found[hidden_name("gradient")].mean(0)[0] * self.scales
        if self.is_r0:
            values[_EFFECT], gradient[_EFFECT] = self._r0(batch)
        weights = 1 / np.where(self.high > self.low, self.high - self.low, np.inf) / len(point)
        return np.append(values, weights @ (point - self.low)), np.vstack([gradient, weights])

    def _r0(self, batch: runtime.Batch) -> tuple[float, Floats]:
        """Compute the mean R0 of a batch, and its gradient. Where there is none they are NaN, and the cause is kept."""
        try:
            each = each_sample(replace(self.study, batch=batch), self.study.cases[0], None, self.inputs)
        except ModelError as failure:
            self.no_r0 = failure
            return np.nan, np.nan * self.scales
        if absent := {cells: reason for one in each for cells, reason in one.left_out.items()}:
            raise GradientCaveats(self.inputs, absent, {}, thresholds=False).refusal()
        gradient = np.mean([one.derivatives for one in each], 0) * self.scales
        return float(np.mean([one.value for one in each])), gradient

    def fail(self) -> None:
        """Raise the error that explains why no programme can be run."""
        self.run((self.low + self.high) / 2, failure_log := runtime.FailureLog())
        failure_log.report()
        if self.no_r0:
            raise self.no_r0
        raise error("E1206", "every programme that was tried failed for some sample", hint="narrow the ranges")
