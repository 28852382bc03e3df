"""The syntax tree: what was written, and where. A span runs to the end of its node, or of the node's first line.

Nodes are named tuples because these are far quicker to define than dataclasses. Tell nodes apart with `is`.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from ..diagnostics import Diagnostic, Span


class Numeral(NamedTuple):
    value: Fraction  # with any `%` applied
    unit: str | None
    text: str
    span: Span


class Word(NamedTuple):
    name: str
    span: Span


class Text(NamedTuple):
    value: str
    span: Span


class Bracket(NamedTuple):
    inner: Expr
    span: Span


class Prefix(NamedTuple):
    op: str  # `-` or `not`
    operand: Expr
    span: Span


class Chain(NamedTuple):
    """Operands with an operator between each two: a sum, a product, a run of `and` or `or`, a power or a comparison.

    After `per` the operand is the `Word` of a unit.
    """

    ops: tuple[str, ...]
    operands: tuple[Expr, ...]
    span: Span


class Range(NamedTuple):
    low: Expr
    high: Expr
    span: Span


class Within(NamedTuple):
    value: Expr
    range: Range
    span: Span


class Conditional(NamedTuple):
    condition: Expr
    then: Expr
    otherwise: Expr
    span: Span


class Key(NamedTuple):
    """`name = value` in an index, a table's keys or a control's arguments."""

    name: Word
    value: Expr
    span: Span


class Indexed(NamedTuple):
    value: Expr
    keys: tuple[Key, ...]
    span: Span


class Listing(NamedTuple):
    items: tuple[Expr, ...]
    span: Span


class Apply(NamedTuple):
    function: Word
    args: tuple[Expr, ...]
    span: Span


class Masked(NamedTuple):
    value: Expr
    where: Expr
    span: Span


class Pair(NamedTuple):
    left: Expr
    right: Expr
    span: Span


class Default(NamedTuple):
    value: Expr
    span: Span


Argument: TypeAlias = Text | Key | Masked | Pair | Default  # these stand only between the brackets of a call
Expr: TypeAlias = (
    Numeral | Word | Bracket | Prefix | Chain | Within | Conditional | Indexed | Listing | Apply | Argument
)


class Unknown(NamedTuple):
    """`?`. For `? per day` or `? days`, `like` is one of that unit; for `? near x` it is `x`."""

    like: Expr | None
    near: bool
    span: Span


class Header(NamedTuple):
    name: Word
    base: Word | Text | None
    description: str
    span: Span


class At(NamedTuple):
    times: tuple[Expr, ...]
    span: Span


class Every(NamedTuple):
    period: Expr
    first: Expr | None
    until: Expr | None
    span: Span


class When(NamedTuple):
    condition: Expr
    span: Span


class Moment(NamedTuple):
    which: str  # `start` or `rest`
    span: Span


Trigger: TypeAlias = At | Every | When | Moment


class Setting(NamedTuple):
    name: Word
    value: Expr | At | Every | None
    span: Span


class Time(NamedTuple):
    settings: tuple[Setting, ...]
    span: Span


class Dim(NamedTuple):
    """Exactly one of `range`, `labels` and `like` is given."""

    name: Word
    range: Range | None
    labels: tuple[Word, ...]
    like: Word | None
    description: str
    span: Span


class Definition(NamedTuple):
    kind: str  # `param`, `state`, `let`, `output`, `compartment`, or `argument` of a control
    name: Word
    dims: tuple[Word, ...]
    value: Expr | Unknown
    range: Range | None
    prior: Apply | None
    description: str
    span: Span


class Compartments(NamedTuple):
    name: Word
    dims: tuple[Word, ...]
    members: tuple[Definition, ...]
    description: str
    span: Span


class Function(NamedTuple):
    name: Word
    formals: tuple[Word, ...]
    body: Expr
    description: str
    span: Span


class Names(NamedTuple):
    kind: str  # `output`, `data` or `infected`
    names: tuple[Word, ...]
    by: tuple[Word, ...]
    span: Span


class Rule(NamedTuple):
    kind: str  # `next` or `change`
    name: Word
    value: Expr
    description: str
    span: Span


class Place(NamedTuple):
    name: Word
    keys: tuple[Key, ...]
    times: Numeral | None  # its multiplicity in a flow
    span: Span


class Ends(NamedTuple):
    sources: tuple[Place, ...]
    targets: tuple[Place, ...]
    span: Span


class Flow(NamedTuple):
    name: Word | None
    ends: Ends
    kind: str  # `rate`, `flux` or `after`
    value: Expr
    where: Expr | None
    description: str
    span: Span


class Given(NamedTuple):
    left: Expr
    right: Expr
    where: Expr | None
    description: str
    span: Span


class Observe(NamedTuple):
    name: Word
    distribution: Apply
    description: str
    span: Span


class Move(NamedTuple):
    share: Expr
    ends: Ends
    where: Expr | None
    span: Span


class Change(NamedTuple):
    kind: str  # `add`, `set` or `scale`
    place: Place
    value: Expr
    where: Expr | None
    span: Span


class Cost(NamedTuple):
    price: Expr | Range
    once: bool
    each: Expr | None
    description: str
    span: Span


Action: TypeAlias = Move | Change | Cost


class Phase(NamedTuple):
    items: tuple[Flow | Action, ...]
    span: Span


class Event(NamedTuple):
    trigger: Trigger
    name: Word | None
    actions: tuple[Action, ...]
    description: str
    span: Span


class Control(NamedTuple):
    kind: str  # `control`, or `scenario` for one with a body
    name: Word
    formals: tuple[Definition, ...]
    items: tuple[Action | Event | Replace | Remove, ...]
    description: str
    span: Span


class Use(NamedTuple):
    name: Word
    actuals: tuple[Key, ...]
    first: Expr | None
    until: Expr | None
    span: Span


class Combination(NamedTuple):
    name: Word
    uses: tuple[Use, ...]
    description: str
    span: Span


class Stratify(NamedTuple):
    names: tuple[Word, ...]
    dim: Word
    shares: Expr | None
    span: Span


class Replace(NamedTuple):
    statement: Statement
    span: Span


class Remove(NamedTuple):
    kind: str
    target: Expr | Ends  # a `Word`, unless it is a flow's ends or the left side of a `given`
    span: Span


Declaration: TypeAlias = Dim | Definition | Compartments | Function | Rule | Observe | Control | Combination
Statement: TypeAlias = Declaration | Header | Time | Names | Flow | Given | Phase | Event | Stratify | Replace | Remove


class File(NamedTuple):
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
