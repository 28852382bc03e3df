"""The net rate of change of a variable as one term, from its flows or its rule."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..core import model, terms
from ..core.terms import Dims, Term
from ..diagnostics import Span
from ..formulas import algebra, needs
from ..formulas.context import Context


class Rates:
    """The fluxes and the rates of change of a checked model, as terms. New ones have the place `span`."""

    def __init__(self, context: Context, checked: model.Model, span: Span) -> None:
        self.context, self.model, self.span = context, checked, span
        self.rules = {rule.variable: rule for rule in checked.rules}
        self.routes = [(flow, route) for flow in checked.flows.values() for route in flow.routes]
        self._fluxes: dict[model.Route, Term] = {}

    def call(self, op: terms.Operation, *args: Term) -> Term:
        """Apply an operation to terms."""
        return algebra.call(self.context, op, args, self.span)

    def number(self, value: Fraction | int) -> Term:
        """Make the term for a number."""
        return algebra.number(value, self.span)

    def added(self, parts: Iterable[Term]) -> Term:
        """Add up any number of terms."""
        return self.call("+", *(list(parts) or [self.number(0)]))

    def summed(self, term: Term, over: Iterable[str]) -> Term:
        """Sum a term over some dimensions."""
        return algebra.total(self.context, term, tuple(over), self.span)

    def picked(self, whole: Term, picks: Sequence[terms.Pick]) -> Term:
        """Index a term, along those of the dimensions that it has."""
        picks = [pick for pick in picks if pick.dim in whole.dims]
        return algebra.take(self.context, whole, picks, self.span) if picks else whole

    def read(self, declared: model.Declared) -> Term:
        """Make the term that reads a variable, a group or a flow."""
        return self.context.name(declared.name, declared.dims, self.span, needs.STATE)

    def ends(self, name: str) -> Iterator[tuple[model.Flow, model.Route, model.Place, Fraction]]:
        """Yield each end of a flow that is this compartment, with what it gains from one unit of the flux."""
        for flow, route in self.routes:
            for side, sign in ((route.sources, -1), (route.targets, 1)):
                yield from ((flow, route, place, sign * place.count) for place in side if place.name == name)

    def change(self, name: str) -> Term:
        """Give a variable's rate of change; or for a `next` rule, its change in a step."""
        if rule := self.rules.get(name):
            return rule.value if rule.kind == "change" else self.call("-", rule.value, self.size(model.Place(name)))
        return self.added(
            algebra.scaled(self.context, self._landing(self.flux(flow, route), flow.dims, place), gain)
            for flow, route, place, gain in self.ends(name)
        )

    def flux(self, flow: model.Flow, route: model.Route) -> Term:
        """Give the expected flux along one route, as the scheme has it. That of a dwell time stays the flow's name."""
        if route not in self._fluxes:
            flux = self.read(flow) if flow.kind == "after" else self.plain_flux(flow, route)
            if self.model.time.scheme == "hazard" and flow.kind != "after" and _is_exit(route):
                flux = self.call("*", flux, self._escape(flow, route.sources[0]))
            self._fluxes[route] = flux
        return self._fluxes[route]

    def plain_flux(self, flow: model.Flow, route: model.Route) -> Term:
        """Give the flux of a `rate` or `flux` flow along one route, in continuous time."""
        value = self._where(flow, flow.value)
        return self.call("*", value, self.size(route.sources[0])) if flow.kind == "rate" else value

    def _where(self, flow: model.Flow, value: Term) -> Term:
        return self.call("if", flow.where, value, self.number(0)) if flow.where else value

    def size(self, place: model.Place) -> Term:
        """Make the term that reads the cells of a place."""
        return self.picked(self.read(self.model.variables[place.name]), place.picks)

    def _escape(self, flow: model.Flow, source: model.Place) -> Term:
        """Give the factor by which the exits of a source hinder one another under `hazard`: `(1 - exp(-h)) / h`."""
        rates = []
        for rival in next(phase.flows for phase in self.model.phases if flow in phase.flows):
            for place in (route.sources[0] for route in rival.routes if _is_exit(route)):
                if place.name == source.name and rival.kind == "after":
                    message = f"`{source.name}` has a dwell time, so under `hazard` it cannot feed a fast variable"
                    self.context.fail("E0363", message, flow.span, "give its exit a `rate`, or use `scheme ode`")
                if place.name == source.name:
                    rate = self.call("/", rival.value, self.size(place)) if rival.kind == "flux" else rival.value
                    rates.append(self._landing(self._where(rival, rate), rival.dims, place))
        hazard = self.call("*", self.context.name("dt", (), self.span, needs.PARAMETER), self.added(rates))
        leaving = self.call("-", self.number(1), self.call("exp", self.call("neg", hazard)))
        return self.picked(self.call("/", leaving, hazard), source.picks)

    def _landing(self, amount: Term, cells: Dims, place: model.Place) -> Term:
        """Add up an amount for each of `cells` into an array that is shaped like the variable at `place`."""
        context = self.context
        picked = [pick.dim for pick in place.picks]
        kept = [dim for dim in self.model.variables[place.name].dims if dim not in picked]
        renamed = []
        for pick in place.picks:
            positions = np.arange(context.shape((pick.dim,))[0], dtype=float)
            own = terms.Shown(terms.Cells(positions, dims=(pick.dim,)), pick.dim, dims=(pick.dim,))
            axis: Term = own
            if pick.dim in cells:  # as in ageing, where the target's coordinate needs an axis of its own
                axis = terms.Cells(positions, dims=(context.made_up(len(positions)),))
                renamed.append(terms.Pick(axis.dims[0], own, pick.dim))
            position = replace(own, value=pick.position, text=pick.text, dims=pick.position.dims)
            amount = self.call("if", self.call("==", position, axis), amount, self.number(0))
        return self.picked(self.summed(amount, (dim for dim in cells if dim not in kept)), renamed)


def _is_exit(route: model.Route) -> bool:
    return len(route.sources) == 1 and route.sources[0].count == 1
