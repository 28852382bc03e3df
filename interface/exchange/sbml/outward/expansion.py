"""An `ode` model as a system: a species for each cell of a compartment, and a reaction for each cell of a flow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sympy

from schisto import runtime
from schisto.compiler import Expr, in_order
from schisto.dsl import Diagnostic, Floats, Model, ModelError, Span, error, has_tag, warn
from schisto.dsl import model as checked

from ...timeline import Happening, stepwise, timeline
from ..formulas import Call, Formula
from ..system import FlatEvent, FlatSystem, InitialValues, Quantity, RunAnnotation
from .folding import folded
from .guards import guard
from .scalars import Scalars, Unsupported, sbml_id

MOST_VARIABLES = 100_000
_CANNOT = "SBML cannot hold {}"


def expanded(case: runtime.Case, solved: Mapping[str, Floats]) -> FlatSystem:
    model, equations = case.model, case.equations()
    system = FlatSystem(sbml_id(model.name), model.description, model.time.unit, Span(model.file))
    scalars = Scalars(equations, case.settings, solved, system)
    for transfer in equations.transfers:
        if transfer.phase is not None:
            route = "_to_".join("_".join(side) or "outside" for side in (transfer.sources, transfer.targets))
            named = "->" not in transfer.statement or has_tag(transfer.statement, "advance")
            stem = f"{transfer.statement} {' '.join(transfer.sources)}" if named else route
            scalars.fluxes[equations.definitions[transfer.amount.name].value.name] = sbml_id(stem)
    _declare_variables(scalars)
    left_out = _declare_definitions(scalars)
    _give_values(scalars)
    _count_participants(scalars)
    for happening in [*_restarts(scalars), *timeline(equations)]:
        with _needed(Span(model.file), f"the event `{happening.name}`"):
            system.events += _events(scalars, happening)
    for name in system.changing() & system.quantities.keys():
        if system.quantities[name].kind == "param":  # a control sets it
            system.quantities[name].kind = "let"
    guard(system)
    system.run = _run(scalars, [name for name in model.outputs if name not in left_out])
    for name, what in left_out.items():
        declared = model.declared(name)
        span = declared.span if declared else system.span
        warn("W1307", f"`{name}` is left out: {_CANNOT.format(what)}", span, "no flow, rule or event reads it")
    return system


def refuse_steps(model: Model) -> None:
    """Whatever goes step by step, each by name."""
    if model.time.scheme != "ode":
        hint = "SBML is continuous in time: export with `--scheme ode`"
        raise error("E1306", _CANNOT.format(f"the scheme `{model.time.scheme}`"), model.time.span, hint)
    if found := stepwise(model):
        raise ModelError(Diagnostic("E1306", _CANNOT.format(what), span, hint) for what, span, hint in found)


@contextmanager
def _needed(span: Span, where: str) -> Iterator[None]:
    try:
        yield
    except Unsupported as what:
        raise error("E1306", _CANNOT.format(f"{what}, which {where} needs"), span, "replace it in a variant") from None


def _declare_variables(scalars: Scalars) -> None:
    model, system = scalars.model, scalars.system
    places = {name: scalars.names.fresh(f"{scalars.stems[name]}_space") for name in model.groups}
    system.groups = {place: model.groups[name].description for name, place in places.items()}
    for name, variable in scalars.equations.variables.items():
        group = places[model.variables[variable.owner].group or ""] if variable.role == "compartment" else ""
        for at in scalars.each(scalars.dims(name)):
            quantity = Quantity("compartment" if group else "state", 0.0, scalars.description(name, at), group)
            system.quantities[scalars.id(name, at)] = quantity
            if len(system.quantities) > MOST_VARIABLES:
                raise system.too_large()
    for name in scalars.equations.controls:
        system.quantities[scalars.id(name, {})] = Quantity("state", 0.0, "1 while the control is active")


def _declare_definitions(scalars: Scalars) -> dict[str, str]:
    """Gives those that SBML cannot hold, with the reason. That is an error only once something needs one."""
    model, failed = scalars.model, {}
    values = {name: definition.value for name, definition in scalars.equations.definitions.items()}
    named = [name for name in model.flows if "->" not in name]
    wanted = dict.fromkeys([*model.parameters, *model.groups, *model.lets, *named, *model.outputs])
    for name in filter(wanted.__contains__, in_order(values, wanted)):
        try:
            for at in scalars.each(scalars.dims(name)):
                scalars.named(name, at)
        except Unsupported as what:
            failed[name] = str(what)
    order = {name: number for number, name in enumerate([*model.parameters, *scalars.equations.variables])}
    rank = {own: order.get(name, len(order)) for (name, _), own in scalars.ids.items()}
    quantities = scalars.system.quantities
    scalars.system.quantities = dict(sorted(quantities.items(), key=lambda item: rank.get(item[0], len(order))))
    return failed


def _give_values(scalars: Scalars) -> None:
    equations = scalars.equations
    for name, variable in equations.variables.items():
        declared = scalars.model.declared(variable.owner)
        with _needed(declared.span if declared else scalars.system.span, f"`{variable.owner}`"):
            for at in scalars.each(variable.dims):
                quantity = scalars.system.quantities[scalars.id(name, at)]
                quantity.value = scalars(variable.initial, at)
                if variable.role != "compartment" and name in equations.rhs:
                    quantity.change = scalars(equations.rhs[name], at)


def _count_participants(scalars: Scalars) -> None:
    equations, system = scalars.equations, scalars.system
    for transfer in (each for each in equations.transfers if each.phase is not None):
        amount = transfer.amount.name
        flux = equations.definitions[amount].value.name
        with _needed(transfer.span, "this flow"):
            reactions = {
                str(scalars.cell(amount, at)): scalars.named(flux, at) for at in scalars.each(scalars.dims(amount))
            }
            scalars.marked = amount
            for name, effect in transfer.effects.items():
                for at in scalars.each(equations.variables[name].dims):
                    for cell, count in _factors(scalars(effect, at)).items():
                        if count and (flow := system.flows.get(str(reactions[cell]))):
                            flow.counts[scalars.id(name, at)] = count
            scalars.marked = ""
        for name in filter(system.flows.__contains__, map(str, reactions.values())):
            system.flows[name] = system.flows.pop(name)  # into the order written
    for name in [name for name, flow in system.flows.items() if not flow.counts]:
        flow = system.flows.pop(name)
        system.quantities[name] = Quantity("let", flow.value, flow.description)


def _factors(formula: Formula) -> dict[str, float]:
    """Of each name in a weighted sum."""
    factors, pending = defaultdict[str, float](float), [(formula, 1.0)]
    while pending:
        part, weight = pending.pop()
        if isinstance(part, str):
            factors[part] += weight
        elif isinstance(part, Call):
            weight *= math.prod(arg for arg in part.args if isinstance(arg, float)) if part.op == "*" else 1
            signs = {"neg": [-1], "-": [1, -1]}.get(part.op, [1] * len(part.args))
            pending += [(arg, weight * sign) for arg, sign in zip(part.args, signs, strict=True)]
    return factors


def _restarts(scalars: Scalars) -> list[Happening]:
    """Each `incidence` counts from the last of the model's own reports."""
    time, marks = scalars.model.time, scalars.equations.marks
    reports = time.reports or checked.Reports()
    first = time.start if reports.first is None else reports.first
    times = tuple(map(sympy.Rational, reports.times or [first]))
    return [Happening("report", marks, times, None if reports.times else sympy.Rational(reports.period or 1))] * bool(
        marks
    )


def _events(scalars: Scalars, happening: Happening) -> Iterator[FlatEvent]:
    name, system = happening.name, scalars.system
    cells = (
        (variable, value, at)
        for variable, value in happening.update.items()
        for at in scalars.each(scalars.dims(variable))
    )
    sets = {scalars.id(variable, at): scalars(value, at) for variable, value, at in cells}
    sets = {variable: value for variable, value in sets.items() if value != variable}

    def moment(time: Expr) -> Formula:
        return scalars(time - sympy.Rational(scalars.model.time.start), {}, plain=True)

    def event(**trigger: Formula | None) -> FlatEvent:
        own = scalars.names.fresh(sbml_id(name))
        return FlatEvent(own, sets, description=name * (own != name), **trigger)

    if not sets:
        return
    if happening.condition is not None:
        yield event(when=scalars(happening.condition, {}))
    start, until = InitialValues(system), None if happening.until is None else moment(happening.until)
    for time in dict.fromkeys(map(moment, happening.times)):
        if happening.period is not None:
            period = scalars(happening.period, {}, plain=True)
            missed = max(0, math.ceil(-start(time) / start(period) - 1e-9))
            first = folded("+", time, folded("*", float(missed), period))
            at_start = missed and abs(start(first)) < 1e-9 * start(period)
            yield event(at=0.0 if at_start else first, period=period, until=until)
        elif until is None or start(time) * (1 + 1e-12) < start(until):
            yield event(at=time)


def _run(scalars: Scalars, outputs: list[str]) -> RunAnnotation:
    time, system = scalars.model.time, scalars.system
    reports = time.reports or checked.Reports()
    ids = (scalars.id(name, at) for name in outputs for at in scalars.each(scalars.dims(name)))
    until = min((end for end in (time.until, reports.last) if end is not None), default=None)
    until_, every, first = (None if x is None else float(x) for x in (until, reports.period, reports.first))
    shown = tuple(own for own in ids if own in system.quantities or own in system.flows)
    return RunAnnotation(float(time.start), until_, every, first, tuple(map(float, reports.times)), shown)
