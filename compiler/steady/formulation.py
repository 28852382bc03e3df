"""What a steady state means for a model, and the equations that hold there."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, TypeAlias

import sympy

from schisto.dsl import NOWHERE, Floats, Model, Span, Term, error, evaluate, hidden_name, terms, visible_part
from schisto.dsl import model as checked

from ..equations.assemble import build_equations
from ..equations.ir import ArrayExpr, Equations, EventRule, Update
from ..shapes import find_shapes
from ..symbols import DT, ONE, ZERO, Expr, Op, T, op
from .infections import arrivals_of, infer_infections
from .spared import Spared, fast_change

Settings: TypeAlias = Mapping[str, Floats]  # by public name, in the model's unit, axes as declared, NaN if left alone

NEW = ".new"  # the parameter that `with_scaled_infection` adds
_AT_REST = hidden_name("rest")


@dataclass(frozen=True, eq=False)
class SteadyEquations:
    """A model's equations under conditions that last for ever, and the kind of steady state that they have.

    `equations` are deterministic and have no accumulators. Their controls, of which the `at rest` block is one, are
    always active, and their events are those that repeat. Initial values are read as ever; `givens` as the flows are.

    | kind | the steady state is |
    |---|---|
    | `point` | a state where the right-hand side is 0 and the phases of a step together change nothing |
    | `step` | a state that returns after one step, since under `ode` the grid and `rhs` move the same variables |
    | `cycle` | a state at time `start` that returns after `period` |

    `once` are the controls' one-off events in order of time, which change the conserved totals first.
    """

    equations: Equations
    kind: Literal["point", "step", "cycle"]
    start: Fraction
    period: Fraction | None
    once: tuple[EventRule, ...]

    @property
    def model(self) -> Model:
        """The checked model behind the equations."""
        return self.equations.model


def build_steady_equations(model: Model, settings: Settings | None = None, *, controlled: bool) -> SteadyEquations:
    """Build the equations whose steady states are sought, with the scenario's controls if `controlled`.

    Unknowns are solved without the controls, and equilibria and R0 with them.
    `settings` matter only where they set a shape or the time of an event.
    """
    known = settings or {}
    uses = [replace(use, start=None, until=None) for use in model.uses if controlled]
    if model.at_rest:
        uses.insert(0, checked.Use(_AT_REST, None, None, model.at_rest, (), "", model.at_rest[0].span))

    def time(term: Term) -> Fraction:
        return Fraction(float(evaluate(model, term, known))).limit_denominator(10**7)

    events = [event for event in model.events if controlled or event.use is None]
    once = [
        (time(when), event.name)
        for event in events
        if event.use and isinstance(event.trigger, checked.At)
        for when in event.trigger.times
    ]
    lasting = {e.name: e.trigger for e in events if isinstance(e.trigger, checked.Every) and e.trigger.until is None}
    still = replace(
        model,
        time=replace(model.time, stochastic=False),
        uses=tuple(uses),
        events=tuple(events),
        fingerprint=f"{model.fingerprint} at rest {controlled}",
    )
    equations = _without_tallies(build_equations(still, find_shapes(still, known)))
    by_name = {event.name: event for event in equations.events}
    repeating = tuple(event for event in equations.events if event.name in lasting and event.update)
    equations = replace(equations, events=repeating, definitions=_with_controls_on_top(equations))
    one_off = tuple(by_name[name] for _, name in sorted(once, key=lambda pair: pair[0]))

    periods = [time(lasting[event.name].period) for event in repeating]
    own = next((event for event in repeating if event.control is None), None)
    if own is not None:
        periods.append(_declared_cycle(model, f"the event `{own.name}`", own.span, "end it with `until`"))
    elif (reader := _reader_of_time(equations)) is not None:
        declared = model.declared(reader)
        cause = f"`t`, in `{reader}`," if declared else "`t`"
        periods.append(
            _declared_cycle(model, cause, (declared or model.time).span, "make it constant in `at rest { }`")
        )
    if periods:
        period = Fraction(math.lcm(*(p.numerator for p in periods)), math.gcd(*(p.denominator for p in periods)))
        # The first cycle in which no event is still waiting to begin.
        missed = [time(lasting[e.name].first) - time(lasting[e.name].period) - model.time.start for e in repeating]
        start = model.time.start + period * max([0, *(lead // period + 1 for lead in missed)])
        return SteadyEquations(equations, "cycle", start, period, one_off)
    shared = any(name in equations.rhs for phase in equations.phases for name in phase)
    return SteadyEquations(equations, "step" if shared else "point", model.time.start, None, one_off)


def _declared_cycle(model: Model, cause: str, span: Span, otherwise: str) -> Fraction:
    """Give the model's `cycle`, or raise an error that says why it needs one."""
    if model.time.cycle is None:
        hint = f"say how long it takes to repeat, as in `time {{ cycle 1 year }}`, or {otherwise}"
        raise error("E1101", f"{cause} still acts at rest, so the model cannot stand still", span, hint)
    return model.time.cycle


def _without_tallies(equations: Equations) -> Equations:
    """Remove the accumulators and costs, which grow for ever. Each then reads as 0."""
    tallies = {name: v for name, v in equations.variables.items() if v.role == "tally"}

    equations = without_updates(equations, tallies)
    phases = tuple(filter(None, equations.phases))
    return replace(
        equations,
        variables={name: v for name, v in equations.variables.items() if name not in tallies},
        definitions={**equations.definitions, **{name: ArrayExpr(v.dims, ZERO) for name, v in tallies.items()}},
        marks={},
        phases=phases,
        on_grid=equations.model.time.scheme != "ode" or bool(phases or equations.histories),
    )


def map_updates(equations: Equations, change: Callable[[Update], Update]) -> Equations:
    """Apply `change` to the right-hand side, then to each phase of a step, then to each event's update."""
    rhs, phases = change(equations.rhs), tuple(map(change, equations.phases))
    events = tuple(replace(event, update=change(event.update)) for event in equations.events)
    return replace(equations, rhs=rhs, phases=phases, events=events)


def without_updates(equations: Equations, names: Container[str]) -> Equations:
    """Drop every change to these variables, so that they stand still."""
    return map_updates(equations, lambda update: {name: new for name, new in update.items() if name not in names})


def _with_controls_on_top(equations: Equations) -> dict[str, ArrayExpr]:
    """Give definitions in which a control overrides the `at rest` block, where both set one value."""

    def is_rivalry(x: Expr) -> bool:
        failure = x.operands[1] if isinstance(x, Op) and x.name == "if" else None
        return isinstance(failure, Op) and failure.name == "missing" and _AT_REST in failure.notes[0]

    definitions = dict(equations.definitions)
    for name in {change.place.name for change in equations.model.at_rest}:
        value = definitions[name].value.replace(is_rivalry, lambda x: x.operands[2])
        definitions[name] = replace(definitions[name], value=value)
    return definitions


def _reader_of_time(equations: Equations) -> str | None:
    """Find the declaration through which `t` acts on the variables: empty for a rule, and None if it does not."""
    updates = [equations.opening, equations.rhs, *equations.phases, *(event.update for event in equations.events)]
    pending = [(value, "") for update in updates for value in update.values()]
    seen: set[Expr] = set()
    while pending:
        expr, owner = pending.pop()
        if expr == T:
            return owner
        if expr in seen:
            continue
        seen.add(expr)
        inner: Iterable[Expr] = expr.args
        if expr.is_Symbol and expr.name in equations.definitions:
            name = visible_part(expr.name)
            inner, owner = [equations.definitions[expr.name].value], name if equations.model.declared(name) else owner
        elif isinstance(expr, Op):
            always = expr.name == "if" and expr.operands[0].is_Symbol and expr.operands[0].name in equations.controls
            inner = () if expr.name == "initial" else expr.operands[1:2] if always else expr.operands
        pending += [(operand, owner) for operand in inner]
    return None


def with_scaled_infection(steady: SteadyEquations) -> SteadyEquations:
    """Multiply the arrivals of new infections by a further parameter `NEW`, which is 1 unless set.

    So with J the Jacobian among the infected variables, F is J(1) - J(0); and R0 is 1 / `NEW` at the threshold.
    """
    equations, model, scale = steady.equations, steady.model, sympy.Symbol(NEW)
    if not model.infected:
        hint = "add a line such as `infected E, I`, with every variable that is 0 without infection"
        raise error("E1107", "R0 needs to know which variables are infected", Span(model.file), hint)
    lets = [name for name in model.infected_by if name in model.lets]
    arrivals, inferred = arrivals_of(equations), infer_infections(equations).new
    if not arrivals and not lets and not inferred:
        hint = f"name the flows, or the lets that rules add, as in `infected {', '.join(model.all_infected)} by NAME`"
        message = "no flow, and no term of a `change`, is seen to bring new infections into an infected variable"
        raise error("E1107", message, Span(model.file), hint)

    # A rule acts in the right-hand side, or else in the first phase of a step.
    continuous = model.time.scheme == "ode"
    ruled = equations.rhs if continuous else equations.phases[0]
    by_rule = {name: sympy.Add(*parts) * (ONE if continuous else DT) for name, parts in inferred.items()}
    by_fast = {name: gain for name, gain in by_rule.items() if name in model.fast}
    for amount, name, effect in arrivals:
        if name in model.fast and fast_change(equations, name).has(amount):
            by_fast[name] = by_fast.get(name, ZERO) + effect
    spared = Spared(equations, by_fast, lets) if by_fast or (lets and model.all_infected != model.infected) else None

    def times(update: Update, factor: Expr) -> Update:
        new = dict(update)
        for amount, name, effect in arrivals:
            if name in update and update[name].has(amount):
                new[name] += effect.xreplace({amount: (factor - 1) * amount})
        for name in by_rule.keys() & update.keys() if update is ruled else ():
            new[name] += (factor - 1) * by_rule[name]
        return new

    def scaled(update: Update) -> Update:
        if not spared:
            return times(update, scale)
        none = times(update, ZERO)
        old = {name: spared(none[name]) for name in update if equations.variables[name].owner in model.infected}
        return {**update, **{name: part + scale * (update[name] - part) for name, part in old.items()}}

    definitions = {**equations.definitions, NEW: ArrayExpr((), op("input", ONE, notes=[NEW]))}
    if spared:
        definitions |= spared.definitions
    else:
        definitions |= {name: replace(definitions[name], value=scale * definitions[name].value) for name in lets}
    one = terms.Number(Fraction(1))
    parameter = checked.Parameter(
        name=NEW, dims=(), description="", span=NOWHERE, value=one, unit=checked.Unit(), range=None, prior=None
    )
    model = replace(model, parameters={**model.parameters, NEW: parameter}, fingerprint=f"{model.fingerprint} {NEW}")
    return replace(steady, equations=replace(map_updates(equations, scaled), model=model, definitions=definitions))
