"""Comparing scenarios by cost and effect, with paired tests where there are several samples or runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from schisto import dsl, runtime
from schisto.dsl import Floats, error

from ..options.keywords import ProjectionOptions, Time, Wrt, listed
from ..options.study import Study, prepare
from ..output import Arrays
from .questions import (
    Subject,
    counted_from,
    discount_notes,
    discount_rate,
    join_notes,
    name_list,
    one_time,
    without_drawn_arguments,
)
from .willingness import Prices, read_prices, with_net_benefit


def compare(
    source: dsl.Source,
    of: str,
    at: Time | Sequence[Time] | None,
    discount: float | str | None,
    wrt: Wrt | None,
    options: Mapping[str, Any],
    discount_from: Time | None = None,
    willingness: Prices | None = None,
) -> Arrays:
    """Compare each scenario with the baseline by the burden `of` and by cost, and find the efficient frontier."""
    scenarios = ["baseline", *(listed(options.get("scenario")) or ["all"])]
    study = prepare(source, {**options, "scenario": scenarios}, ProjectionOptions, wrt)
    if len(study.cases) < 2:
        hint = 'declare a `scenario`, or name a control: `--scenario "treat"`'
        raise error("E1205", "there is no scenario to compare with the baseline", hint=hint)
    if wrt and options.get("samples") is None:
        raise error("E1204", "`--wrt` chooses what `--samples` draws, and that is not given", hint="add `--samples N`")
    study = study if wrt else without_drawn_arguments(study)
    model, names = study.models[0], np.array([model.scenario for model in study.models], object)
    rate, reports = discount_rate(model, discount), [study.reports_or_end(case, one_time(at)) for case in study.cases]
    times = reports[0].times
    if at is None and any(other.time.until != model.time.until for other in study.models):
        raise error("E1205", "the scenarios end at different times", hint="say when to compare them with `--at`")
    subjects = [Subject.named(model, of) for model in study.models]
    since = counted_from(study, discount_from, subjects[0], reports[0])
    prices = None if willingness is None else read_prices(model, willingness)
    accounts = [subject.account(case, rate, since) for subject, case in zip(subjects, study.cases, strict=True)]
    draws, lost = _drop_failed(_run(study, accounts, reports, subjects), names)
    effects = draws[..., 0] / float(subjects[0].output.unit.scale)

    value, low, high = effects.mean(1), draws[..., 1].mean(1), draws[..., 2].mean(1)
    cost = (low + high) / 2
    edge = runtime.studies.frontier(value, cost)
    dominance = np.select([edge.dominated, ~edge.efficient & ~np.isnan(value)], ["simple", "extended"], "")
    columns = {"value": value, "averted": value[0] - value, "cost_low": low, "cost": cost, "cost_high": high}
    columns |= {"icer": edge.icer, "efficient": edge.efficient, "dominance": dominance.astype(object)}
    results = Arrays({name: ("scenario", column) for name, column in columns.items()}, {"scenario": names})

    notes = [f"{subjects[0].text} {subjects[0].when(times)}; averted is the baseline's value less the scenario's."]
    counting = discount_notes(rate, since, subjects[0], accounts[0].is_cumulative)
    notes += [*counting, *_about_frontier(study, results), *lost]
    if effects.shape[1] > 1:
        results = Arrays(results.data | _paired_tests(effects, study.has_samples), {**results.coords, "against": names})
        notes.append(_about_tests(study, effects.shape[1]))
    elif any(model.time.stochastic for model in study.models):
        notes.append("This is one stochastic run: add --runs N for means, intervals and tests.")
    if prices is not None:
        results, about = with_net_benefit(study, results, effects, draws[..., 1:].mean(2), prices)
        notes = [f"{subjects[0].text} {subjects[0].when(times)}.", *counting, *lost, *about]
    origin = study.provenance(of=of, at=at, discount=discount, discount_from=discount_from, willingness=willingness)
    attrs = origin | {"of": subjects[0].text, "notes": join_notes(notes)}
    return Arrays(results.data, {**results.coords, "time": times[0]}, attrs)


def _run(
    study: Study,
    accounts: Sequence[runtime.studies.Account],
    reports: Sequence[runtime.Schedule],
    subjects: Sequence[Subject],
) -> Floats:
    """Run each scenario for its burden, low cost and high cost, along the axes (scenario, draw, those three).

    Draws are independent: they are the samples if there are several, and else the runs.
    """
    failure_log, batch, rows = runtime.FailureLog(), study.batch.independent(), []
    name = runtime.studies.ACCOUNT
    with runtime.progress("scenarios", len(accounts) * batch.count) as advance:
        for account, report in zip(accounts, reports, strict=True):
            job = runtime.Job(account.case, [name], report)
            rows.append(np.empty((batch.count, 3)))
            for first, outputs in runtime.run_batch(job, batch, failure_log):
                rows[-1][first : first + len(outputs[name])] = outputs[name][:, 0]
                advance(len(outputs[name]))
    failure_log.report()
    draws = np.stack(rows)
    for own, case, subject in zip(draws, study.cases, subjects, strict=True):
        if subject.output.is_r0:
            from ..steady.gradients import r0_of_lanes

            own[:, 0] = r0_of_lanes(study, case)
    return draws.reshape(len(rows), -1, batch.runs, 3).mean(2) if batch.samples.count > 1 else draws


def _drop_failed(draws: Floats, names: Any) -> tuple[Floats, list[str]]:
    """Drop from every scenario a draw that failed in one, so that pairs are whole. One that always failed is NaN."""
    failed: Any = np.isnan(draws).any(2)
    lost = failed.all(1)
    kept = ~failed[~lost].any(0)
    if lost[0] or not kept.any():
        cause = "the baseline failed" if lost[0] else "every run failed in some scenario"
        raise error("E1206", f"nothing can be compared: {cause}", hint="the warning about failed runs says why")
    notes = [f"Failed, and so left off the frontier: {name_list(names[lost])}."] * bool(lost.any())
    if not kept.all():
        notes.append(f"{np.sum(~kept):,} of {len(kept):,} draws failed in some scenario, and are left out of all.")
    return draws[:, kept], notes


def _paired_tests(effects: Floats, sampled: bool) -> dict[str, Any]:
    """Compute intervals and Holm-adjusted paired t tests, against the baseline and for every pair of scenarios."""
    studies = runtime.studies
    value, averted = studies.mean_of(effects), studies.mean_of(effects[0] - effects)
    columns = {"value_low": value.low, "value_high": value.high, "averted_low": averted.low}
    columns |= {"averted_high": averted.high, "p": np.append(np.nan, studies.holm(averted.p[1:]))}
    if sampled:
        columns["averted_2.5%"], columns["averted_97.5%"] = np.quantile(effects[0] - effects, (0.025, 0.975), axis=1)
    mean, low, high, plain = np.stack([studies.mean_of(own - effects) for own in effects], 1)
    upper, adjusted = np.triu_indices(len(effects), 1), np.full_like(plain, np.nan)
    adjusted[upper] = adjusted.T[upper] = studies.holm(plain[upper])
    pairs = {"difference": mean, "difference_low": low, "difference_high": high, "pair_p": adjusted}
    return {name: ("scenario", column) for name, column in columns.items()} | {
        name: (("scenario", "against"), square) for name, square in pairs.items()
    }


def _about_tests(study: Study, count: int) -> str:
    over = "samples" if study.batch.samples.count > 1 else "runs"
    text = f"Means over {count:,} paired {over}, with 95% intervals of the means; p is from paired t tests against"
    spread = " 95% of the samples avert between averted_2.5% and averted_97.5%." * study.has_samples
    return f"{text} the baseline, with Holm's adjustment.{spread}"


def _about_frontier(study: Study, results: Arrays) -> list[str]:
    """Write the notes that name the efficient scenarios, the dominated ones, and those without a stated cost."""
    if not study.models[0].has_costs:
        return ["The model has no costs, so only the scenario that averts most is efficient."]
    ordered = results.picked(scenario=np.argsort(results["cost"].values, kind="stable"))
    names, notes = ordered["scenario"].values, []
    for chosen, heading in (
        (ordered["efficient"].values, "Efficient, cheapest first, each with its icer against the one before"),
        (ordered["dominance"].values == "simple", "Dominated by another scenario"),
        (ordered["dominance"].values == "extended", "Dominated by a mix of two others"),
    ):
        notes += [f"{heading}: {name_list(names[chosen])}."] * bool(chosen.any())
    if free := [model.scenario for model in study.models[1:] if runtime.studies.is_free(model)]:
        notes.append(f"No cost is stated for {name_list(free)}: each counts as free.")
    return notes
