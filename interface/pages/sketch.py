"""What a model's diagram shows, apart from how it is laid out. Labels are markup from `inline`."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from schisto.compiler import as_written
from schisto.dsl import Model, Term, graph, hidden_name, terms, visible_part
from schisto.dsl import model as checked

from .inline import inline, without_tags, wrapped
from .markup import escape

_LABEL_WIDTH, _LABEL_LINES, _LONGEST_NOTE, _MOST_NOTES = 30, 3, 90, 8

Kind = Literal["rate", "flux", "move", "influence"]


@dataclass
class DiagramNode:
    """A box for a variable, a junction where the arrows of one flow meet, or a dot for the outside."""

    kind: Literal["compartment", "state", "junction", "outside"]
    group: str | None
    lines: list[str] = field(default_factory=list)
    infected: bool = False


@dataclass(frozen=True)
class Arrow:
    """A flow, a move or an influence, between two nodes that it names."""

    kind: Kind
    tail: str
    head: str
    lines: tuple[str, ...] = ()


class Sketch:
    """The nodes, arrows and group headings of a model's diagram."""

    def __init__(self, model: Model) -> None:
        self.model, self._varying = model, model.varying
        # A fast variable keeps its box, and a total that is kept is drawn as its members.
        declared = {**model.variables, **{name: one.declared for name, one in model.fast.items()}}
        self._variables = {name: one for name, one in declared.items() if name not in model.totals}
        self._groups = {**model.groups, **model.totals}
        self.nodes: dict[str, DiagramNode] = {}
        self.arrows: list[Arrow] = []
        held = {one.group for one in declared.values()}
        self.headings = {name: [escape(name + _strata(group))] for name, group in self._groups.items() if name in held}
        self._named: dict[str, None] = dict.fromkeys(model.fast)  # the lets that labels mention, and the fast variables
        for name, variable in self._variables.items():
            title = inline(name) + ("" if variable.group else escape(_strata(variable)))
            about = textwrap.wrap(variable.description.partition(" (")[0], 16, max_lines=3, placeholder="…")
            kind: Literal["compartment", "state"] = "compartment" if variable.group else "state"
            about += ["(fast)" if model.fast[name].block else "(remainder)"] if name in model.fast else []
            lines = [title, *map(escape, about)]
            self.nodes[name] = DiagramNode(kind, variable.group, lines, name in model.all_infected)
        for flow in model.flows.values():
            first, *rest = self._label_lines(flow.value, flow.name if flow.name.isidentifier() else "")
            lines = ["after " * (flow.kind == "after") + first, *rest, *self._where(flow.where)]
            self._add_transfer("flux" if flow.kind == "flux" else "rate", flow.routes, lines, flow.value)
        for when, action in self._actions():
            if isinstance(action, checked.Move):
                share = action.share
                size = (
                    [f"{float(100 * share.value):g}%"] if isinstance(share, terms.Number) else self._label_lines(share)
                )
                self._add_transfer("move", action.routes, [*size, *self._where(action.where), f"({when})"], share)
            elif isinstance(action, checked.Change) and action.kind == "add" and self.nodes[action.place.name].group:
                self._add_transfer("move", [checked.Route((), (action.place,))], [when], action.value)
            elif isinstance(action, checked.Change):
                self._add_influences(action.value, action.place.name, {action.place.name})
        for rule in model.rules:
            self._add_influences(rule.value, rule.variable, {rule.variable})
        # Two flows may be alike, but one influence is drawn once.
        influences = dict.fromkeys(arrow for arrow in self.arrows if arrow.kind == "influence")
        self.arrows = [*(arrow for arrow in self.arrows if arrow.kind != "influence"), *influences]
        # A state that only keeps count of events is no part of the picture.
        kept = {end for arrow in self.arrows for end in (arrow.tail, arrow.head)} | {r.variable for r in model.rules}
        self.nodes = {name: node for name, node in self.nodes.items() if node.group or name in kept} or self.nodes

    def notes(self) -> list[str]:
        """Write the caption as lines of HTML text: the short rules, and the lets that labels mention."""
        lines = []
        for rule in (rule for rule in self.model.rules if rule.variable not in self.model.fast):
            name = inline(rule.variable)
            left = f"{name}′" if rule.kind == "next" else f"d{name}/d<i>t</i>"
            lines.append(f"{left} = {self._written(rule.value)}")
        lines += [f"{inline(n)} = {self._written(self.model.lets[n].value)}" for n in self._named]
        return [line for line in lines if len(without_tags(line)) <= _LONGEST_NOTE][:_MOST_NOTES]

    def _actions(self) -> Iterator[tuple[str, checked.Action]]:
        """Yield each action of a phase or an event, after a label that says when it happens."""
        for phase in self.model.phases:
            yield from (("each step", action) for action in phase.actions)
        for event in self.model.events:
            name = textwrap.shorten(visible_part(event.use or event.name), 30, placeholder="…")
            use = next((use for use in self.model.uses if use.name == event.use), None)
            conditions = {"while": use and use.condition, "if": event.condition}
            clauses = (f"{word} {' '.join(self._label_lines(term))}" for word, term in conditions.items() if term)
            label = " ".join([escape(name), *clauses])
            yield from ((label, action) for action in event.actions)

    def _written(self, term: Term) -> str:
        return inline(as_written(self.model, term), self._varying)

    def _label_lines(self, term: Term, otherwise: str = "") -> list[str]:
        """Typeset a formula as a label's lines of HTML. One that is too long gives way to `otherwise`, or is cut."""
        lines = wrapped(self._written(term), _LABEL_WIDTH)
        if len(lines) > _LABEL_LINES or any(len(without_tags(line)) > 2 * _LABEL_WIDTH for line in lines):
            return [escape(otherwise or without_tags(lines[0])[:_LABEL_WIDTH] + " …")]
        names = (part.name for part in graph.walk(term) if isinstance(part, terms.Name))
        self._named |= dict.fromkeys(name for name in names if name in self.model.lets)
        return lines

    def _where(self, condition: Term | None) -> list[str]:
        if condition is None:
            return []
        first, *rest = self._label_lines(condition)
        return [f"where {first}", *rest]

    def _add_transfer(self, kind: Kind, routes: Sequence[checked.Route], lines: list[str], law: Term) -> None:
        """Add the arrows of a flow or move, or if it is the same for all of a group, a line in the group's heading."""
        picks = [escape(f"{pick.dim} → {pick.text}") for place in routes[0].targets for pick in place.picks]
        own = {place.name for route in routes for place in route.sources + route.targets}
        group, drivers = self.nodes[min(own)].group if own else None, self._drivers(law, own)
        ends = {(bool(route.sources), bool(route.targets)) for route in routes}
        alike = all(len(set(_names(route.sources + route.targets))) == 1 for route in routes) and len(ends) == 1
        if group and len(routes) > 1 and alike and not drivers and own == set(self._groups[group].members):
            way = {(True, False): "each → outside", (False, True): "outside → each"}.get(ends.pop())
            total = " in total" * (kind == "flux")
            self.headings[group].append(f"{', '.join(filter(None, [way, *picks]))}: {' '.join(lines)}{total}")
            return
        for route in routes:
            self._add_route(kind, route, [*lines, *picks], drivers)

    def _add_route(self, kind: Kind, route: checked.Route, lines: list[str], drivers: list[str]) -> None:
        """Add one route of a flow: a single arrow, or a junction if it has several ends or other variables drive it."""
        places = route.sources + route.targets
        groups = {self.nodes[place.name].group for place in places}
        home, outside = groups.pop() if len(groups) == 1 else None, None
        if not route.sources or not route.targets:
            outside = checked.Place(self._add_unnamed(DiagramNode("outside", home)))
        tails, heads = ([place for place in side or [outside] if place] for side in (route.sources, route.targets))
        if not drivers and len(tails) == len(heads) == 1 and all(place.count == 1 for place in places):
            self.arrows.append(Arrow(kind, tails[0].name, heads[0].name, tuple(lines)))
            return
        junction = self._add_unnamed(DiagramNode("junction", home, lines))
        self.arrows += [Arrow(kind, tail.name, junction, _count(tail)) for tail in tails]
        self.arrows += [Arrow(kind, junction, head.name, _count(head)) for head in heads]
        self.arrows += [Arrow("influence", driver, junction) for driver in drivers]

    def _add_unnamed(self, node: DiagramNode) -> str:
        """Add a junction or an outside dot under a new hidden name, and give that name."""
        self.nodes[name := hidden_name(len(self.nodes))] = node
        return name

    def _add_influences(self, law: Term, head: str, own: set[str]) -> None:
        """Add a dashed arrow to `head` from each variable that drives the formula `law`."""
        self.arrows += [Arrow("influence", driver, head) for driver in self._drivers(law, own)]

    def _drivers(self, law: Term, own: set[str]) -> list[str]:
        """List the variables that the formula `law` reads, to draw their influence.

        Left out are those in `own`, the total of their group, and any that is only a divisor.
        """

        def parts(term: Term) -> Sequence[Term]:
            if isinstance(term, terms.Name):
                is_let = term.name in self.model.lets and term.name not in self._variables
                return [self.model.lets[term.name].value] if is_let else []
            return term.args[:1] if isinstance(term, terms.Call) and term.op == "/" else graph.operands(term)

        names = [term.name for term in graph.walk(law, parts) if isinstance(term, terms.Name)]
        for name in list(names):
            if name in self._groups and own.isdisjoint(self._groups[name].members):
                names += self._groups[name].members
        return [name for name in dict.fromkeys(names) if name in self._variables and name not in own]


def _names(places: Sequence[checked.Place]) -> list[str]:
    return [place.name for place in places]


def _count(place: checked.Place) -> tuple[str, ...]:
    return () if place.count == 1 else (f"× {float(place.count):g}",)


def _strata(declared: checked.Declared) -> str:
    return f" [{', '.join(declared.dims)}]" if declared.dims else ""
