"""`sensitivity`: from the question to the method that answers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import xarray

from schisto import dsl
from schisto.dsl import error, suggest

from ..api.options import Time, Wrt, listed
from ..api.study import prepare
from .local import gradients
from .questions import as_notes, deterministic
from .sampling import METHODS, indices

_INSTEAD = "use `--method sobol`, `morris` or `prcc`; or `--deterministic`, for the gradient without chance"


def sensitivity(
    source: dsl.Source,
    of: str,
    at: Time | Sequence[Time] | None,
    method: str,
    wrt: Wrt | None,
    options: Mapping[str, Any],
) -> xarray.Dataset:
    if method != "local" and method not in METHODS:
        hint = suggest(str(method), METHODS, f"the methods are local, {', '.join(METHODS)}")
        raise error("E1204", f"there is no method `{method}`", hint=hint)
    options, times = dict(options), listed(at)
    if options.get("every") is not None and len(times) == 1:
        options["until"], at = times[0], None
    samples = options.pop("samples", None) if method != "local" else None
    if method in ("local", "dgsm"):
        study, notes = deterministic(source, options, _INSTEAD, wrt=wrt)
    else:
        study, notes = prepare(source, options), []
    results = gradients(study, of, at, wrt) if method == "local" else indices(study, of, at, method, wrt, samples)
    return results.assign_attrs(notes=as_notes([results.attrs["notes"], *notes]))
