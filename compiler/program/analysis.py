"""Two facts about a graph: where it can jump in continuous time, and where derivatives need protection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from schisto.dsl import builtins

from .ir import SWITCHES, TIME, Assignments, ProgramNode, cone

_LEAVES = ("literal", "number", "array", "read", "row", "solved", "input")
_NEVER_INFINITE = (*_LEAVES, *SWITCHES, "+", "*", "spread", "sum", "if", "stack")


def find_switches(
    nodes: Sequence[ProgramNode], rhs: Assignments, others: Iterable[int], turns: Mapping[int, int]
) -> tuple[tuple[int, ...], bool]:
    """Find the comparisons and roundings that the integrator must watch, since their operands move continuously.

    Also tell whether `rhs` or any of `others` itself moves so.
    """
    roots = [*rhs.values(), *others]
    # A comparison or an exponential can make a narrow pulse of a peak, so the integrator stops at the peak.
    sharp = [number for number in cone(nodes, roots) if nodes[number].op in (*SWITCHES, *builtins.STEEP, "^ of many")]
    peaks = [turns[number] for number in cone(nodes, sharp) if number in turns]
    moving: set[int] = set()
    switches = []
    for number in sorted(cone(nodes, [*roots, *peaks])):
        node = nodes[number]
        if (node.op == "read" and (node.data == TIME or node.data in rhs)) or not moving.isdisjoint(node.args):
            if node.op in SWITCHES and not node.unknowns:
                switches.append(number)
            else:
                moving.add(number)
    return tuple(switches), not moving.isdisjoint(roots)


def find_finite_gradient(nodes: Sequence[ProgramNode], masked: Iterable[int]) -> frozenset[int]:
    """Find the nodes whose derivatives must be kept finite, lest a value that is not used spoil a gradient.

    They are those that can meet an infinity or a NaN on a branch, or in an update that only some lanes make.
    """
    unbounded: set[int] = set()
    for number, node in enumerate(nodes):
        if node.op not in _NEVER_INFINITE or not unbounded.isdisjoint(node.args):
            unbounded.add(number)
    branches = [arg for node in nodes if node.op == "if" for arg in node.args[1:]]
    return frozenset(cone(nodes, [*branches, *masked]) & unbounded)
