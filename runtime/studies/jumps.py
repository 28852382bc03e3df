"""Which parameters act in jumps, which no gradient sees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from schisto.dsl import Model, Term, depends_on, distributions, terms
from schisto.dsl import model as checked

_COMPARISONS = ("<", "<=", "==", "!=")
_COMPARED, _ROUNDED, _INDEX = "a comparison", "rounding", "an index or a table's key"
_STEPS, _TIMED = "a whole number of stages or steps", "the time of an event, in whole steps"


class _Use(NamedTuple):
    """A term that the search for jumps has reached, and how its effect is passed on."""

    term: Term
    jump: str = ""  # what makes its effect come in jumps, if anything does
    followed: bool = False  # the integrator locates each switch in it, and gradients follow that time


@dataclass
class Jumps:
    """The parameters that act in jumps, by public name, each with the cause."""

    causes: dict[str, str] = field(default_factory=dict)
    smooth: set[str] = field(default_factory=set)  # those that have a smooth effect, whether or not they also jump
    thresholds: bool = False  # whether the state is compared with something, and gradients do not follow the crossing

    def only(self, name: str) -> bool:
        """Tells whether a parameter acts in jumps alone, and has no smooth effect."""
        return name in self.causes and name not in self.smooth


def find_jumps(model: Model, of: str, hold: bool) -> Jumps:
    """Finds from the model's text alone the parameters that act in jumps, on the state or on the output `of`."""
    found, seen = Jumps(), set()
    pending = [_Use(terms.Name(of)), *_statements(model, hold)]
    while pending:
        if (use := pending.pop()) in seen:
            continue
        seen.add(use)
        if isinstance(use.term, terms.Name) and (parameter := model.parameters.get(use.term.name)):
            if use.jump:
                found.causes.setdefault(parameter.public, use.jump)
            else:
                found.smooth.add(parameter.public)
        within = list(_within(model, use))
        if isinstance(use.term, terms.Call) and any(part.jump and not use.jump for part in within):
            found.thresholds |= _is_threshold(model, use.term)
        pending += within
    return found


def _statements(model: Model, hold: bool) -> Iterator[_Use]:
    """Yields each formula that moves the model's state, with the reason if it acts in jumps."""
    continuous = model.time.scheme == "ode"
    timed = "" if continuous else _TIMED
    yield from _uses(v.value for v in model.variables.values() if not isinstance(v.value, checked.Unknown))
    yield from (_Use(rule.value, "", continuous and rule.kind == "change") for rule in model.rules)
    for flow in model.flows.values():
        is_fixed = flow.kind == "after" and flow.stages is None
        yield _Use(flow.value, _STEPS if is_fixed else "", continuous)
        yield from _uses([flow.stages], _STEPS)
        yield from _uses([flow.where], "", continuous)
        yield from _positions(flow.routes)
    for phase in model.phases:
        yield from _actions(phase.actions)
    for event in model.events:
        yield from _actions(event.actions)
        yield from _uses([event.condition])
        match event.trigger:
            case checked.At(times):
                yield from _uses(times, timed)
            case checked.Every(period, first, until):
                yield from _uses([period, first], timed)
                yield from _uses([until], "the number of an event's firings")
            case checked.When(condition):
                yield _Use(condition, "", continuous)
    for use in model.uses:
        # The end of a control that only fires events just decides how many of them fire.
        yield from _uses([use.start], timed)
        yield from _uses([use.until], timed if use.changes or use.costs else "the number of an event's firings")
        timetabled = any(one.use == use.name and not isinstance(one.trigger, checked.When) for one in model.events)
        yield from _uses([use.condition], "", continuous and not timetabled)
        yield from _actions([*use.changes, *use.costs], continuous)
    if not hold:
        yield from _actions(model.at_rest)
        yield from _uses(term for given in model.givens for term in (given.left, given.right, given.where))


def _actions(actions: Iterable[checked.Action], followed: bool = False) -> Iterator[_Use]:
    for action in actions:
        match action:
            case checked.Cost():
                yield from _uses([action.low, action.high, action.amount], "", followed)
            case checked.Move():
                yield from _uses([action.share, action.where])
                yield from _positions(action.routes)
            case checked.Change():
                yield from _uses([action.value, action.where], "", followed)
                yield from _uses((pick.position for pick in action.place.picks), _INDEX)


def _positions(routes: Iterable[checked.Route]) -> Iterator[_Use]:
    places = (place for route in routes for place in (*route.sources, *route.targets))
    return _uses((pick.position for place in places for pick in place.picks), _INDEX)


def _uses(found: Iterable[Term | None], jump: str = "", followed: bool = False) -> Iterator[_Use]:
    return (_Use(term, jump, followed) for term in found if term is not None)


def _within(model: Model, use: _Use) -> Iterator[_Use]:
    """Yields the terms that a term reads directly, each with the reason if its effect passes through a jump."""
    term, jump, followed = use

    def switched(parts: Iterable[Term], cause: str) -> Iterator[_Use]:
        moves = followed and any(name == "t" or _is_state(model, name) for name in depends_on(model, term))
        return _uses(parts, jump or ("" if moves else cause), followed)

    match term:
        case terms.Name(name):
            declared = model.parameters.get(name) or model.lets.get(name)
            if declared and not isinstance(declared.value, checked.Unknown):
                yield _Use(declared.value, jump, followed)
        case terms.Call(op, args) if op in (*_COMPARISONS, "and", "or", "not"):
            yield from switched(args, _COMPARED)
        case terms.Call("floor" | "ceil", args):
            yield from switched(args, _ROUNDED)
        case terms.Call("if", args):
            is_test = isinstance(args[0], terms.Call) and args[0].op in _COMPARISONS
            yield from _uses(args[:1], jump, followed) if is_test else switched(args[:1], _COMPARED)
            yield from _uses(args[1:], jump, followed)
        case terms.Call(op, args, family) if family and distributions.FAMILIES[family].discrete:
            yield from _uses(args, jump or _ROUNDED, followed) if op == "quantile" else switched(args[:1], _ROUNDED)
            yield from _uses(args[1:], jump, followed)
        case terms.Call(args=args) | terms.Draw(args=args) | terms.Stack(items=args):
            yield from _uses(args, jump, followed)
        case terms.Shown(value, text) if text.startswith("interpolate"):
            # Its pieces join up, so the choice among them makes no jump.
            yield from _uses(map(terms.Name, depends_on(model, value)), jump, followed)
        case terms.Rank(value):
            yield from switched([value], _INDEX)
        case terms.Take(value, picks):
            yield _Use(value, jump, followed)
            for pick in picks:
                yield from switched([pick.position], _INDEX)
        case terms.Root():
            yield _Use(term.residual, jump, followed)
        case terms.Past():
            yield from _uses([term.value, term.length, term.before], jump)
        case terms.Tally(value=value):
            yield _Use(value, jump, model.time.scheme == "ode")
        case terms.Reduction(value) | terms.Shown(value) | terms.Extra(value):
            yield _Use(value, jump, followed)


def _is_state(model: Model, name: str) -> bool:
    return name in model.variables or name in model.groups or name in model.flows


def _is_threshold(model: Model, call: terms.Call) -> bool:
    """Tells whether a call compares the state with something. A test against 0 only guards an empty compartment."""
    guards = any(isinstance(arg, terms.Number) and arg.value == 0 for arg in call.args)
    return call.op in _COMPARISONS and not guards and any(_is_state(model, name) for name in depends_on(model, call))
