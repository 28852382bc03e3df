"""Like events as the rows of a table, so that the code of a run does not grow with their number.

Two updates are of one kind if they differ only in what is constant in a run, and in the streams of their draws. A kind
has one update, which reads those from the row that fires. Each row so makes the very operations of its own event.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import groupby

from schisto.dsl import hidden_name

from .graph import Graph
from .ir import ROW, GatherIndex, Trigger

_FEWEST_ROWS = 4
_MOST_TIMES = 16  # of one event, since every row has room for as many as the longest
_NEVER = 1e300


def find_tables(graph: Graph, triggers: Sequence[Trigger]) -> dict[tuple[str, ...], Trigger]:
    """Merge runs of like `at` events into tables, keyed by their rows' names. Only neighbours merge, to keep order."""
    tables: dict[tuple[str, ...], Trigger] = {}
    forms: list[int] = []
    for listed, neighbours in groupby(triggers, _is_listed):
        if listed and len(rows := list(neighbours)) >= _FEWEST_ROWS:
            forms = forms or _forms(graph)
            shapes = [tuple((name, forms[node]) for name, node in row.updates[0].items()) for row in rows]
            kinds = {shape: kind for kind, shape in enumerate(dict.fromkeys(shapes))}
            if len(rows) >= 2 * len(kinds):
                table = _EventTable(graph, hidden_name(f"table{len(tables)}"), rows)
                tables[tuple(row.name for row in rows)] = table.trigger([kinds[shape] for shape in shapes])
    return tables


def _is_listed(trigger: Trigger) -> bool:
    """Tell whether a trigger fires at a short list of times, and so can be a row."""
    return trigger.period is None and 0 < len(trigger.times) <= _MOST_TIMES


def _forms(graph: Graph) -> list[int]:
    """Number the nodes so that those which differ only in constants and streams have the same number."""
    forms: list[int] = []
    known: dict[Hashable, int] = {}
    for number, node in enumerate(graph.nodes):
        form: Hashable = node.dims
        if node.unknowns or (node.op == "root" and node.dynamic):
            form = number
        elif node.dynamic:
            data = node.data[0] if node.op == "draw" else node.data
            form = node.op, node.dims, data, tuple(forms[arg] for arg in node.args)
        forms.append(known.setdefault(form, len(known)))
    return forms


class _EventTable:
    """A builder of the one trigger that does the work of some like events."""

    def __init__(self, graph: Graph, name: str, rows: Sequence[Trigger]) -> None:
        self.graph, self.name, self.rows = graph, name, rows
        self._merged: dict[tuple[int, ...], int] = {}
        graph.sizes[name] = len(rows)  # its name is also that of the dimension of its rows

    def trigger(self, kinds: Sequence[int]) -> Trigger:
        """Build the table's trigger, given the kind of each row."""
        rows, updates = self.rows, []
        for kind in range(max(kinds) + 1):
            # A row of another kind never makes this update, and so may hold anything.
            example = rows[kinds.index(kind)].updates[0]
            each = [row.updates[0] if own == kind else example for row, own in zip(rows, kinds, strict=True)]
            updates.append({name: self._by_row(tuple(update[name] for update in each)) for name in example})
        none, never = self.graph.literal(float("inf")), self.graph.literal(_NEVER)
        times = [
            self._column([row.times[at] if at < len(row.times) else none for row in rows])
            for at in range(max(len(row.times) for row in rows))
        ]
        until = self._column([never if row.until is None else row.until for row in rows])
        return Trigger(self.name, tuple(updates), tuple(times), until=until, kinds=tuple(kinds))

    def _column(self, nodes: Sequence[int]) -> int:
        return self.graph.add("stack", *nodes, data=self.name, dims=(self.name, *self.graph.nodes[nodes[0]].dims))

    def _by_row(self, nodes: tuple[int, ...]) -> int:
        """Add a node with the value of that one of `nodes` whose row fires."""
        graph, first = self.graph, self.graph.nodes[nodes[0]]
        if len(set(nodes)) == 1:
            return nodes[0]
        if nodes not in self._merged:
            each = [graph.nodes[node] for node in nodes]
            data: Hashable
            if first.dynamic:
                op, args = first.op, list(map(self._by_row, zip(*(node.args for node in each), strict=True)))
                data = (first.data[0], tuple(node.data[1] for node in each)) if op == "draw" else first.data
            else:
                op, args, data = "take", [self._column(nodes), graph.read(ROW)], (GatherIndex(self.name, (), None),)
            self._merged[nodes] = graph.add(op, *args, data=data, dims=first.dims)
        return self._merged[nodes]
