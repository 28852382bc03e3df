"""How large a term is once its shared parts are written out, which is how sympy will meet it."""

from __future__ import annotations

from typing import NamedTuple

from ..core import terms
from ..core.graph import operands, walk
from ..core.terms import Term


class Extent(NamedTuple):
    """The number of nodes in a term that is written out as a tree, and the depth of that tree."""

    size: int
    depth: int


class Extents(dict[Term, Extent]):
    """The extent of each term, worked out when first asked for."""

    def __missing__(self, term: Term) -> Extent:
        for part in walk(term, known=self):
            below = [self[operand] for operand in operands(part)]
            size = 1 + _COPIES.get(type(part), 1) * sum(each.size for each in below)
            self[part] = Extent(size, 1 + max((each.depth for each in below), default=0))
        return self[term]


# What is shown as text gets a name of its own; a mean and an `extra` may read an operand twice.
_COPIES: dict[type, int] = {terms.Shown: 0, terms.Draw: 2, terms.Extra: 2}
