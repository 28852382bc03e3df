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
    """The position that an endpoint picks along one dimension."""

    dim: str
    position: Expr
    dims: Dims = ()  # of the position
    injective: bool = True  # whether no two cells pick the same position


@dataclass(frozen=True)
class Endpoint:
    """The cells of a variable, parameter or let that a route or a change acts on."""

    name: str  # of what holds the cells
    owner: str  # the modeller's name for it
    dims: Dims
    indices: tuple[EndpointIndex, ...] = ()
    count: Expr = ONE  # the stoichiometry: how many take part in one firing

    @property
    def kept(self) -> Dims:
        """List the dimensions along which no position is picked."""
        return tuple(dim for dim in self.dims if all(index.dim != dim for index in self.indices))

    @property
    def reach(self) -> set[str]:
        """Find the dimensions that tell its cells apart: those kept, and those along which a position varies."""
        return {*self.kept, *(dim for index in self.indices for dim in index.dims)}

    @property
    def size(self) -> Expr:
        """Give the current values of its cells."""
        return self.gather(sympy.Symbol(self.name))

    def gather(self, whole: Expr) -> Expr:
        """Read its cells from an array that is shaped like the whole variable."""
        if not self.indices:
            return whole
        return op("take", whole, *(index.position for index in self.indices), notes=[i.dim for i in self.indices])

    def scatter(self, amount: Expr, cells: Dims) -> Expr:
        """Add up an amount over the dimensions `cells` into an array that is shaped like the whole variable."""
        amount = total(amount, (dim for dim in cells if dim not in self.reach))
        if not self.indices or amount == 0:
            return amount
        notes = [*(index.dim for index in self.indices), "", *self.kept]
        return op("place", amount, *(index.position for index in self.indices), notes=notes)


def endpoint_of(translate: Translator, place: checked.Place, drawn: Drawn = "step") -> Endpoint:
    """Translate a place in the model, such as `I[age = 2]`, to an endpoint."""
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
    """Narrow an endpoint to the stage of its dwell time that newcomers join, if it has one.

    Those who join a conveyor before it moves in this step wait in its cell 0.
    """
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
