"""Laying out a notation's definitions as the steps that a reader sees."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy

from schisto.dsl import hidden_name, is_hidden

from ...symbols import DT, Expr, reads
from ..algebra import close, parts
from ..results import Derivation, Step
from .forms import length
from .named import NamedModel
from .notation import Definition, Notation, with_suffix

_BRIEF = 11  # names and numbers in a whole derivation that is better without names of ours
_LONG, _WORTH_A_NAME = 26, 7  # in one term; and in a sum within it that is then taken out
_FIRST = {"let": 0, "total": 0, "exit": 1, "size": 2}

Definitions = dict[Expr, Definition]


def lay_out(
    named: NamedModel,
    notation: Notation,
    wanted: Iterable[Expr],
    forces: Mapping[Expr, Expr] | None = None,
    strains: Mapping[Expr, Sequence[Expr]] | None = None,
) -> Derivation:
    """List the steps that the `wanted` names need. Sums that recur, or that make a formula long, get steps too."""
    steps = _needed(notation.definitions, wanted)
    if sum(length(one.expr) for one in steps.values()) <= _BRIEF:
        steps = _without_our_names(steps)
    steps = _by_role(_with_parts(notation, steps))
    letter, hidden = (
        notation.letter("A", "B", "G"),
        (x for x, one in steps.items() if one.role == "part" and is_hidden(x.name)),
    )
    numbered = {x: notation.fresh(f"{letter}_{n}") for n, x in enumerate(hidden, 1)}
    used = set().union(*(reads(one.expr) for one in steps.values()))
    first = {DT: Definition(notation.values[DT], "let")} if DT in used else {}
    visible = {start: x for x, start in named.starts.items()} | numbered
    for x, start in named.starts.items():
        # Once a variable has been defined, its name no longer means its size at the start.
        if start in used and x in steps and not close(notation.numbers(start), notation.numbers(x)):
            visible[start] = notation.define(notation.fresh(with_suffix(x.name, "start")), start, "let")
            first[visible[start]] = Definition(x, "let")
    return Derivation(
        tuple(
            Step(numbered.get(x, x), expr.xreplace(visible), float(notation.numbers(x)), kind, role)
            for x, (expr, role, kind) in (first | steps).items()
        ),
        {x: meaning.xreplace(visible) for x, meaning in (forces or {}).items() if x in steps},
        tuple(sorted(map(str, named.dropped))),
        strains or {},
    )


def _needed(definitions: Definitions, wanted: Iterable[Expr]) -> Definitions:
    """Keep the definitions that have a step, and that the wanted names read."""
    needed, kept = set(wanted), []
    for symbol, one in reversed(definitions.items()):
        if symbol in needed and one.role != "given":
            needed |= one.expr.free_symbols
            kept.append((symbol, one))
    return dict(reversed(kept))


def _without_our_names(steps: Definitions) -> Definitions:
    """Write out each exit rate and size without infection that is read only once."""
    uses = Counter(x for one in steps.values() for x in sympy.preorder_traversal(one.expr))
    known: dict[Expr, Expr] = {}
    kept = {}
    for symbol, one in steps.items():
        if one.role in ("exit", "size", "total") and uses[symbol] == 1:
            known[symbol] = one.expr.xreplace(known)
        else:
            kept[symbol] = one._replace(expr=one.expr.xreplace(known))
    return kept


def _with_parts(notation: Notation, steps: Definitions) -> Definitions:
    """Give a step to each sum that recurs, and to the longest sums within a term that is too long for a line."""
    while (part := next(_worth_naming(steps), None)) is not None:
        symbol = sympy.Symbol(hidden_name(len(notation.definitions), of="part"))
        notation.define(symbol, part, "part")
        old, steps = steps, {}
        for x, one in old.items():
            if one.expr.has(part):
                steps.setdefault(symbol, Definition(part, "part"))
            steps[x] = one._replace(expr=one.expr.xreplace({part: symbol}))
    return steps


def _by_role(steps: Definitions) -> Definitions:
    """Bring forward the lets, then exit rates, then sizes without infection, as far as what they read allows."""
    left, ordered = dict(steps), {}
    while left:
        ready = (x for x, one in left.items() if not (one.expr.free_symbols - {x}) & left.keys())
        first = min(ready, key=lambda x: _FIRST.get(left[x].role, len(_FIRST)))
        ordered[first] = left.pop(first)
    return ordered


def _worth_naming(steps: Definitions) -> Iterator[Expr]:
    def inner_sums(symbol: Expr, expr: Expr) -> Iterator[Expr]:
        for operand in parts(expr)[1]:
            yield from [operand] * (operand.is_Add and symbol not in operand.free_symbols)
            yield from inner_sums(symbol, operand)

    sums = Counter(part for x, one in steps.items() for part in inner_sums(x, one.expr))
    repeated = (part for part, uses in sums.items() if (uses - 1) * (length(part) - 1) > 2)
    yield from sorted(repeated, key=length, reverse=True)
    for x, one in steps.items():
        for term in sympy.Add.make_args(one.expr):
            if (
                length(term) > _LONG
                and length(part := max(inner_sums(x, term), key=length, default=x)) >= _WORTH_A_NAME
            ):
                yield part
