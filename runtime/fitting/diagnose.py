"""The likelihood of many parameter sets at once, and what to say when it is missing or zero."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from schisto.compiler import CellKey, RunInputs
from schisto.dsl import Diagnostic, Floats, ModelError, ModelWarning, distributions, error

from ..batch.blocks import Blocks
from ..batch.runs import run_lanes
from ..failures import least_allowed
from ..simulation import Outcome
from ..trees import map_leaves
from .coordinates import Estimated
from .data.likelihood import FitData, LogLikelihood
from .data.rows import place


def outcomes(evidence: LogLikelihood, lanes: RunInputs, cluster: Any = None) -> Iterator[Outcome]:
    """Chunks of the outcomes of `lanes`, which have a row for each."""
    count, example = len(lanes.key), map_leaves(lambda leaf: leaf[:1], lanes)

    def rows(start: int, stop: int) -> RunInputs:
        chosen: RunInputs = map_leaves(lambda leaf: leaf[start:stop], lanes)
        return chosen

    blocks = Blocks(evidence, example, count, evidence.bytes_a_lane)
    return (outcome for _, outcome in run_lanes(blocks, rows, count, cluster))


def as_varied(estimated: Sequence[Estimated], values: Floats) -> dict[CellKey, Floats]:
    """From rows of values in their own units, to the model's unit and each parameter's shape."""
    pieces = np.split(values, np.cumsum([one.value.size for one in estimated])[:-1], axis=1)
    pairs = zip(estimated, pieces, strict=True)
    return {one.cells: piece.reshape(-1, *one.value.shape) * one.scale for one, piece in pairs}


def diagnose(data: FitData, varied: Mapping[CellKey, Floats]) -> Diagnostic | None:
    """Why one run gives the data no likelihood, if it does not. `varied` has one row."""
    evidence, key = data.evidence(), np.zeros(1, np.uint64)
    outcome = next(outcomes(evidence, RunInputs(varied, {}, {}, key)))
    if outcome.status[0] != 0:
        return _inquest(data, varied, negative=False)
    for one, rows in data.rows.items():
        where = evidence.timeline.where[one.name]
        densities = outcome.outputs[one.name][0][where]
        if (bad := ~np.isfinite(densities)).any():
            first = int(np.argmax(np.isnan(densities) if np.isnan(densities).any() else bad))
            row, arguments = (
                int(rows.numbers[rows.filled][first]),
                zip(distributions.FAMILIES[one.family].formals, one.arguments, strict=True),
            )
            values = (f"{name} = {outcome.outputs[at][0][where][first]:.6g}" for name, at in arguments)
            law, here = f"`{one.family}({', '.join(values)})`", place(data.sheet, row, one.name)
            span = data.sheet.span(row, one.name)
            if densities[first] == -np.inf:
                message = f"`{rows.values[rows.filled][first]:g}` in {here} is impossible under {law}"
                return Diagnostic(
                    "E1264", message, span, "check the row, or let the model allow it: add a small background"
                )
            hint = "a probability must lie from 0 to 1, a mean of counts not be negative, and a spread be positive"
            return Diagnostic("E1263", f"for {here} the model gives {law}, which has no density", span, hint)
    return None


def refuse_everywhere(
    data: FitData, estimated: Sequence[Estimated], values: Floats, *, rough: bool = False
) -> NoReturn:
    if rough:
        hint = "give more `--starts`, narrow the ranges, or sample with `--method pmcmc`, which needs no gradient"
        raise error(
            "E1265", "the search does not settle: the likelihood has many peaks, or a very narrow ridge", hint=hint
        )
    if found := diagnose(data, as_varied(estimated, values[None])):
        raise ModelError(replace(found, message=f"no start gives the data a likelihood. At the first, {found.message}"))
    hint = "look for a root or a power of 0; or use `--method pmcmc`, which needs no gradient, with more `--particles`"
    raise error("E1265", "at every start the prior or the likelihood is 0, or has no gradient", hint=hint)


def check_run(data: FitData, estimated: Sequence[Estimated], values: Floats, lowest: float) -> None:
    """A compartment that goes negative at the estimate is a warning, as in a run."""
    if lowest < least_allowed(data.case):
        warn_if_negative(data, as_varied(estimated, values[None]))


def warn_if_negative(data: FitData, varied: Mapping[CellKey, Floats]) -> None:
    if found := _inquest(data, varied, negative=True):
        warnings.warn(ModelWarning(found), stacklevel=2)


def _inquest(data: FitData, varied: Mapping[CellKey, Floats], *, negative: bool) -> Diagnostic | None:
    from ..diagnose import explain

    case = data.case.with_values({cells: rows[0] for cells, rows in varied.items()})
    return explain(case, list(case.model.variables), data.reports, np.zeros(1, np.uint64), negative=negative)
