"""What a term depends on, as a set of bits. With none set it depends on dimensions alone."""

from __future__ import annotations

from ..core import terms
from ..core.graph import operands, walk
from ..core.terms import Term

PARAMETER = 1
UNKNOWN = 2  # a `?`
DRAW = 4
TIME = 8  # `t`, a history, or a draw that is made again and again
STATE = 16
DATA = 32
ROOT = 64
FLOW = 128
BENT = 256  # reads flows, but not as a weighted sum
CHANGING = TIME | STATE | DATA | FLOW | BENT


class Needs(dict[Term, int]):
    """What each term depends on, worked out when first asked for.

    Names and draws are entered by whoever makes them. All else follows from its operands.
    """

    def __missing__(self, term: Term) -> int:
        for part in walk(term, known=self):
            self[part] = self._derive(part)
        return self[term]

    def _derive(self, term: Term) -> int:
        """Give the flags for what a term depends on, from those of its operands."""
        parts, needs = operands(term), 0
        for part in parts:
            needs |= self[part]
        if isinstance(term, terms.Past | terms.Tally):
            return needs & ~(FLOW | BENT) | TIME | STATE
        return needs | BENT if needs & FLOW and not self._is_linear(term) else needs

    def _is_linear(self, term: Term) -> bool:
        """Tell whether a term's own operation is linear in the flows that its operands read."""
        parts = operands(term)
        reads = [bool(self[part] & FLOW) for part in parts]
        summable = [flow or is_zero(part) for flow, part in zip(reads, parts, strict=True)]
        match term.op if isinstance(term, terms.Call | terms.Reduction) else term:
            case "+" | "-" | "neg" | "sum" | terms.Stack() | terms.Shown() | terms.Extra():
                return all(summable)
            case "*":
                return sum(reads) == 1
            case "/" | terms.Take():
                return not any(reads[1:])
            case "if":
                return not reads[0] and all(summable[1:])
        return False


def is_zero(term: Term) -> bool:
    """Tell whether a term is the number 0, or a list of nothing else."""
    if isinstance(term, terms.Stack):
        return all(is_zero(item) for item in term.items)
    return isinstance(term, terms.Number) and term.value == 0
