"""Fitting a model's parameters to data, for `Model.fit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray

from schisto import compiler, runtime
from schisto.dsl import Floats, Model, Sheet, error, suggest
from schisto.runtime import fitting

from ..options.datasets import over_scenarios
from ..options.keywords import Wrt, whole
from ..options.study import Study
from .inputs import choose, read_data, sheet_provenance

METHODS = ("mode", "nuts", "pmcmc")
_MOST_DRAWS = 10**8


class FitOptions(NamedTuple):
    """The options that choose a fit's method and its effort. None is the method's own default."""

    method: str | None
    starts: int | None
    chains: int | None
    iterations: int | None
    particles: int | None
    predict: bool


def fit(study: Study, data: Any, wrt: Wrt | None, options: FitOptions) -> xarray.Dataset:
    """Fit the parameters `wrt` to the data under each scenario, and give the estimates with their intervals."""
    if study.varied:
        raise error("E0926", f"a fit works on one value of `{study.varied[0].text}` at a time")
    if options.method not in (*METHODS, None):
        hint = suggest(str(options.method), METHODS, f"the methods are {', '.join(METHODS)}")
        raise error("E1268", f"there is no method `{options.method}`", hint=hint)
    sheet = read_data(study.models[0], data)
    parts, notes = [], []
    with runtime.phases("fit") as relabel:
        for case in study.cases:
            if len(study.cases) > 1:
                relabel(f"fit of {case.model.scenario}")
            parts.append(_of_case(study, case, sheet, wrt, options))
            label = f"{case.model.scenario}: " * (len(study.cases) > 1)
            notes += [label + note for note in parts[-1].attrs["notes"].splitlines()]
    order = list(dict.fromkeys(name for part in parts for name in part["parameter"].values))
    results = over_scenarios(study, parts, wrt=wrt, **options._asdict()).sel(parameter=order)
    return results.assign_attrs(sheet_provenance(sheet), notes="\n".join(notes))


def method_for(model: Model, asked: str | None) -> str:
    """Choose the method of a fit: the one asked for, or else `pmcmc` if the model is stochastic and `mode` if not."""
    return asked or ("pmcmc" if model.time.stochastic else "mode")


def _of_case(study: Study, case: runtime.Case, sheet: Sheet, wrt: Wrt | None, options: FitOptions) -> xarray.Dataset:
    """Fit one scenario by its method, and give a Dataset of the estimates, with notes and any predictions."""
    model, seed = case.model, study.batch.seed
    method = method_for(model, options.method)
    if model.time.stochastic and method != "pmcmc":
        hint = "use `--method pmcmc`, or fit its deterministic form with `--deterministic`"
        message = f"`{method}` needs gradients, which a stochastic model does not have"
        raise error("E1268", message, model.time.span, hint)

    def count(name: str, default: int, least: int, most: int) -> int:
        return whole(name, default if getattr(options, name) is None else getattr(options, name), least, most)

    starts, chains = count("starts", 8, 1, 10**5), count("chains", 4, 1, 1000)
    iterations = count("iterations", 2000 if method == "pmcmc" else 1000, 20, _MOST_DRAWS // chains)
    particles = count("particles", 500, 2, 10**8)
    estimated, notes = choose(case, wrt, method)
    names, cells = [name for one in estimated for name in one.names], [one.cells for one in estimated]
    data = fitting.FitData.match(case, sheet, cells, _extremes(case, estimated), study.options.get("until") is not None)
    if method == "mode":
        objective = fitting.Objective(data, estimated)
        found = fitting.estimate(objective, starts, seed)
        results = _of_estimates(found, names, data.count, starts, objective.priors.informative)
        if (trials := objective.trials).given_up:
            share = f"{trials.given_up:,} of {trials.count:,} trials"
            limit = f"the last limit was {trials.allowance:,.0f}"
            notes.append(f"{share} were given up for taking too many steps; {limit}.")
    else:
        if method == "nuts":
            posterior = fitting.sample_nuts(fitting.Objective(data, estimated), starts, chains, iterations, seed)
        else:
            posterior = fitting.sample_metropolis(
                fitting.ParticleFilter(data, particles, estimated), chains, iterations, seed
            )
        posterior.warn_of(names)
        results = _of_posterior(posterior, names, method)
    if options.predict:
        sets = fitting.draws_around(found, seed) if method == "mode" else results["draws"].values
        predictions = fitting.predict(data, estimated, sets, seed, first_is_best=method == "mode")
        results = results.merge(_of_predictions(model, predictions, dated=sheet.has("time")))
    units = [getattr(model.declared(one.cells[0]), "unit", None) for one in estimated for _ in one.names]
    if shown := [f"{name} {unit.text}" for name, unit in zip(names, units, strict=True) if unit and unit.text]:
        notes.append(f"Units: {', '.join(shown[:12])}{', …' * (len(shown) > 12)}.")
    results = results.assign_coords(parameter=np.array(names, object))
    return results.assign_attrs(method=method, notes="\n".join([*results.attrs["notes"], *notes]))


def _extremes(case: runtime.Case, estimated: Sequence[fitting.Estimated]) -> list[runtime.Case]:
    """Make the cases with the longest and shortest delays, which decide how much history a run keeps."""
    lengths = [one for one in estimated if one.cells[0] in compiler.shaping_parameters(case.model, "history")]
    for one in lengths:
        if not np.isfinite([one.low, one.high]).all():
            hint = f"give it a range, as with `--wrt {one.names[0]}=LOW..HIGH`"
            raise error("E1267", f"`{one.names[0]}` sets the length of a history, and has no greatest value", hint=hint)
    ends = ({one.cells: getattr(one, end) * one.scale for one in lengths} for end in ("low", "high"))
    return [case.with_values(values) for values in ends if values]


def _of_estimates(found: fitting.Estimates, names: list[str], count: int, starts: int, priors: bool) -> xarray.Dataset:
    """Make the Dataset for an optimum: each parameter's estimate and interval, the log-likelihood, and notes."""
    columns = ("estimate", "low", "high", "std_error", "open_low", "open_high", "on_bound")
    variables: dict[str, Any] = {name: ("parameter", getattr(found, name)) for name in columns}
    aic = 2 * (len(names) - found.log_likelihood)
    notes = [
        f"{'The posterior mode' if priors else 'Maximum likelihood'}, with 95% profile intervals.",
        f"Log-likelihood {found.log_likelihood:.7g} of {count:,} observed values{f', AIC {aic:.7g}' * (not priors)}; "
        f"{found.agreeing} of {starts} starts led here.",
    ]
    for side, flags in (("below", found.open_low), ("above", found.open_high)):
        if flags.any():
            listed = ", ".join(np.array(names)[flags])
            notes.append(f"Open {side}, where the interval stops at the range's end: {listed}.")
    return xarray.Dataset(variables | {"log_likelihood": found.log_likelihood}, attrs={"notes": notes})


def _of_posterior(posterior: fitting.Posterior, names: list[str], method: str) -> xarray.Dataset:
    """Make the Dataset for a sampler's draws: each parameter's mean, interval and diagnostics, and the draws."""
    chains, length, _ = posterior.draws.shape
    draws, r_hat = posterior.draws.reshape(chains * length, -1), posterior.r_hat
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"estimate": draws.mean(0), "low": low, "high": high, "std_error": draws.std(0, ddof=1)}
    columns |= {"r_hat": r_hat, "effective_size": posterior.effective_size}
    variables: dict[str, Any] = {name: ("parameter", column) for name, column in columns.items()}
    variables |= {"draws": (("sample", "parameter"), draws), "acceptance": posterior.acceptance}
    variables |= {"divergences": posterior.divergences} if method == "nuts" else {}
    variables |= {"tail_effective_size": ("parameter", posterior.tail_effective_size)}
    chain, draw = np.divmod(np.arange(len(draws)), length)
    coords = {"sample": np.arange(len(draws)), "chain": ("sample", chain), "draw": ("sample", draw)}
    health = f"{posterior.divergences:,} divergences" if method == "nuts" else f"{posterior.acceptance:.0%} accepted"
    notes = [f"Posterior mean, 95% interval and sd, by {method}: {chains} chains of {length:,} draws, {health}."]
    notes += [f"{names[i]}: {posterior.health(i)}" for i in sorted(np.argsort(-r_hat)[:12])]
    return xarray.Dataset(variables, coords, {"notes": notes})


def _of_predictions(model: Model, predictions: Sequence[fitting.Prediction], *, dated: bool) -> xarray.Dataset:
    """Make a Dataset with a `row` for each observed value, labelled by its `observation`, `time` and `cell`."""
    columns: dict[str, list[Any]] = {}
    for one, rows, times, expected, low, high in predictions:
        picks = [
            [f"{dim}={model.dims[dim].coordinates[at]}" for at in rows.positions[dim][rows.filled]] for dim in one.dims
        ]
        cells = [", ".join(cell) for cell in zip(*picks, strict=True)] or [""] * len(times)
        own: dict[str, Floats | Any] = {
            "observation": np.full(len(times), one.name, object),
            "time": times if dated else np.full(len(times), np.nan),
            "cell": np.array(cells, object),
            "observed": rows.values[rows.filled],
            "predicted": expected,
            "predicted_low": low,
            "predicted_high": high,
            "out_of": rows.columns[one.total][rows.filled] if one.total else np.full(len(times), np.nan),
        }
        for name, column in own.items():
            columns.setdefault(name, []).append(column)
    joined = xarray.Dataset({name: ("row", np.concatenate(parts)) for name, parts in columns.items()})
    return joined.set_coords(["observation", "time", "cell"])
