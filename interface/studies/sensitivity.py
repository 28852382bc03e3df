"""Choosing the method of a sensitivity analysis, and the options that it is run with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from schisto import dsl
from schisto.dsl import error, suggest

from ..options.keywords import ProjectionOptions, Time, Wrt, listed
from ..options.study import prepare
from ..output import Arrays
from .local import local_sensitivity
from .observing import is_at_rest, is_r0
from .questions import deterministic, join_notes, refuse_stochastic
from .sampling import METHODS, global_sensitivity

_INSTEAD = "use `--method sobol`, `morris` or `prcc`; or `--deterministic`, for the gradient without chance"


def sensitivity(
    source: dsl.Source,
    of: str,
    at: Time | Sequence[Time] | None,
    method: str,
    wrt: Wrt | None,
    options: Mapping[str, Any],
) -> Arrays:
    """Rank the parameters by their effect on the output `of`: by gradients if `method` is `local`, or else globally."""
    if method != "local" and method not in METHODS:
        hint = suggest(str(method), METHODS, f"the methods are local, {', '.join(METHODS)}")
        raise error("E1204", f"there is no method `{method}`", hint=hint)
    options, times = dict(options), listed(at)
    if options.get("every") is not None and len(times) == 1 and times != ["rest"]:
        options["until"], at = times[0], None
    samples = options.pop("samples", None) if method != "local" else None
    if method in ("local", "dgsm"):
        refuse_stochastic(options, _INSTEAD)
    study = prepare(source, options, ProjectionOptions, wrt)
    if is_at_rest(study.models[0], of, at):
        study.refuse_resumed("R0" if is_r0(study.models[0], of) else "an equilibrium")
    is_smooth = method in ("local", "dgsm") or is_at_rest(study.models[0], of, at)
    study, notes = deterministic(study) if is_smooth else (study, [])
    results = (
        local_sensitivity(study, of, at) if method == "local" else global_sensitivity(study, of, at, method, samples)
    )
    results = results.with_attrs(notes=join_notes([results.attrs["notes"], *notes]))
    if method != "local" or study.varied or not is_r0(study.models[0], of):
        return results
    from ..steady.elasticities import WithFormulas

    return WithFormulas(study, results)
