"""Finds a model's new infections: in its flows, and among the terms of its `change` rules."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import sympy

from schisto.dsl import quoted_list

from ..equations.ir import Equations
from ..printing.listing import as_listed
from ..symbols import Expr, Op
from .gains import Gains, TooManyTerms
from .spared import fast_change

_MOST_SHOWN = 12  # terms in a sentence

Terms = Mapping[str, Sequence[Expr]]  # by the infected variable in whose rule they stand


@dataclass(frozen=True)
class Inference:
    """The terms of rules that are `new` infections, and those that might be but are `left` out."""

    new: Terms = field(default_factory=dict)
    left: Terms = field(default_factory=dict)
    sources: Mapping[str, Sequence[str]] = field(default_factory=dict)  # those that lose what each variable gains
    is_guess: bool = False  # no term draws on susceptibles, so all were taken that are no transfer
    unread: Sequence[str] = ()  # infected variables whose rule is a `next`, or too long to be multiplied out


def arrivals_of(equations: Equations) -> list[tuple[Expr, str, Expr]]:
    """List what flows and moves bring as new infections: the amount, the variable that gains, and its gain."""
    model, full, infected = equations.model, equations.full or equations, set(equations.model.all_infected)
    return [
        (transfer.amount, name, effect)
        for transfer in full.transfers
        if (transfer.statement in model.infected_by if model.infected_by else set(transfer.sources) - infected)
        for name, effect in transfer.effects.items()
        if (full.variables[name].owner if name in full.variables else name) in infected & set(transfer.targets)
    ]


@lru_cache(maxsize=8)
def infer_infections(equations: Equations) -> Inference:
    """Find the new infections among the terms of the infected variables' rules, unless `by` names them.

    They are what the same model would have if written with flows: gains that draw on susceptibles. Transfers between
    infected variables are not, and nor are gains from outside, such as shedding or infected births.
    """
    model = equations.model
    kinds = {rule.variable: rule.kind for rule in model.rules if rule.variable in model.all_infected}
    rules = [rule for rule in model.rules if kinds.get(rule.variable) == "change"]
    if model.infected_by or not rules:
        return Inference()
    try:
        sorting = _Sorting(equations, [rule.variable for rule in rules])
    except (TooManyTerms, RecursionError):
        return Inference(unread=list(kinds))
    new, left, has_flows = sorting.new, sorting.from_outside, bool(arrivals_of(equations))
    is_guess = not has_flows and not any(new.values())
    if is_guess:
        new, left = left, new
    for rule in rules:
        if has_flows and not rule.is_derivative:  # the flows alone have always been such a file's new infections
            left[rule.variable] |= new.pop(rule.variable, set())

    def written(chosen: Mapping[str, set[Expr]]) -> Terms:
        names = (rule.variable for rule in rules if chosen.get(rule.variable))
        return {name: sorting.gains.as_written(equations.rates[name], chosen[name]) for name in names}

    return Inference(written(new), written(left), sorting.sources, is_guess, [x for x in kinds if kinds[x] == "next"])


class _Sorting:
    """Sorts the gains of these infected variables into `new` ones, those `from_outside`, and transfers."""

    def __init__(self, equations: Equations, names: Sequence[str]) -> None:
        self.gains = gains = Gains(equations)
        self.terms = defaultdict[str, list[Expr]](list, {x: gains.terms(rate) for x, rate in equations.rates.items()})
        for transfer in (equations.full or equations).transfers:
            for name, effect in transfer.effects.items() if transfer.phase is not None else ():
                self.terms[gains.owners[name]] += gains.terms(effect)
        self.losses = defaultdict[Expr, list[tuple[str, Expr]]](list)  # by core; each shrinks with its variable
        self.susceptibles: set[str] = set()
        self.crowding: set[Expr] = set()  # remainders that limit births, as `1 - N / K` does
        for name, term in ((name, term) for name, terms in self.terms.items() for term in terms):
            if name in gains.carriers(term) and not gains.is_gain(term):
                self.losses[gains.core(term)].append((name, term))
                self.susceptibles |= {name} - gains.infected if gains.drivers(term) else set()
            elif name in gains.carriers(term) - gains.infected:
                self.crowding |= gains.remainders(term)
        self.new, self.from_outside = defaultdict[str, set[Expr]](set), defaultdict[str, set[Expr]](set)
        self.sources = defaultdict[str, list[str]](list)
        for name in names:
            self._sort(name)

    def _sort(self, name: str) -> None:
        gains, new, outside = self.gains, self.new[name], self.from_outside[name]
        own_growth: set[Expr] = set()
        for term in filter(gains.is_gain, self.terms[name]):
            losses = self.losses.get(gains.core(term), [])
            hosts = [loser for loser, _ in losses if loser not in gains.infected]
            moves = any(x.name in ("take", "sum") for x in term.atoms(Op))  # between its own strata
            donors = [x for x, loss in losses if (x != name or moves) and gains.have_one_rate(term, loss)]
            if hosts := hosts or ([] if donors else sorted(gains.carriers(term) & self.susceptibles)):
                new.add(term)
            elif not donors and gains.drivers(term):
                is_own = gains.reads(term) == {name} and not moves
                ((own_growth if is_own else new) if gains.remainders(term) - self.crowding else outside).add(term)
            self.sources[name] += hosts or donors
        # `r * B * (1 - B / K)` is growth in a reservoir that others shed into, and elsewhere infection.
        (outside if any(gains.carriers(term) - {name} for term in outside) else new).update(own_growth)
        cores = set(map(gains.core, new))  # so that `b * S * I - p * b * S * I` is taken whole
        new.update(term for term in self.terms[name] if not gains.is_gain(term) and gains.core(term) in cores)


def describe_infections(equations: Equations) -> str:
    """Say what a model's new infections are, with any doubt about that, in sentences without the last full stop."""
    model, found, arrivals = equations.model, infer_infections(equations), arrivals_of(equations)
    kinds = ["the flows from an uninfected compartment into an infected one"] * bool(arrivals)
    kinds += [f"the terms {_listed(equations, found.new)}"] if found.new else []
    said = [f"New infections are {', and '.join(kinds)}"]
    if model.infected_by:
        said = [f"New infections come by {', '.join(model.infected_by)}"]
    doubts = ["No term draws on susceptibles, so these are all the gains that are no transfer"] * found.is_guess
    if found.left:
        doubts.append(f"Some authors would also count {_listed(equations, found.left)}")
    doubts += [f"The rule of {quoted_list(found.unread)} was not searched"] if found.unread else []
    if doubts:
        said += [*doubts, "To choose otherwise, make each new infection a `let`, and name them after `infected ... by`"]
    if model.all_infected != model.infected and (fast := _fast_generations(equations)):
        said.append(
            f"Being fast, {quoted_list(fast)} can be no generation apart, so this is not the full model's number, "
            "though it has the same threshold: for two hosts it is the square"
        )
    return ". ".join(said)


def _fast_generations(equations: Equations) -> list[str]:
    """List the fast variables that new infections reach without passing a slow one, and that cause more."""
    model, gains = equations.model, Gains(equations)
    fast = [name for name, one in model.fast.items() if one.infected]
    new = [(name, effect) for _, name, effect in arrivals_of(equations)]
    new += [(name, term) for name, terms in infer_infections(equations).new.items() for term in terms]
    for let in (sympy.Symbol(name) for name in model.infected_by if name in model.lets):
        new += [("", let), *((x, let) for x in fast if let.name in gains.symbols(fast_change(equations, x)))]

    def drivers(rate: Expr) -> set[str]:
        return {name for term in gains.terms(rate) if gains.is_gain(term) for name in gains.drivers(term)}

    try:
        reached = {name for name, _ in new if name in fast}
        while more := {x for x in fast if x not in reached and drivers(fast_change(equations, x)) & reached}:
            reached |= more
        return [name for name in fast if name in reached and any(name in drivers(term) for _, term in new)]
    except (TooManyTerms, RecursionError):
        return fast


def _listed(equations: Equations, terms: Terms) -> str:
    texts = as_listed(equations, [sympy.Add(*parts) for parts in terms.values()][:_MOST_SHOWN])
    listed = [f"`{text}` in d{name}/dt" for name, text in zip(terms, texts, strict=False)]
    return ", ".join(listed + [f"and those of {len(terms) - _MOST_SHOWN} more"] * (len(terms) > _MOST_SHOWN))
