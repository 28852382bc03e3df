"""Flows and moves in one form, with dwell times as ordinary cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal

import numpy as np
import sympy

from schisto.dsl import Dims, Floats, Span, hidden_name, terms
from schisto.dsl import model as checked

from ..symbols import ONE, ZERO, Expr, Op, choose, op, total
from .draft import Draft
from .endpoints import Endpoint, EndpointIndex, endpoint_of, entry_of
from .expressions import Drawn, Translator, divide
from .ir import ArrayExpr

Kind = Literal["rate", "flux", "share"]

_DEEPEST_FACTOR = 8


@dataclass(frozen=True, eq=False)
class CellRoute:
    """One route of a flow or move, in each of `cells`. A `rate` or `share` is per capita; a `flux` is a total."""

    statement: str
    stream: str
    cells: Dims
    sources: tuple[Endpoint, ...]
    targets: tuple[Endpoint, ...]
    kind: Kind
    value: Expr
    span: Span
    certain: bool = False  # a share of all or none in each cell, which needs no draw
    rate: Expr | None = None  # of a flux that has its source's size as a factor

    @property
    def is_exit(self) -> bool:
        """Tell whether it takes individuals from one compartment, in competition with that one's other exits."""
        return len(self.sources) == 1 and self.sources[0].count == 1

    @property
    def per_capita(self) -> Expr:
        """Give its rate or share for each individual in its source."""
        if self.kind != "flux":
            return self.value
        if self.rate is not None:
            return self.rate
        size = self.sources[0].size
        return choose(op("<", ZERO, size), divide(self.value, size), ZERO)

    @property
    def most_firings(self) -> Expr:
        """Give how many times it could fire before a source ran out, with any fraction."""
        needs: dict[Expr, Expr] = {}
        for source in self.sources:
            needs[source.size] = needs.get(source.size, ZERO) + source.count
        return reduce(partial(op, "min"), (size / count for size, count in needs.items()))

    @property
    def in_total(self) -> Expr:
        """Give its flux, or the number that it moves, for all the individuals in its source."""
        return self.value if self.kind == "flux" else self.value * self.sources[0].size


def flow_routes(translate: Translator, flow: checked.Flow, phase: int) -> list[CellRoute]:
    """Translate a flow to routes. A dwell time adds routes from each stage to the next, as shares if it is fixed."""
    draft, where = translate.draft, translate.condition(flow.where)
    value, routes_of = translate(flow.value), partial(_routes, translate, flow.name, flow.name, flow)
    # Under `ode` all flows come before every conveyor. A conveyor comes before those of later phases only.
    arrival = 0 if draft.model.time.scheme == "ode" else phase
    if flow.kind != "after":
        return list(routes_of(flow.kind, choose(where, value, ZERO), arrival))
    source = flow.routes[0].sources[0]
    # A dwell time is the whole stay, so targets along a further dimension share those who leave.
    allowed, further = choose(where, ONE, ZERO), set(flow.dims) - endpoint_of(translate, source).reach
    share = divide(ONE, total(allowed, draft.order(further))) if further else ONE
    dwell = draft.dwells.get(source.name)
    if dwell is None:
        return list(routes_of("rate", choose(where, divide(share, value), ZERO), arrival))

    # The number of stages is a shape, and so a constant here.
    timing = flow.stages or flow.value
    counts = np.reshape(draft.shapes["dwell" if dwell.fixed else "stages", timing], draft.model.shape(timing.dims))
    stage = np.arange(draft.sizes[dwell.dim], dtype=float)
    last = np.greater_equal.outer(stage, counts - (not dwell.fixed))
    is_last = _shown(draft, (dwell.dim, *timing.dims), last.astype(float), "last_stage")
    following = EndpointIndex(dwell.dim, _shown(draft, (dwell.dim,), stage + 1, "stage + 1"), (dwell.dim,))
    count = _shown(draft, timing.dims, counts.astype(float), "stages") if timing.dims else sympy.Integer(int(counts))
    speed = choose(where, share if dwell.fixed else share * divide(count, value), ZERO)
    kind: Kind = "share" if dwell.fixed else "rate"
    routes = []
    for route in routes_of(kind, speed * is_last, phase + 1 if dwell.fixed else arrival):
        stages = route.sources[0]
        onward = replace(stages, indices=(*stages.indices, following))
        cells = draft.order(stages.reach)
        advance = total(speed * (1 - is_last), (dim for dim in route.cells if dim not in cells))
        name, stream = hidden_name("advance", of=flow.name), f"{route.stream} advance"
        routes += [route, CellRoute(name, stream, cells, (stages,), (onward,), kind, advance, flow.span)]
    return routes


def move_routes(translate: Translator, move: checked.Move, statement: str, phase: int | None) -> list[CellRoute]:
    """Translate a `move` to routes, leaving out any that would move cells onto themselves."""
    share = choose(translate.condition(move.where, "action"), translate(move.share, "action"), ZERO)
    routes = _routes(translate, statement, move.stream, move, "share", share, phase)
    whole = isinstance(move.share, terms.Number) and move.share.value == 1
    moving = (route for route in routes if route.sources != route.targets)
    return [replace(route, certain=whole and set(route.cells) <= route.sources[0].reach) for route in moving]


def _routes(
    translate: Translator,
    statement: str,
    stream: str,
    origin: checked.Flow | checked.Move,
    kind: Kind,
    value: Expr,
    phase: int | None,
) -> Iterator[CellRoute]:
    """Yield a `CellRoute` for each route of the flow or move `origin`, whose rate, flux or share is `value`."""
    draft = translate.draft
    ends_dwell = isinstance(origin, checked.Flow) and origin.kind == "after"
    drawn: Drawn = "step" if isinstance(origin, checked.Flow) else "action"
    if len(origin.routes) > 1 and not value.is_Atom:
        dwell = draft.dwells.get(origin.routes[0].sources[0].name) if ends_dwell else None
        value = draft.define(draft.fresh(kind), (*origin.dims, dwell.dim) if dwell else origin.dims, value)
    for declared in origin.routes:
        sources = tuple(endpoint_of(translate, place, drawn) for place in declared.sources)
        staged = [source for source in sources if source.owner in draft.dwells]
        clocks = [draft.dwells[source.owner].dim for source in staged]
        targets = tuple(
            end if not ends_dwell and set(end.dims) & set(clocks) else entry_of(draft, end, phase)
            for end in (endpoint_of(translate, place, drawn) for place in declared.targets)
        )
        spread = value
        if kind == "flux":
            spread *= sympy.Mul(*(divide(source.size, source.gather(sympy.Symbol(source.owner))) for source in staged))
        name = " ".join([stream, *(end.owner for end in (*sources, *targets))])
        rate = None
        if kind == "flux" and len(sources) == 1 and not sources[0].indices:
            rate = without_factor(draft.definitions, value, sympy.Symbol(sources[0].owner))
        cells = draft.order(origin.dims, clocks)
        yield CellRoute(statement, name, cells, sources, targets, kind, spread, origin.span, rate=rate)


def without_factor(
    definitions: Mapping[str, ArrayExpr], value: Expr, factor: Expr, depth: int = _DEEPEST_FACTOR
) -> Expr | None:
    """Give `value / factor` if that needs no division, else None. Where the factor is 0, a quotient loses the limit."""
    if value in (factor, ZERO):
        return value / factor
    if depth == 0:
        return None
    if value.is_Symbol and value.name in definitions:
        return without_factor(definitions, definitions[value.name].value, factor, depth - 1)
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        rest = without_factor(definitions, value.base, factor, depth - 1)
        return None if rest is None else rest * value.base ** (value.exp - 1)
    is_choice = isinstance(value, Op) and value.name == "if"
    terms = value.operands[1:] if is_choice else value.args if value.is_Add or value.is_Mul else ()
    rests = [without_factor(definitions, term, factor, depth - 1) for term in terms]
    if value.is_Mul:
        at = next((i for i, rest in enumerate(rests) if rest is not None), None)
        return None if at is None else sympy.Mul(*terms[:at], rests[at], *terms[at + 1 :])
    if not rests or any(rest is None for rest in rests):
        return None
    return choose(value.operands[0], *rests) if is_choice else sympy.Add(*rests)


def _shown(draft: Draft, dims: Dims, values: Floats, text: str) -> Expr:
    """Define a constant array that is printed as `text`."""
    return draft.define(draft.fresh("shown"), dims, draft.constant(dims, values), text)
