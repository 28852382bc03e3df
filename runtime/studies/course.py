"""Finds what a programme's arguments set differently at different times, so that it can be reported along a run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from schisto import compiler
from schisto.dsl import NOWHERE, Model, Term, depends_on, terms, visible_part
from schisto.dsl import model as checked

from ..case import Case


def with_course(case: Case, arguments: Collection[str]) -> tuple[Case, dict[str, str]]:
    """Adds an output for the integral of each value through which the `arguments` act over time, and names them.

    These are what a control sets or scales by a formula in an argument and in the time or the state; and the cell in
    force of an argument that is indexed by those anywhere else, as in an event. Integrals tell what acted between
    reports, whereas a report itself comes before a control starts. The names lead from each output to its declaration.
    """
    model = case.model

    def chosen(term: Term) -> set[str]:
        return {visible_part(name) for name in depends_on(model, term) if name in model.parameters} & set(arguments)

    changes = [one for use in model.uses for one in use.changes if chosen(one.value) and _varies(model, one.value)]
    shown = {name for one in changes for name in chosen(one.value)}
    values: dict[str, Term] = {}
    for name in (one.place.name for one in changes):
        declared = model.parameters.get(name) or model.lets[name]
        values[name] = terms.Name(name, dims=tuple(dim for dim in model.dims if dim in declared.dims))
    for part in compiler.parts(model):
        if isinstance(part, terms.Take) and isinstance(part.value, terms.Name):
            public = visible_part(part.value.name)
            if public in arguments and public not in shown and _varies(model, part):
                values.setdefault(public, part)
    names, lets = {f"the course of {name}": name for name in values}, dict(model.lets)  # no modeller's name has a space
    for output, name in names.items():
        integral = terms.Tally("integral", values[name], dims=values[name].dims)
        lets[output] = checked.Let(name=output, dims=integral.dims, description="", span=NOWHERE, value=integral)
    longer = replace(model, lets=lets, fingerprint=f"{model.fingerprint} with {list(names)}")
    return replace(case, model=longer, origin=case.origin or model), names


def _varies(model: Model, term: Term) -> bool:
    return not depends_on(model, term).isdisjoint({"t", *model.variables, *model.groups})
