"""Two facts about a graph: where it can jump in continuous time, and where derivatives need protection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from schisto.dsl import builtins

from .ir import SWITCHES, TIME, Assignments, ProgramNode, cone

_NEVER_INFINITE = (
    "literal",
    "number",
    "array",
    "read",
    "row",
    "solved",
    "input",
    "+",
    "*",
    "spread",
    "sum",
    "if",
    "stack",
)


def find_switches(
    nodes: Sequence[ProgramNode], slopes: Assignments, others: Iterable[int], turns: Mapping[int, int]
) -> tuple[tuple[int, ...], bool]:
    """The switches whose operands move continuously, and whether any slope or other root itself moves so."""
    roots = [*slopes.values(), *others]
    # A comparison or an exponential can make a narrow pulse of a peak, so the integrator stops at the peak.
    sharp = [number for number in cone(nodes, roots) if nodes[number].op in (*SWITCHES, *builtins.STEEP, "^ of many")]
    peaks = [turns[number] for number in cone(nodes, sharp) if number in turns]
    moving: set[int] = set()
    switches = []
    for number in sorted(cone(nodes, [*roots, *peaks])):
        node = nodes[number]
        if (node.op == "read" and (node.data == TIME or node.data in slopes)) or not moving.isdisjoint(node.args):
            if node.op in SWITCHES and not node.unknowns:
                switches.append(number)
            else:
                moving.add(number)
    return tuple(switches), not moving.isdisjoint(roots)


def find_finite_gradient(nodes: Sequence[ProgramNode], masked: Iterable[int]) -> frozenset[int]:
    """The operations on a branch, or in an update that only some lanes make, that can meet an infinity or a NaN."""
    wild: set[int] = set()
    for number, node in enumerate(nodes):
        if (node.op not in _NEVER_INFINITE and node.op not in SWITCHES) or not wild.isdisjoint(node.args):
            wild.add(number)
    branches = [arg for node in nodes if node.op == "if" for arg in node.args[1:]]
    return frozenset(cone(nodes, [*branches, *masked]) & wild)
