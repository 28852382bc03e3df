"""Finds the cycles that show only once all is checked: through flows, groups, and what controls set."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from ..core import model, terms
from ..core.graph import flow_terms, operands, walk
from ..core.terms import Term
from ..diagnostics import Span
from ..formulas.context import Context

Reads = dict[str, Span]
_EXITS, _WHILE = "the exits of ", "the condition of "


def report_cycle(context: Context, names: list[str], span: Span) -> None:
    """Report that each of these names is defined in terms of the next, and the last in terms of the first."""
    hint = "break the cycle with a `state` and a `next` rule, or solve it with `root`"
    if any(name.startswith(_EXITS) for name in names):
        hint = "under `hazard` a flow depends on every exit of its source: use its rate instead of its name"
    if any(name.startswith(_WHILE) for name in names):
        hint = "a `while` cannot read what its control changes: test a variable, or a `state` that an event sets"
    names = [name for name in names if not name.startswith((_EXITS, _WHILE))]
    path = " -> ".join([*(names if len(names) < 9 else [*names[:4], "...", *names[-3:]]), names[0]])
    context.report("E0203", f"`{names[0]}` is defined in terms of itself: {path}", span, hint)


def check_initial_cycles(context: Context, phases: Sequence[model.Phase]) -> None:
    """Report the cycles at the start, when a variable is its initial value and a history is what came before."""
    links = _read_graph(context, phases, at_start=True)
    _report_cycles(context, [*context.variables, *(flow.name for phase in phases for flow in phase.flows)], links)


def check_control_cycles(
    context: Context, phases: Sequence[model.Phase], changes: Sequence[model.Change], uses: Sequence[model.Use] = ()
) -> None:
    """Report the cycles that appear once these changes have set or scaled their targets, while `uses` are active."""
    if not changes:
        return
    links, added = _read_graph(context, phases, at_start=False), dict[str, Reads]()
    for change in changes:
        parts = [change.value, change.where, *(pick.position for pick in change.place.picks)]
        reads = added.setdefault(change.place.name, {})
        reads |= {name: span for name, span in _reads(parts, False).items() if name != change.place.name}
    for use in (use for use in uses if use.condition and use.changes):
        added[node := _WHILE + use.name] = _reads([use.condition], False)
        for change in use.changes:
            added[change.place.name][node] = (use.condition or use).span
    _report_cycles(context, added, lambda name: links(name) | added.get(name, {}))


def _reads(formulas: Iterable[Term | model.Unknown | None], at_start: bool) -> Reads:
    """Collect the names that these formulas read at the same instant, each with the place where it is read."""

    def parts(term: Term) -> Sequence[Term]:
        if isinstance(term, terms.Past):
            return (term.before or term.value,) if at_start else ()
        return () if isinstance(term, terms.Tally) else operands(term)

    whole = [formula for formula in formulas if formula and not isinstance(formula, model.Unknown)]
    return {part.name: part.span for term in whole for part in walk(term, parts) if isinstance(part, terms.Name)}


def _read_graph(context: Context, phases: Sequence[model.Phase], at_start: bool) -> Callable[[str], Reads]:
    """Make the function that gives what each name reads. Under `hazard` a flow reads the other exits of its source."""
    flows = {flow.name: flow for phase in phases for flow in phase.flows}
    exits: dict[str, list[model.Flow]] = {}
    rivals: dict[str, Reads] = {}
    for number, phase in enumerate(phases if context.time.scheme == "hazard" else ()):
        for flow in phase.flows:
            for route in flow.routes:
                if len(route.sources) == 1 and len(route.targets) <= 1:
                    node = f"{_EXITS}{route.sources[0].name} {number}"
                    exits.setdefault(node, []).append(flow)
                    rivals.setdefault(flow.name, {})[node] = flow.span

    def links(name: str) -> Reads:
        if name in exits:
            return _reads([term for flow in exits[name] for term in flow_terms(flow)], at_start)
        if name in flows:
            return _reads(flow_terms(flows[name]), at_start) | rivals.get(name, {})
        if at_start and name in context.groups:
            return dict.fromkeys(context.groups[name].members, context.groups[name].span)
        declared = context.parameters.get(name) or context.lets.get(name) or (at_start and context.variables.get(name))
        return _reads([declared.value], at_start) if declared else {}

    return links


def _report_cycles(context: Context, starts: Iterable[str], links: Callable[[str], Reads]) -> None:
    """Search depth first from these names, and report each cycle once."""
    done: set[str] = set()
    blamed: set[str] = set()
    for start in starts:
        path = {} if start in done else {start: iter(links(start).items())}
        while path:
            last = next(reversed(path))
            name, span = next(path[last], (None, None))
            if name is None or span is None:
                done.add(path.popitem()[0])
            elif name in path:
                if name not in blamed and last not in blamed:
                    cycle = list(path)[list(path).index(name) :]
                    blamed.update(cycle)
                    report_cycle(context, cycle, span)
            elif name not in done:
                path[name] = iter(links(name).items())
