"""The cells that a flow, move or change acts on, and the array algebra of reading and writing them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy

from schisto.dsl import Dims, terms
from schisto.dsl import model as checked

from ..symbols import ONE, Expr, op, total
from .draft import Draft
from .expressions import Drawn, Translator


@dataclass(frozen=True)
class EndpointIndex:
    dim: str
    position: Expr
    dims: Dims = ()  # of the position
    injective: bool = True


@dataclass(frozen=True)
class Endpoint:
    """Some cells of a variable, parameter or let."""

    name: str
    owner: str
    dims: Dims
    indices: tuple[EndpointIndex, ...] = ()
    count: Expr = ONE

    @property
    def kept(self) -> Dims:
        return tuple(dim for dim in self.dims if all(index.dim != dim for index in self.indices))

    @property
    def reach(self) -> set[str]:
        """The dimensions that tell its cells apart."""
        return {*self.kept, *(dim for index in self.indices for dim in index.dims)}

    @property
    def size(self) -> Expr:
        return self.gather(sympy.Symbol(self.name))

    def gather(self, whole: Expr) -> Expr:
        """A value over all the variable's cells, read at this end."""
        if not self.indices:
            return whole
        return op("take", whole, *(index.position for index in self.indices), notes=[i.dim for i in self.indices])

    def scatter(self, amount: Expr, cells: Dims) -> Expr:
        """An amount for each of `cells`, added up in the variable's own cells."""
        amount = total(amount, (dim for dim in cells if dim not in self.reach))
        if not self.indices or amount == 0:
            return amount
        notes = [*(index.dim for index in self.indices), "", *self.kept]
        return op("place", amount, *(index.position for index in self.indices), notes=notes)


def end_of(translate: Translator, place: checked.Place, drawn: Drawn = "step") -> Endpoint:
    draft = translate.draft
    declared = draft.model.declared(place.name)
    dwell = draft.dwells.get(place.name)
    dims = draft.order(declared.dims if declared else (), [dwell.dim] if dwell else [])
    indices = tuple(
        EndpointIndex(pick.dim, translate.position(pick, drawn), pick.position.dims, _is_injective(draft, pick))
        for pick in place.picks
    )
    count = sympy.Rational(place.count.numerator, place.count.denominator)
    return Endpoint(draft.store(place.name), place.name, dims, indices, count)


def entry_of(draft: Draft, end: Endpoint, phase: int | None) -> Endpoint:
    """Where newcomers join. Those who join a conveyor before it moves in this step wait in its cell 0."""
    dwell = draft.dwells.get(end.owner)
    if dwell is None:
        return end
    waits = phase is not None and phase <= dwell.phase
    stage = sympy.Integer(1 if dwell.fixed and not waits else 0)
    return replace(end, indices=(*end.indices, EndpointIndex(dwell.dim, stage)))


def _is_injective(draft: Draft, pick: terms.Pick) -> bool:
    if not isinstance(pick.position, terms.Cells):
        return not pick.position.dims
    inside = pick.position.values[(pick.position.values >= 0) & (pick.position.values < draft.sizes[pick.dim])]
    return len(np.unique(inside)) == inside.size
