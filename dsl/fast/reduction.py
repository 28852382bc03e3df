"""Turns fast variables into lets, keeping the totals that they belong to.

Where a fast `Y` trades with `U` and `U + Y` is conserved, holding `Y` at rest would freeze `U` and lose the total. So
the total becomes a variable, and `U` a let: its remainder. The same is done where that makes a rest linear.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..core import model, terms
from ..core.evaluation import Evaluator
from ..core.graph import operands, walk, with_operands
from ..core.terms import Term
from ..diagnostics import Span, quoted_list
from ..formulas.context import Context
from . import refusals
from .conservation import Conservation
from .linear import Linearity, NotLinear, Rest, names_read, solve
from .rates import Rates


def without_fast(context: Context, checked: model.Model, fast: Mapping[str, Span]) -> model.Model:
    """Reduce a checked model by the variables that are listed at these places. `context` then holds its names."""
    reduction = _Reduction(context, checked, fast)
    reduced = reduction.reduced()
    context.variables, context.groups, context.lets = dict(reduced.variables), dict(reduced.groups), dict(reduced.lets)
    refusals.check_actions(context, reduced)
    evaluate = Evaluator(reduced, {})
    for name, rest in reduction.rests.items():
        refusals.check_rest(context, evaluate, name, rest, reduction.fast[name])
    return reduced


class _Reduction:
    """The choice of totals, and the rest of each fast variable."""

    def __init__(self, context: Context, checked: model.Model, fast: Mapping[str, Span]) -> None:
        self.context, self.model, self.fast = context, checked, dict(fast)
        self.rates = rates = Rates(context, checked, next(iter(fast.values())))
        self.totals: dict[str, model.Group] = {}
        self.remainders: dict[str, Term] = {}  # the member of each total that is what the others leave of it
        self.blocks: dict[str, tuple[str, ...]] = {}
        self.rests: dict[str, Rest] = {}
        for name in fast:
            refusals.check_flows(rates, name)
        self.changes = {name: rates.change(name) for name in fast}
        self.formulas = {name: let.value for name, let in checked.lets.items()}
        self.formulas |= {name: self._sum(group.members) for name, group in checked.groups.items()}
        laws = [*(rule.value for rule in checked.rules), *(flow.value for flow in checked.flows.values())]
        for name in {name for law in laws for name in names_read(law, self.formulas)} & checked.flows.keys():
            if (flow := checked.flows[name]).kind != "after":
                self.formulas[name] = rates.added(rates.flux(flow, route) for route in flow.routes)
        self._keep_conserved_totals()
        self._solve()

    def reduced(self) -> model.Model:
        """Assemble the model in which the fast variables and the remainders are lets."""
        checked, rates = self.model, self.rates
        values = {name: rates.call("/", *filter(None, rest)) for name, rest in self.rests.items()} | self.remainders
        declared = {**checked.variables, **{name: self._variable(total) for name, total in self.totals.items()}}
        infected = tuple(name for name in checked.infected if name not in values)
        if not declared.keys() - values.keys() or (checked.infected and not infected):
            message = f"every {'infected ' * bool(checked.infected)}variable would be at rest, so nothing could happen"
            self.context.fail("E0362", message, rates.span, "list fewer variables after `fast`")
        lets = {x: model.Let(**_heading(one), value=values[x]) for x, one in declared.items() if x in values}
        return replace(
            checked,
            dims=self.context.dims,
            variables={name: self._started(one, lets) for name, one in declared.items() if name not in lets},
            groups={name: group for name, group in checked.groups.items() if name not in self.totals},
            lets={**{name: let for name, let in checked.lets.items() if name not in self.totals}, **lets},
            infected=infected,
            fast={x: model.Fast(declared[x], x in checked.infected, self.blocks.get(x, ())) for x in lets},
            totals=self.totals,
        )

    def _sum(self, names: Sequence[str]) -> Term:
        return self.rates.added(self.rates.read(self.model.variables[name]) for name in names)

    def _named_sums(self) -> Iterator[model.Group]:
        """Yield the groups, and the lets that only add up variables."""
        yield from self.model.groups.values()
        for name, let in self.model.lets.items():
            parts = let.value.args if isinstance(let.value, terms.Call) and let.value.op == "+" else ()
            members = {x.name: None for x in parts if isinstance(x, terms.Name) and x.dims == let.value.dims}
            is_sum = parts and len(members) == len(parts) and members.keys() <= self.model.variables.keys()
            if is_sum and name not in self.context.changed:
                yield model.Group(**_heading(let), members=tuple(members))

    def _keep_conserved_totals(self) -> None:
        conservation, variables = Conservation(self.rates, self.formulas), self.model.variables
        for name, span in list(self.fast.items()):
            while name not in self.remainders and (law := conservation.law(name, self.remainders)):
                members = tuple(other for other in variables if other in law)
                alike = all(abs(law[x] - 1) < 1e-6 and {*variables[x].dims} == {*variables[name].dims} for x in law)
                named = next((total for total in self._named_sums() if {*total.members} == {*members}), None)
                if not (alike and self._keep(named or self._unnamed_sum(members))):
                    message = f"`{name}` is in a conserved total of {quoted_list(members)}, which `fast` would lose"
                    hint = "a total can be kept if it is a plain sum with an uninfected slow member, or none but fast"
                    self.context.fail("E0361", message, span, hint + " ones; list other variables after `fast`")

    def _unnamed_sum(self, members: tuple[str, ...]) -> model.Group:
        name, first = "_".join(("total", *members)), self.model.variables[members[0]]
        while self.model.declared(name) or name in self.model.dims or name in self.model.labels:
            name += "_"
        return model.Group(name=name, dims=first.dims, description="", span=first.span, members=members)

    def _keep(self, total: model.Group) -> bool:
        """Make a total a variable, and one member its remainder: a slow one if there is any. Tell whether it can be."""
        rates, members = self.rates, total.members
        barred = {*self.model.infected, *(member for other in self.totals.values() for member in other.members)}
        barred |= {route.sources[0].name for flow, route in rates.routes if flow.kind == "after"}
        slow = [name for name in members if name not in self.fast]
        remainder = next((name for name in slow or members if name not in barred), None)
        is_stepped = any(rates.rules[name].kind == "next" for name in members if name in rates.rules)
        if remainder is None or is_stepped or not self.remainders.keys().isdisjoint(members):
            return False
        self.totals[total.name] = total
        self.formulas.pop(total.name, None)
        others = self._sum([name for name in members if name != remainder])
        self.formulas[remainder] = self.remainders[remainder] = rates.call("-", rates.read(total), others)
        self.changes.pop(remainder, None)
        return True

    def _solve(self) -> None:
        """Solve each block of variables that feed one another. One that is not linear is tried again within a total."""
        self.rates.model = replace(self.model, totals=self.totals)
        self.rests.clear()
        reads = {name: names_read(change, self.formulas) for name, change in self.changes.items()}
        reached = {name: {name} | (found & self.changes.keys()) for name, found in reads.items()}
        for middle in reached:
            reached = {name: found | reached[middle] if middle in found else found for name, found in reached.items()}
        self.blocks = {x: tuple(y for y in reached if y in reached[x] and x in reached[y]) for x in reached}
        for block in dict.fromkeys(self.blocks.values()):
            linearity, span = Linearity(self.rates, self.formulas, block), self.fast[block[0]]
            try:
                rows = {name: linearity.coefficients(linearity.form(self.changes[name])) for name in block}
            except NotLinear as failure:
                if self._keep_total_read_by(block, {name for member in block for name in reads[member]}):
                    return self._solve()
                refusals.refuse_nonlinear(self.context, block, failure.term, span)
            for name, rest in solve(self.rates, rows).items():
                if rest.loss is None:
                    refusals.refuse_restless(self.context, name, self.fast[name])
                if rest.inflow is None:
                    refusals.refuse_unfed(self.context, block, span)
                self.rests[name] = rest
        return None

    def _keep_total_read_by(self, block: tuple[str, ...], read: set[str]) -> bool:
        """Keep a sum that these variables belong to and read. If all its members are fast, it is fast too."""
        for total in self._named_sums():
            if total.name in read and total.name not in self.totals and not set(block).isdisjoint(total.members):
                changes = [self.changes[name] for name in total.members if name in self.changes]
                if self._keep(total):
                    if len(changes) == len(total.members):
                        self.changes[total.name] = self._cancelled(self.rates.added(changes), total)
                        self.fast[total.name] = self.fast[block[0]]
                    return True
        return False

    def _cancelled(self, change: Term, total: model.Group) -> Term:
        """Free the change of a total from its members, if all that they trade among themselves cancels."""
        linearity = Linearity(self.rates, self.formulas, set(total.members) - self.remainders.keys())
        with suppress(NotLinear):
            if (coefficients := linearity.coefficients(linearity.form(change))).keys() == {""}:
                return coefficients[""]
        return change

    def _variable(self, total: model.Group) -> model.Variable:
        """Declare a total, which starts as the sum of its members, or is a `?` if its remainder is."""
        members = [self.model.variables[name] for name in total.members]
        unknown = [one.name for one in members if isinstance(one.value, model.Unknown)]
        start = self._sum(total.members) if self.remainders.keys().isdisjoint(unknown) else model.Unknown()
        return model.Variable(**_heading(total), group=None, value=start)

    def _started(self, variable: model.Variable, lets: Mapping[str, model.Let]) -> model.Variable:
        """Make an initial value read those that the file gives to `lets`, since their formulas may read it in turn."""
        if isinstance(variable.value, model.Unknown):
            return variable
        formulas = {name: let.value for name, let in self.model.lets.items()}
        formulas |= {name: self._sum(group.members) for name, group in self.model.groups.items()}
        for name in lets.keys() & self.model.variables.keys():
            if not isinstance(start := self.model.variables[name].value, model.Unknown):
                formulas[name] = start
            elif name in names_read(variable.value, formulas):
                message = f"`{name}` is always at rest, so the start of `{variable.name}` cannot read its `?`"
                hint = "give it a number, or make all of its group a `?` with a `given` for their total"
                self.context.fail("E0363", message, self.model.variables[name].span, hint)

        def parts(term: Term) -> Sequence[Term]:
            return [formulas[term.name]] if isinstance(term, terms.Name) and term.name in formulas else operands(term)

        new: dict[Term, Term] = {}
        for term in walk(variable.value, parts):
            inner = [new.get(part, part) for part in parts(term)]
            if isinstance(term, terms.Name) and inner and (term.name in lets or parts(term)[0] in new):
                zeros = terms.Cells(np.zeros(self.context.shape(term.dims)), dims=term.dims)
                new[term] = inner[0] if inner[0].dims == term.dims else self.rates.call("+", inner[0], zeros)
            elif any(part in new for part in parts(term)):
                new[term] = with_operands(term, inner)
        return replace(variable, value=new.get(variable.value, variable.value))


def _heading(one: model.Declared) -> dict[str, Any]:
    return {field.name: getattr(one, field.name) for field in fields(model.Declared)}
