"""The schemes: what each route moves in one step, on average and at random."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import sympy

from schisto.dsl import Dims, error

from ..symbols import DT, ONE, ZERO, Expr, choose, op, total
from .draft import Draft
from .expressions import divide
from .ir import ArrayExpr
from .routes import CellRoute

_EMPTYING = 40  # a hazard that leaves nobody, in double precision


def expected_fluxes(draft: Draft, routes: Sequence[CellRoute]) -> dict[CellRoute, Expr]:
    """Give the expected flux of each of some routes that act together. Under `hazard`, a cell's exits compete."""
    fluxes = {route: route.in_total for route in routes}
    if draft.model.time.scheme == "hazard":
        for exits in _by_source(routes).values():
            source = exits[0].sources[0]
            escape = draft.define(draft.fresh("escape", of=source.owner), source.dims, op("escape", _hazard(exits)))
            for route in exits:
                fluxes[route] = route.per_capita * route.sources[0].size * route.sources[0].gather(escape)
                if route.kind == "flux" and route.rate is None and not draft.model.time.stochastic:
                    asked = route.value * DT
                    unmet = choose(op("<", _EMPTYING * route.sources[0].size, asked), -asked, ZERO)
                    draft.shortfalls.append(ArrayExpr(route.cells, unmet))
    return fluxes


def drawn_amounts(draft: Draft, routes: Sequence[CellRoute]) -> dict[CellRoute, Expr]:
    """Draw what each route moves in a stochastic step or event. All the exits of a cell are one multinomial draw."""
    amounts = {one: _draw("poisson", one.stream, one.cells, one.value * DT) for one in routes if not one.is_exit}
    amounts |= {route: op("min", n, op("floor", route.most_firings)) for route, n in amounts.items() if route.sources}
    for name, exits in _by_source(routes).items():
        dims = exits[0].sources[0].dims
        competing = [route for route in exits if route.kind != "share" and draft.model.time.scheme == "hazard"]
        staying, chance = sympy.Symbol(name), ONE
        if competing:
            hazard = _hazard(competing)
            draw = _draw("leaving", min(route.stream for route in competing) + " exits", dims, staying, hazard)
            leaving = draft.define(draft.fresh("leaving", of=name), dims, draw)
            staying, chance = staying - leaving, sympy.exp(-hazard)
            for number, route in enumerate(competing):
                later = competing[number:]
                share = divide(_hazard([route]), _hazard(later))
                taken = _take(draft, route, leaving, share) if later[1:] else leaving
                amounts[route], leaving = _in_cells(route, taken), leaving - taken
        for route in exits:
            if route not in competing:
                share = route.sources[0].scatter(route.per_capita, route.cells) * (ONE if route.kind == "share" else DT)
                taken = _take(draft, route, staying, divide(share, chance), all(one.certain for one in exits))
                amounts[route], staying, chance = _in_cells(route, taken), staying - taken, chance - share
    return amounts


def _by_source(routes: Iterable[CellRoute]) -> dict[str, list[CellRoute]]:
    exits = defaultdict(list)
    for route in routes:
        if route.is_exit:
            exits[route.sources[0].name].append(route)
    return exits


def _hazard(exits: Iterable[CellRoute]) -> Expr:
    """Add up the per capita rates of a compartment's exits over one step."""
    return DT * sympy.Add(*(route.sources[0].scatter(route.per_capita, route.cells) for route in exits))


def _draw(family: str, stream: str, dims: Dims, *args: Expr) -> Expr:
    return op("draw", *args, notes=[family, stream, *dims])


def _take(draft: Draft, route: CellRoute, among: Expr, share: Expr, certain: bool = False) -> Expr:
    """Define a binomial draw of a `share` of those `among`, or just the product if the share is `certain`."""
    source = route.sources[0]
    draw = among * share if certain else _draw("binomial", route.stream, source.dims, among, share)
    return draft.define(draft.fresh("taken", of=source.name), source.dims, draw)


def _in_cells(route: CellRoute, taken: Expr) -> Expr:
    """Share those taken from the source's cells among the route's own cells, of which there may be more."""
    source = route.sources[0]
    if not all(index.injective for index in source.indices):
        hint = "give the source no such index, and index the target instead"
        raise error("E1003", f"several cells draw at random on one cell of `{source.owner}`", route.span, hint)
    further = [dim for dim in route.cells if dim not in source.reach]
    if not further:
        return source.gather(taken)
    shares = divide(route.per_capita, total(route.per_capita, further))
    family = " ".join(["multinomial", *further])
    return _draw(family, f"{route.stream} split", route.cells, source.gather(taken), shares)
