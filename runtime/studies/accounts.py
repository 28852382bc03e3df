"""A model with one more output, its account: an effect and the costs, discounted as they accrue."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from hashlib import sha256
from typing import Any

import numpy as np

from schisto import compiler
from schisto.dsl import COSTS, NOWHERE, Dims, Model, Term, depends_on, hidden_name, terms
from schisto.dsl import model as checked

from ..case import Case

# No name in a model file has a space.
ACCOUNT, _ENTRY, _RATE = "the account", hidden_name("entry"), "the discount rate"
_ZERO, _ONE = terms.Number(Fraction(0)), terms.Number(Fraction(1))


@dataclass(frozen=True)
class Account:
    """A case with the added output `ACCOUNT`, which holds the effect, the low cost and the high cost."""

    case: Case
    is_cumulative: bool  # whether the effect accrues over time, so that discounting applies to it


def account_of(case: Case, of: str, cells: Mapping[str, int], discount: float, since: Fraction | None) -> Account:
    """Adds to a case the output that holds its discounted effect and costs.

    The effect is the sum of `of` over the dimensions that `cells` leave. `discount` is a year's rate. With a time
    `since`, only what accrues from then on counts, and is discounted to then. What the model does is untouched. The
    rate is a parameter, so a new one compiles nothing.
    """
    model, is_weighted = case.model, bool(discount) or since is not None
    fingerprint = sha256(
        repr((model.fingerprint, of, sorted(cells.items()), bool(discount), since)).encode()
    ).hexdigest()
    costs: dict[str, Term] = {name: terms.Name(name) for name in COSTS if model.has_costs and not model.declared(name)}
    now, begins = terms.Name("t"), terms.Number(model.time.start if since is None else since)
    factor = _call("exp", _call("neg", _call("*", terms.Name(_RATE), _call("-", now, begins)))) if discount else _ONE
    factor = factor if since is None else _call("if", _call("<=", begins, now), factor, _ZERO)
    spent = dict(costs)
    if discount:
        rate = checked.Parameter(**_declared(_RATE), value=_ZERO, unit=checked.Unit(), range=None, prior=None)
        model = replace(model, parameters={**model.parameters, _RATE: rate})
        settings = {**case.settings, _RATE: np.array(np.log1p(discount) / float(model.time.lengths["year"]))}
        case = replace(case, settings=settings)
        if _reads(model, set(costs)):
            costs = {name: _by_parts(model, cost, factor) for name, cost in costs.items()}
        else:
            model = _with_prices_times(model, factor)
    if since is not None and costs:
        model, before = _recording(model, spent, begins)
        costs = {name: _call("-", cost, before[name]) for name, cost in costs.items()}

    declared = model.declared(of)
    whole: Term = terms.Name(of, dims=tuple(dim for dim in model.dims if declared and dim in declared.dims))
    if of == "r0" and model.is_built_in(of):  # no run finds it, so the caller fills it in
        whole = _ZERO
    weighted = _Weighted(model, factor, costs)(whole)
    effect = _reduced(weighted if is_weighted else whole, whole.dims, cells)
    low, _, high = (costs.get(name, _ZERO) for name in COSTS)
    entries = (effect, low, high)
    account = checked.Let(**_declared(ACCOUNT, _ENTRY), value=terms.Stack(entries, _ENTRY, dims=(_ENTRY,)))
    dims = {**model.dims, _ENTRY: checked.Dimension(_ENTRY, range(len(entries)))}
    model = replace(model, dims=dims, lets={**model.lets, ACCOUNT: account}, fingerprint=fingerprint)
    return Account(replace(case, model=model, origin=case.origin or case.model), weighted is not whole)


def is_free(model: Model) -> bool:
    """Tells whether a scenario has no `cost` in any control, event or phase."""
    return not any(isinstance(part, checked.Cost) for part in compiler.parts((model.uses, model.events, model.phases)))


class _Weighted:
    """Copies of terms in which each accumulator weights what it counts. A term without one is left as it is."""

    def __init__(self, model: Model, factor: Term, costs: Mapping[str, Term]) -> None:
        controlled = {change.place.name for use in model.uses for change in use.changes}
        self.lets = {name: let.value for name, let in model.lets.items() if name not in controlled}
        self.factor, self.costs = factor, costs
        self.done: dict[Term, Term] = {}

    def __call__(self, term: Term) -> Term:
        if term not in self.done:
            self.done[term] = self._copy(term)
        return self.done[term]

    def _copy(self, term: Term) -> Term:
        """Gives a term with what each accumulator counts times `factor`, and with `costs` in place of their names."""
        match term:
            case terms.Tally():
                return replace(term, value=_call("*", self.factor, term.value))
            case terms.Name(name) if name in self.lets:
                return term if self(self.lets[name]) is self.lets[name] else self(self.lets[name])
            case terms.Name(name):
                return self.costs.get(name, term)
            case terms.Call(args=args) if any(self(arg) is not arg for arg in args):
                return replace(term, args=tuple(map(self, args)))
            case terms.Stack(items=items) if any(self(item) is not item for item in items):
                return replace(term, items=tuple(map(self, items)))
            case terms.Reduction() | terms.Take() | terms.Shown() if self(term.value) is not term.value:
                return replace(term, value=self(term.value))
        return term


def _with_prices_times(model: Model, factor: Term) -> Model:
    """Copies the model with the price in every `cost` multiplied by `factor`."""

    def priced(actions: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(
            replace(one, low=_call("*", factor, one.low), high=_call("*", factor, one.high))
            if isinstance(one, checked.Cost)
            else one
            for one in actions
        )

    return replace(
        model,
        phases=tuple(replace(phase, actions=priced(phase.actions)) for phase in model.phases),
        events=tuple(replace(event, actions=priced(event.actions)) for event in model.events),
        uses=tuple(replace(use, costs=priced(use.costs)) for use in model.uses),
    )


def _recording(model: Model, values: Mapping[str, Term], time: Term) -> tuple[Model, dict[str, Term]]:
    """Copies the model with variables that take these values at a time, before its other events, and names them."""
    names = {name: f"the earlier {name}" for name in values}
    added = {own: checked.Variable(**_declared(own), value=_ZERO, group=None) for own in names.values()}
    actions = tuple(checked.Change("set", checked.Place(names[n]), (), values[n], None, NOWHERE) for n in names)
    event = checked.Event("the account opens", checked.At((time,)), actions, None, "", NOWHERE)
    longer = replace(model, variables={**model.variables, **added}, events=(event, *model.events))
    return longer, {name: terms.Name(own) for name, own in names.items()}


def _by_parts(model: Model, cost: Term, factor: Term) -> Term:
    """Makes the term for a running `cost` discounted by `factor`, through integration by parts.

    This is for a model that acts on what it has spent, and so must keep its own prices.
    """
    fall: Term = terms.Name(_RATE)
    if model.time.scheme != "ode":
        step = terms.Name("dt")
        fall = _call("neg", _call("/", _call("expm1", _call("neg", _call("*", fall, step))), step))
    return _call("+", _call("*", factor, cost), terms.Tally("integral", _call("*", fall, factor, cost)))


def _reads(model: Model, names: set[str]) -> bool:
    """Tells whether any flow, rule, event or control depends on one of these names."""
    parts = compiler.parts((model.phases, model.rules, model.events, model.uses))
    return any(names & depends_on(model, part) for part in parts if isinstance(part, terms.Name))


def _reduced(value: Term, dims: Dims, cells: Mapping[str, int]) -> Term:
    """Makes the term that picks these `cells` of a value, and sums it over the rest of `dims`."""
    left = tuple(dim for dim in dims if dim not in cells)
    if picks := tuple(
        terms.Pick(dim, terms.Number(Fraction(cells[dim])), str(cells[dim])) for dim in value.dims if dim in cells
    ):
        value = terms.Take(value, picks, dims=tuple(dim for dim in value.dims if dim not in cells))
    return terms.Reduction(value, left) if left else value


def _call(op: terms.Operation, *args: Term) -> Term:
    """Makes the term for an operation, of whose operands at most one has dimensions."""
    return terms.Call(op, args, dims=max((arg.dims for arg in args), key=len))


def _declared(name: str, *dims: str) -> dict[str, Any]:
    return {"name": name, "dims": dims, "description": "", "span": NOWHERE}
