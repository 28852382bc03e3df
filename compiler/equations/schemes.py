"""The schemes: what each leg moves in one step, on average and at random."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import sympy

from schisto.dsl import Dims, error, hidden_name

from ..symbols import DT, ONE, ZERO, Expr, choose, op, total
from .draft import Draft
from .expressions import divide
from .ir import ArrayExpr
from .routes import CellRoute

_EMPTYING = 40  # a hazard that leaves nobody, in double precision


def expected_fluxes(draft: Draft, legs: Sequence[CellRoute]) -> dict[CellRoute, Expr]:
    """Each flow's expected flux, for legs that act together."""
    fluxes = {leg: leg.in_total for leg in legs}
    if draft.model.time.scheme == "hazard":
        for exits in _by_source(legs).values():
            source = exits[0].sources[0]
            escape = draft.define(
                draft.fresh(hidden_name("escape", of=source.owner)), source.dims, op("escape", _hazard(exits))
            )
            fluxes |= {leg: leg.per_head * leg.sources[0].size * leg.sources[0].gather(escape) for leg in exits}
            for leg in exits:
                if leg.kind == "flux" and leg.rate is None and not draft.model.time.stochastic:
                    asked = leg.value * DT
                    unmet = choose(op("<", _EMPTYING * leg.sources[0].size, asked), -asked, ZERO)
                    draft.shortfalls.append(ArrayExpr(leg.cells, unmet))
    return fluxes


def drawn_amounts(draft: Draft, legs: Sequence[CellRoute]) -> dict[CellRoute, Expr]:
    """What each leg moves in a stochastic step or event. All the exits of a cell are one multinomial draw."""
    amounts = {leg: _draw("poisson", leg.stream, leg.cells, leg.value * DT) for leg in legs if not leg.is_exit}
    amounts |= {leg: op("min", n, op("floor", leg.most_firings)) for leg, n in amounts.items() if leg.sources}
    for name, exits in _by_source(legs).items():
        dims = exits[0].sources[0].dims
        competing = [leg for leg in exits if leg.kind != "share" and draft.model.time.scheme == "hazard"]
        staying, chance = sympy.Symbol(name), ONE
        if competing:
            hazard = _hazard(competing)
            draw = _draw("leaving", min(leg.stream for leg in competing) + " exits", dims, staying, hazard)
            leaving = draft.define(draft.fresh(hidden_name("leaving", of=name)), dims, draw)
            staying, chance = staying - leaving, sympy.exp(-hazard)
            for number, leg in enumerate(competing):
                later = competing[number:]
                share = divide(_hazard([leg]), _hazard(later))
                taken = _take(draft, leg, leaving, share) if later[1:] else leaving
                amounts[leg], leaving = _in_cells(leg, taken), leaving - taken
        for leg in exits:
            if leg not in competing:
                share = leg.sources[0].scatter(leg.per_head, leg.cells) * (ONE if leg.kind == "share" else DT)
                taken = _take(draft, leg, staying, divide(share, chance), all(one.certain for one in exits))
                amounts[leg], staying, chance = _in_cells(leg, taken), staying - taken, chance - share
    return amounts


def _by_source(legs: Iterable[CellRoute]) -> dict[str, list[CellRoute]]:
    exits = defaultdict(list)
    for leg in legs:
        if leg.is_exit:
            exits[leg.sources[0].name].append(leg)
    return exits


def _hazard(exits: Iterable[CellRoute]) -> Expr:
    return DT * sympy.Add(*(leg.sources[0].scatter(leg.per_head, leg.cells) for leg in exits))


def _draw(family: str, stream: str, dims: Dims, *args: Expr) -> Expr:
    return op("draw", *args, notes=[family, stream, *dims])


def _take(draft: Draft, leg: CellRoute, among: Expr, share: Expr, certain: bool = False) -> Expr:
    source = leg.sources[0]
    draw = among * share if certain else _draw("binomial", leg.stream, source.dims, among, share)
    return draft.define(draft.fresh(hidden_name("taken", of=source.name)), source.dims, draw)


def _in_cells(leg: CellRoute, taken: Expr) -> Expr:
    """Those taken from the source's cells, shared among the leg's own cells, of which there may be more."""
    source = leg.sources[0]
    if not all(index.injective for index in source.indices):
        hint = "give the source no such index, and index the target instead"
        raise error("E1003", f"several cells draw at random on one cell of `{source.owner}`", leg.span, hint)
    further = [dim for dim in leg.cells if dim not in source.reach]
    if not further:
        return source.gather(taken)
    shares = divide(leg.per_head, total(leg.per_head, further))
    return _draw(" ".join(["multinomial", *further]), f"{leg.stream} split", leg.cells, source.gather(taken), shares)
