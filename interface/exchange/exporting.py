"""Exporting the deterministic form of a model, as SBML or as a JAX module."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from schisto import dsl, runtime

from ..options.keywords import CaseOptions, refuse_others
from ..options.study import Study, prepare
from .sbml.outward.expansion import expanded, refuse_steps
from .sbml.outward.writing import as_sbml
from .standalone.module import as_module


def to_sbml(source: dsl.Source, options: Mapping[str, Any]) -> str:
    """Write one scenario of a model as the text of an SBML file."""

    def write(study: Study) -> str:
        case = study.only_case
        refuse_steps(case.model)
        runtime.check_timing(case, float(case.model.time.start))
        return as_sbml(expanded(case, runtime.solution_of(case).arrays), study.provenance())

    return _export(source, options, write)


def to_jax(source: dsl.Source, options: Mapping[str, Any]) -> str:
    """Write one scenario of a model as the text of a Python module that needs only JAX."""

    def write(study: Study) -> str:
        return as_module(study.only_case, study.reports(study.only_case, None), study.provenance())

    return _export(source, options, write)


def _export(source: dsl.Source, options: Mapping[str, Any], write: Callable[[Study], str]) -> str:
    """Check the options, and give the text that `write` makes of the model's deterministic form.

    A stochastic model gets a warning, unless the options ask for that form.
    """
    refuse_others(options, CaseOptions)
    if options.get("stochastic"):
        raise dsl.error("E1306", "an export cannot hold a stochastic run", hint="leave out `stochastic`")
    study = prepare(source, {**options, "stochastic": False}, CaseOptions)
    time = source.model(study.only_case.model.scenario).time
    if time.stochastic and options.get("stochastic") is None:
        hint = "each distribution is its mean; `--deterministic` says that you mean this"
        dsl.warn("W1308", "the model is stochastic, and its export is deterministic", time.span, hint)
    for name in filter(study.only_case.model.is_built_in, study.only_case.model.outputs):
        message = f"`{name}` is left out: an export cannot hold the eigenvalue of a matrix"
        dsl.warn(
            "W1307", message, dsl.Span(source.file), "`schisto r0` gives a formula, from which to write an `output`"
        )
    try:
        return write(study)
    except RecursionError:
        raise dsl.error("E1304", "the model's formulas are nested too deeply", dsl.Span(source.file)) from None
