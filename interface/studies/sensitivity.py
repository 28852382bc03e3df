"""`sensitivity`: from the question to the method that answers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from schisto import dsl
from schisto.dsl import error, suggest

from ..options.keywords import Time, Wrt, listed
from ..options.study import prepare
from ..output import Arrays
from .local import gradients
from .observing import is_at_rest
from .questions import as_notes, deterministic, refuse_chance
from .sampling import METHODS, indices

_INSTEAD = "use `--method sobol`, `morris` or `prcc`; or `--deterministic`, for the gradient without chance"


def sensitivity(
    source: dsl.Source,
    of: str,
    at: Time | Sequence[Time] | None,
    method: str,
    wrt: Wrt | None,
    options: Mapping[str, Any],
) -> Arrays:
    if method != "local" and method not in METHODS:
        hint = suggest(str(method), METHODS, f"the methods are local, {', '.join(METHODS)}")
        raise error("E1204", f"there is no method `{method}`", hint=hint)
    options, times = dict(options), listed(at)
    if options.get("every") is not None and len(times) == 1 and times != ["rest"]:
        options["until"], at = times[0], None
    samples = options.pop("samples", None) if method != "local" else None
    if method in ("local", "dgsm"):
        refuse_chance(options, _INSTEAD)
    study = prepare(source, options, wrt=wrt)
    is_smooth = method in ("local", "dgsm") or is_at_rest(study.models[0], of, at)
    study, notes = deterministic(source, study, wrt) if is_smooth else (study, [])
    results = gradients(study, of, at, wrt) if method == "local" else indices(study, of, at, method, wrt, samples)
    return results.with_attrs(notes=as_notes([results.attrs["notes"], *notes]))
