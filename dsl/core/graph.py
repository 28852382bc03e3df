"""Walks over terms. None recurses, so a chain of any length is safe."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from . import terms
from .model import Dimension, Flow, Group, Let, Parameter, Time, Unknown, Variable
from .terms import Term


class Definitions(Protocol):
    """A model, or as much of one as has been checked."""

    @property
    def time(self) -> Time:
        """The `time` block."""

    @property
    def dims(self) -> Mapping[str, Dimension]:
        """The dimensions, by name and in the model's order."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters, by name."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The compartments and states, by name."""

    @property
    def groups(self) -> Mapping[str, Group]:
        """The groups of compartments, by name."""

    @property
    def lets(self) -> Mapping[str, Let]:
        """The named formulas, by name."""


def operands(term: Term) -> Sequence[Term]:
    """List the terms that a term is directly made of."""
    match term:
        case terms.Number() | terms.Name() | terms.Cells() | terms.Missing():
            return ()
        case terms.Call() | terms.Draw():
            return term.args
        case terms.Stack():
            return term.items
        case terms.Take():
            return (term.value, *(pick.position for pick in term.picks))
        case terms.Root():
            return (term.low, term.high, term.residual)
        case terms.Past():
            return (term.value, term.length, term.before) if term.before else (term.value, term.length)
    return (term.value,)


def walk(term: Term, parts: Callable[[Term], Sequence[Term]] = operands, known: Container[Term] = ()) -> Iterator[Term]:
    """Yield each term within `term` once, after its parts, and without entering those that are `known`."""
    seen: set[Term] = set()
    waiting = [(term, False)]
    while waiting:
        found, opened = waiting.pop()
        if opened:
            yield found
        elif found not in seen and found not in known:
            seen.add(found)
            waiting.append((found, True))
            waiting += [(part, False) for part in reversed(parts(found))]


def with_operands(term: Term, new: Sequence[Term]) -> Term:
    """Make a term like this one from other `operands`, which have the same dimensions."""
    match term:
        case terms.Number() | terms.Name() | terms.Cells() | terms.Missing():
            return term
        case terms.Call() | terms.Draw():
            return replace(term, args=tuple(new))
        case terms.Stack():
            return replace(term, items=tuple(new))
        case terms.Take():
            picks = (replace(pick, position=position) for pick, position in zip(term.picks, new[1:], strict=True))
            return replace(term, value=new[0], picks=tuple(picks))
        case terms.Root():
            return replace(term, low=new[0], high=new[1], residual=new[2])
        case terms.Past():
            return replace(term, value=new[0], length=new[1], before=next(iter(new[2:]), None))
    return replace(term, value=new[0])


def flow_terms(flow: Flow) -> list[Term]:
    """List the formulas of a flow: its value, its stages, its `where` and its indices."""
    places = (place for route in flow.routes for place in route.sources + route.targets)
    positions = [pick.position for place in places for pick in place.picks]
    return [term for term in (flow.value, flow.stages, flow.where, *positions) if term]


def depends_on(model: Definitions, *whole: Term) -> frozenset[str]:
    """Collect every name that these terms read, directly or through parameters and lets."""

    def parts(found: Term) -> Sequence[Term]:
        if not isinstance(found, terms.Name):
            return operands(found)
        declared = model.parameters.get(found.name) or model.lets.get(found.name)
        return () if declared is None or isinstance(declared.value, Unknown) else (declared.value,)

    reached: set[Term] = set()
    for term in whole:
        reached.update(walk(term, parts, reached))
    bound = {found.unknown for found in reached if isinstance(found, terms.Root)}
    return frozenset(found.name for found in reached if isinstance(found, terms.Name)) - bound
