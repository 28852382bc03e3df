"""Finds what a programme's arguments set differently at different times, so that it can be reported along a run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from schisto import compiler
from schisto.dsl import NOWHERE, Model, Term, depends_on, terms, visible_part
from schisto.dsl import model as checked

from ..case import Case


def with_course(case: Case, arguments: Collection[str]) -> tuple[Case, list[str]]:
    """Names the values through which the `arguments` act over time, in a case that can report them all.

    These are what a control sets or scales by a formula in an argument and in the time or the state. An argument that
    is indexed by the time anywhere else, as in an event, gets an output of its own: its cell that is in force.
    """
    model = case.model

    def chosen(term: Term) -> set[str]:
        return {visible_part(name) for name in depends_on(model, term) if name in model.parameters} & set(arguments)

    changes = [one for use in model.uses for one in use.changes if chosen(one.value) and _varies(model, one.value)]
    shown, lets = {name for one in changes for name in chosen(one.value)}, dict[str, checked.Let]()
    for part in compiler.parts(model):
        if isinstance(part, terms.Take) and isinstance(part.value, terms.Name):
            public = visible_part(part.value.name)
            if public in arguments and public not in shown and _varies(model, part):
                name = f"{public} in force"  # no name in a model file has a space
                lets.setdefault(name, checked.Let(name=name, dims=part.dims, description="", span=NOWHERE, value=part))
    if lets:
        longer = replace(model, lets={**model.lets, **lets}, fingerprint=f"{model.fingerprint} with {list(lets)}")
        case = replace(case, model=longer, origin=case.origin or model)
    return case, [*dict.fromkeys(one.place.name for one in changes), *lets]


def _reads_state(model: Model, term: Term) -> bool:
    return not depends_on(model, term).isdisjoint({*model.variables, *model.groups})


def _varies(model: Model, term: Term) -> bool:
    return "t" in depends_on(model, term) or _reads_state(model, term)
