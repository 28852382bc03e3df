"""The syntax tree: what was written, and where. A span runs to the end of its node, or of the node's first line.

Nodes are named tuples because these are far quicker to define than dataclasses. Tell nodes apart with `is`.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias, dataclass_transform

from ..diagnostics import Diagnostic, Span

if TYPE_CHECKING:  # mypy compares tuples item by item, which never ends on a recursive union of them

    @dataclass_transform(frozen_default=True)
    class Node:
        def _replace(self, **changes: object) -> Self: ...

else:
    Node = NamedTuple


class Numeral(Node):
    value: Fraction  # with any `%` applied
    unit: str | None
    text: str
    span: Span


class Word(Node):
    name: str
    span: Span


class Text(Node):
    value: str
    span: Span


class Bracket(Node):
    inner: Expr
    span: Span


class Prefix(Node):
    op: str  # `-` or `not`
    operand: Expr
    span: Span


class Chain(Node):
    """Operands with an operator between each two: a sum, a product, a run of `and` or `or`, a power or a comparison.

    After `per` the operand is the `Word` of a unit.
    """

    ops: tuple[str, ...]
    operands: tuple[Expr, ...]
    span: Span


class Range(Node):
    low: Expr
    high: Expr
    span: Span


class Within(Node):
    value: Expr
    range: Range
    span: Span


class Conditional(Node):
    condition: Expr
    then: Expr
    otherwise: Expr
    span: Span


class Key(Node):
    """`name = value` in an index, a table's keys or a control's arguments."""

    name: Word
    value: Expr
    span: Span


class Indexed(Node):
    value: Expr
    keys: tuple[Key, ...]
    span: Span


class Listing(Node):
    items: tuple[Expr, ...]
    span: Span


class Apply(Node):
    function: Word
    args: tuple[Expr, ...]
    span: Span


class Masked(Node):
    value: Expr
    where: Expr
    span: Span


class Pair(Node):
    left: Expr
    right: Expr
    span: Span


class Default(Node):
    value: Expr
    span: Span


Argument: TypeAlias = Text | Key | Masked | Pair | Default  # these stand only between the brackets of a call
Expr: TypeAlias = (
    Numeral | Word | Bracket | Prefix | Chain | Within | Conditional | Indexed | Listing | Apply | Argument
)


class Unknown(Node):
    """`?`. For `? per day` or `? days`, `like` is one of that unit; for `? near x` it is `x`."""

    like: Expr | None
    near: bool
    span: Span


class Header(Node):
    name: Word
    base: Word | Text | None
    description: str
    span: Span


class At(Node):
    times: tuple[Expr, ...]
    span: Span


class Every(Node):
    period: Expr
    first: Expr | None
    until: Expr | None
    span: Span


class When(Node):
    condition: Expr
    span: Span


class Moment(Node):
    which: str  # `start` or `rest`
    span: Span


Trigger: TypeAlias = At | Every | When | Moment


class Setting(Node):
    name: Word
    value: Expr | At | Every | None
    span: Span


class Time(Node):
    settings: tuple[Setting, ...]
    span: Span


class Dim(Node):
    """Exactly one of `range`, `labels` and `like` is given."""

    name: Word
    range: Range | None
    labels: tuple[Word, ...]
    like: Word | None
    description: str
    span: Span


class Definition(Node):
    kind: str  # `param`, `state`, `let`, `output`, `compartment`, or `argument` of a control
    name: Word
    dims: tuple[Word, ...]
    value: Expr | Unknown
    range: Range | None
    prior: Apply | None
    description: str
    span: Span


class Compartments(Node):
    name: Word
    dims: tuple[Word, ...]
    members: tuple[Definition, ...]
    description: str
    span: Span


class Function(Node):
    name: Word
    formals: tuple[Word, ...]
    body: Expr
    description: str
    span: Span


class Names(Node):
    kind: str  # `output`, `data` or `infected`
    names: tuple[Word, ...]
    by: tuple[Word, ...]
    span: Span


class Rule(Node):
    kind: str  # `next` or `change`
    name: Word
    value: Expr
    description: str
    span: Span


class Place(Node):
    name: Word
    keys: tuple[Key, ...]
    times: Numeral | None  # its multiplicity in a flow
    span: Span


class Ends(Node):
    sources: tuple[Place, ...]
    targets: tuple[Place, ...]
    span: Span


class Flow(Node):
    name: Word | None
    ends: Ends
    kind: str  # `rate`, `flux` or `after`
    value: Expr
    where: Expr | None
    description: str
    span: Span


class Given(Node):
    left: Expr
    right: Expr
    where: Expr | None
    description: str
    span: Span


class Observe(Node):
    name: Word
    distribution: Apply
    description: str
    span: Span


class Move(Node):
    share: Expr
    ends: Ends
    where: Expr | None
    span: Span


class Change(Node):
    kind: str  # `add`, `set` or `scale`
    place: Place
    value: Expr
    where: Expr | None
    span: Span


class Cost(Node):
    price: Expr | Range
    once: bool
    each: Expr | None
    description: str
    span: Span


Action: TypeAlias = Move | Change | Cost


class Phase(Node):
    items: tuple[Flow | Action, ...]
    span: Span


class Event(Node):
    trigger: Trigger
    name: Word | None
    actions: tuple[Action, ...]
    description: str
    span: Span


class Control(Node):
    kind: str  # `control`, or `scenario` for one with a body
    name: Word
    formals: tuple[Definition, ...]
    items: tuple[Action | Event | Replace | Remove, ...]
    description: str
    span: Span


class Use(Node):
    name: Word
    actuals: tuple[Key, ...]
    first: Expr | None
    until: Expr | None
    span: Span


class Combination(Node):
    name: Word
    uses: tuple[Use, ...]
    description: str
    span: Span


class Stratify(Node):
    names: tuple[Word, ...]
    dim: Word
    shares: Expr | None
    span: Span


class Replace(Node):
    statement: Statement
    span: Span


class Remove(Node):
    kind: str
    target: Expr | Ends  # a `Word`, unless it is a flow's ends or the left side of a `given`
    span: Span


Declaration: TypeAlias = Dim | Definition | Compartments | Function | Rule | Observe | Control | Combination
Statement: TypeAlias = Declaration | Header | Time | Names | Flow | Given | Phase | Event | Stratify | Replace | Remove


class File(Node):
    statements: tuple[Statement, ...]
    errors: tuple[Diagnostic, ...]
    lost: frozenset[str]  # the words of statements that could not be read, which must cause no further errors


def descend(node: object) -> Iterator[object]:
    """A node and all that lies within it, in no particular order."""
    waiting = [node]
    while waiting:
        found = waiting.pop()
        if isinstance(found, tuple):
            waiting.extend(found)
            if type(found) is not tuple:
                yield found
