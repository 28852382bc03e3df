"""Delivering a result that is made of formulas. What is printed is cached, since sympy is slow to import."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from schisto.compiler import disk_cached

from ..output import Table, extension_of
from .delivery import deliver, deliver_text
from .options import Invocation

if TYPE_CHECKING:
    from ..options.study import Study


def deliver_formulas(call: Invocation, result: Any) -> None:
    """Print or write a result that has `latex` and `_table`: as text, as LaTeX or as a table, as the call asks."""
    _deliver(call, _printed(result, form_of(call)))


def deliver_derived(call: Invocation, study: Study, question: tuple[object, ...], derive: Callable[[], Any]) -> None:
    """Deliver the formulas that `derive` gives, from the cache if possible.

    They may depend on nothing but the study and the `question`.
    """
    form, raised = form_of(call), list[Warning]()

    def compute() -> tuple[str | Table, list[Warning]]:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: raised.append(message)
            return _printed(derive(), form), raised

    cases = [
        (case.model.fingerprint, case.model.files, [(name, cells.tobytes()) for name, cells in case.settings.items()])
        for case in study.cases
    ]
    try:
        printed, raised = disk_cached("printed", (question, form, cases, study.provenance()), compute)
    finally:
        for warning in raised:
            warnings.warn(warning, stacklevel=2)
    _deliver(call, printed)


def form_of(call: Invocation) -> str:
    """Say whether the call asks for `text`, for `latex`, or for a `table` that programs read."""
    form = extension_of(call.out) if call.out else call.format
    return {"table": "text", "txt": "text", "latex": "latex", "tex": "latex"}.get(form, "table")


def _printed(result: Any, form: str) -> str | Table:
    printed: str | Table = result._table if form == "table" else result.latex if form == "latex" else str(result)
    return printed


def _deliver(call: Invocation, printed: str | Table) -> None:
    if isinstance(printed, Table):
        deliver(call, printed)
    else:
        deliver_text(printed, call.out, call.inputs)
