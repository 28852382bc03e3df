"""The shared options, resolved: a case for each scenario, and the batch that each of them runs."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from schisto import dsl, runtime
from schisto.dsl import Floats, Model, error

from .. import __version__
from .options import BatchOptions, Time, Wrt, listed, refuse_others
from .parameter_files import read_params
from .ranges import prior_of, read_bounds, read_wrt, uncertain
from .targets import Input

MOST_RUNS = 10**10
MOST_BYTES = 8 << 30  # of results that are held in memory
_LONGEST_RECORDED = 20  # values of one option


@dataclass(frozen=True, eq=False)
class Study:
    cases: tuple[runtime.Case, ...]
    several: bool  # whether results have a `scenario` dimension
    options: Mapping[str, Any]
    batch: runtime.Batch
    varied: tuple[Input, ...] = ()
    labels: Mapping[str, Any] = field(default_factory=dict)  # of the rows of a `params` table

    @property
    def models(self) -> list[Model]:
        return [case.model for case in self.cases]

    @property
    def only_case(self) -> runtime.Case:
        if len(self.cases) > 1 or self.varied:
            what = "scenario" if len(self.cases) > 1 else f"value of `{self.varied[0].text}`"
            raise error("E0926", f"this works on one {what} at a time")
        return self.cases[0]

    @property
    def inputs(self) -> list[Path]:
        """The files that were read, and must not be written over."""
        params = self.options.get("params")
        files = [file for model in self.models for file in model.files]
        return [Path(file) for file in (*files, *([params] if isinstance(params, str | os.PathLike) else []))]

    def reports(self, case: runtime.Case, at: Time | Sequence[Time] | None) -> runtime.Schedule:
        return runtime.schedule(case.model, [dsl.read_time(case.model, time_text(time)) for time in listed(at)])

    def last_or(self, case: runtime.Case, at: Time | Sequence[Time] | None) -> runtime.Schedule:
        """The reports at `at`, or else at the end."""
        until = case.model.time.until
        if listed(at):
            return self.reports(case, at)
        return runtime.schedule(
            case.model, [Fraction(_simplest(runtime.schedule(case.model).times[-1])) if until is None else until]
        )

    def provenance(self, **more: object) -> dict[str, Any]:
        """What a saved result records of its origin."""
        options = {name: _brief(value) for name, value in {**self.options, **more}.items() if value is not None}
        model = self.models[0]
        origin = {"model": model.name, "model_hash": model.fingerprint, "time_unit": model.time.unit}
        return origin | {
            "options": json.dumps(options, default=str, ensure_ascii=False),
            "seed": self.batch.seed,
            "version": __version__,
        }


def prepare(
    source: dsl.Source, options: Mapping[str, Any], allowed: Any = BatchOptions, wrt: Wrt | None = None
) -> Study:
    """`wrt` chooses what `samples` draws. The file comes first, then `params`, `set` and `sweep`."""
    refuse_others(options, allowed)
    asked = [str(name) for name in listed(options.get("scenario"))] or ["baseline"]
    names = dict.fromkeys(n for name in asked for n in (source.scenarios if name == "all" else [name]))
    time = {
        key: time_text(options[key]) for key in ("scheme", "step", "until", "every") if options.get(key) is not None
    }
    if options.get("stochastic") is not None:
        time["stochastic"] = "true" if options["stochastic"] else "false"
    models = [source.model(name, time) for name in names]
    rtol, atol = (None if options.get(name) is None else _positive(name, options[name]) for name in ("rtol", "atol"))
    cases = [runtime.Case(model, {}, bool(options.get("hold")), rtol, atol) for model in models]

    sets = read_params(models, options["params"]) if options.get("params") is not None else None
    given = [
        (one := Input.named(models, name), one.numbers(value)) for name, value in (options.get("set") or {}).items()
    ]
    paired: dict[Input, Floats] = {}
    for one, numbers in (*(sets.values if sets else ()), *given):
        values, sampled = one.fitted(numbers)
        paired = {other: rows for other, rows in paired.items() if not _covers(one, other)}
        if sampled:
            paired[one] = values
            continue
        cases = [
            case.with_values({one.cells: _in(case.model, one, values)}) if case.has(one.cells) else case
            for case in cases
        ]
        # Lanes replace whole inputs, so a cell that is set afterwards must go with them.
        if rows := next((len(rows) for other, rows in paired.items() if other.cells[0] == one.cells[0]), 0):
            paired[one] = np.broadcast_to(values, (rows, *values.shape))
    if len({len(rows) for rows in paired.values()}) > 1:
        counts = ", ".join(f"`{one.text}` {len(rows)}" for one, rows in paired.items())
        hint = "arrays are paired, one entry a sample; for a grid use `sweep`"
        raise error("E0922", f"the numbers of samples differ: {counts}", hint=hint)

    factors: list[runtime.Factor] = (
        [runtime.Listed({one.cells: rows for one, rows in paired.items()})] if paired else []
    )
    varied = list(paired)
    for name, grid in (options.get("sweep") or {}).items():
        varied.append(one := Input.named(models, name))
        factors.append(runtime.Listed({one.cells: _grid(one, grid)}))
    seed = whole("seed", options.get("seed") or 0, 0, 2**63 - 1)
    if options.get("samples") is not None:
        fixed = [*varied, *(one for one, _ in (*(sets.values if sets else ()), *given))]
        drawn = (
            read_wrt(cases, wrt)
            if wrt
            else [v for v in uncertain(cases) if not any(_covers(f, v.input) for f in fixed)]
        )
        if not drawn:
            hint = "give a parameter `in LOW..HIGH` or `~ prior` in the file, or pass `--wrt NAME=LOW..HIGH`"
            raise error("E0925", "no parameter has a range or a prior to draw samples from", hint=hint)
        varied += [one.input for one in drawn]
        priors = {one.input.cells: prior_of(cases, one) for one in drawn}
        factors.append(runtime.Drawn(priors, whole("samples", options["samples"]), seed))
        for one, numbers in given:  # a cell that is set stays so, though the rest of its parameter is drawn
            if one not in paired and any(v.input.cells != one.cells and _covers(v.input, one) for v in drawn):
                factors.append(runtime.Listed({one.cells: one.fitted(numbers)[0][None]}))
    if len({one.cells for one in varied}) < len(varied):
        twice = next(one for one in varied if sum(other.cells == one.cells for other in varied) > 1)
        raise error("E0922", f"`{twice.text}` is varied in two ways", hint="sweep it, draw it or list it: one of them")

    runs = 1 if options.get("runs") is None else whole("runs", options["runs"])
    if runs > 1 and not any(model.time.stochastic for model in models):
        raise error("E0927", f"all {runs} runs of a deterministic model would be the same", hint="add `--stochastic`")
    batch = runtime.Batch(runtime.Samples(tuple(factors)), runs, seed, options.get("cluster"))
    whole("the number of samples and runs", batch.count)
    several = len(names) > 1 or "all" in asked or not isinstance(options.get("scenario") or "", str)
    return Study(tuple(cases), several, options, batch, tuple(varied), sets.labels if sets and paired else {})


def time_text(value: Time) -> str:
    return (
        value
        if isinstance(value, str)
        else str(value)
        if isinstance(value, Integral | Fraction)
        else _simplest(float(value))
    )


def _simplest(time: float) -> str:
    """2 / 52 in Python means that fraction, and not the float that is nearest to it."""
    if not np.isfinite(time):
        return str(time)
    simple = Fraction(time).limit_denominator(10**6)
    return str(simple) if abs(simple - time) <= 1e-14 * abs(time) else f"{time:.15g}"


def whole(name: str, value: Any, least: int = 1, most: int = MOST_RUNS) -> int:
    if not isinstance(value, int | float | np.number) or not least <= value <= most or value != int(value):
        raise error("E0928", f"{name} is {value}", hint=f"it must be a whole number from {least} to {most:,}")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not (1e-14 <= value < 1 if name == "rtol" else 0 < value < np.inf):
        raise error("E0928", f"{name} is {value}", hint="rtol must lie from 1e-14 to below 1, and atol be positive")
    return float(value)


def _covers(one: Input, other: Input) -> bool:
    (name, index), (other_name, other_index) = one.cells, other.cells
    return name == other_name and all(at in (-1, theirs) for at, theirs in zip(index, other_index, strict=True))


def _in(model: Model, one: Input, values: Floats) -> Floats:
    """A value for another scenario, whose variant may give the parameter another unit, or labels other codes."""
    if model is one.model:
        return values
    there = Input.named([model], one.text)
    return there.fitted(there.numbers(one.shown(values)))[0]


def _grid(one: Input, grid: tuple[float | str, float | str, int] | str) -> Floats:
    if isinstance(grid, str):
        bounds, _, count = grid.rpartition(":")
        ends, points = (
            read_bounds(one, bounds or grid, ordered=False),
            int(count) if count.strip().isdecimal() else count,
        )
    else:
        ends, points = read_bounds(one, (grid[0], grid[1]), ordered=False), grid[-1]
    return np.linspace(*ends, whole(f"the number of values of `{one.text}`", points, 1, 10**8)) * one.scale


def _brief(value: Any) -> Any:
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        return {str(name): _brief(item) for name, item in value.items()}
    if isinstance(value, str | int | float | os.PathLike):
        return value if not isinstance(value, os.PathLike) else os.fspath(value)
    if isinstance(value, list | tuple | np.ndarray | np.generic):
        size = value.size if isinstance(value, np.ndarray | np.generic) else len(value)
        return np.asarray(value, object).tolist() if size <= _LONGEST_RECORDED else f"{size} values"
    return type(value).__name__
