"""One formula of a model as its author wrote it, for labels."""

from __future__ import annotations

import sympy

from schisto.dsl import Model, Term, terms, visible_part

from ..equations.draft import Draft
from ..equations.expressions import Drawn, Translator
from ..symbols import Expr, op


def as_written(model: Model, term: Term) -> Expr:
    """Convert a term to an expression for printing, in which tables, draws, histories and accumulators stay calls."""
    return _Written(Draft(model, {}))(term)


class _Written(Translator):
    """A translator that keeps each construct as it was written."""

    def position(self, pick: terms.Pick, drawn: Drawn = "step") -> Expr:
        return sympy.Symbol(pick.text)

    def _translate(self, term: Term, drawn: Drawn) -> Expr:
        match term:
            case terms.Shown(_, text):
                return sympy.Symbol(text)
            case terms.Name(name):
                return sympy.Symbol(visible_part(name))
            case terms.Cells():
                return sympy.Symbol(f"[{', '.join(term.dims)}]")
            case terms.Draw(family, args):
                return op("draw", *map(self, args), notes=[family])
            case terms.Root(unknown, low, high, residual):
                return op("root", sympy.Symbol(visible_part(unknown)), *map(self, (low, high, residual)))
            case terms.Past(kind, value, length):
                return op(kind, self(value), self(length))
            case terms.Tally(kind, value):
                return op(kind, self(value))
        return super()._translate(term, drawn)
