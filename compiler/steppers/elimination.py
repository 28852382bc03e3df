"""Gaussian elimination of a sparse matrix, planned from its pattern as tables that a compiled loop works through."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .inputs import Array
from .sparsity import Sparsity, colours_of

_MOST_FILLING, _LEAST_FILLING = 1_000_000, 16  # updates that may make new entries: in all, and for any one pivot
_COST_OF_BATCH = 16  # in operations


class EliminationPlan(NamedTuple):
    """The operations that factorise and solve any matrix with one sparse pattern.

    A matrix is a vector of entries: the diagonal, the rest of the pattern, what elimination fills in, and a 0.

    `updates` and `sweep` are tables of batches. No operation reads what another of its batch changes.
    """

    cut: tuple[int, ...]  # the nodes to hold while the Jacobian is probed
    colours: Array  # of the columns
    probed: Array  # where each entry of the pattern lies among the probes, which are flat by colour and then by row
    entries: int
    updates: Array  # (i, j, k, pivot), for a[i] -= a[j] * a[k] / a[pivot]
    sweep: Array  # (i, j, entry), for x[i] -= a[entry] / a[j] * x[j]; dividing x by the diagonal then ends a solve
    exact: bool  # otherwise the factors only precondition


def plan_elimination(sparsity: Sparsity) -> EliminationPlan:
    """Plan a sparse LU factorisation with pivots on the diagonal, the cheapest first (Markowitz).

    A costly pivot makes no new entries, and the plan is then not exact.
    """
    size, pattern = sparsity.pattern.shape[0], sparsity.pattern.tolil()
    pattern.setdiag(True)
    places = {(i, i): i for i in range(size)}
    rights: list[set[int]] = [set(row) - {i} for i, row in enumerate(pattern.rows)]
    belows: list[set[int]] = [set() for _ in range(size)]
    for i, row in enumerate(rights):
        for j in row:
            places[i, j] = len(places)
            belows[j].add(i)
    colours, (rows, columns) = colours_of(pattern), np.array(list(places)).T

    def cost(k: int) -> int:
        return len(rights[k]) * len(belows[k])

    queue, waiting, exact = sorted((cost(k), k) for k in range(size)), set(range(size)), sparsity.complete
    updates: list[tuple[int, ...]] = []
    forwards: list[tuple[int, ...]] = []
    backwards: list[tuple[int, ...]] = []
    while queue:
        price, k = heapq.heappop(queue)
        if k not in waiting or price != cost(k):
            continue
        waiting.remove(k)
        fills = price <= max(_LEAST_FILLING, _MOST_FILLING // size)
        for j in rights[k]:
            belows[j].remove(k)
            backwards.append((k, j, places[k, j]))
        for i in belows[k]:
            rights[i].remove(k)
            forwards.append((i, k, places[i, k]))
            for j in rights[k]:
                if (i, j) not in places:
                    if not fills:
                        exact = False
                        continue
                    places[i, j] = len(places)
                    rights[i].add(j)
                    belows[j].add(i)
                updates.append((places[i, j], places[i, k], places[k, j], k))
        for neighbour in rights[k] | belows[k]:
            heapq.heappush(queue, (cost(neighbour), neighbour))

    zero, backwards = len(places), backwards[::-1]
    early, late = (_levels([step[:2] for step in steps], size) for steps in (forwards, backwards))
    return EliminationPlan(
        sparsity.cut,
        colours,
        (colours[columns] * size + rows).astype(np.int32),
        zero + 1,
        _in_batches(updates, _levels(updates, zero), (0, zero, zero, 0)),
        _in_batches(forwards + backwards, np.concatenate([early, early.max(initial=0) + late]), (0, 0, zero)),
        exact,
    )


def _levels(operations: Sequence[tuple[int, ...]], places: int) -> Array:
    """Find the earliest round for each operation, which changes its first place and reads the others' last values."""
    ready, levels = [0] * places, []
    for target, *sources in operations:
        levels.append(level := 1 + max(map(ready.__getitem__, sources)))
        ready[target] = max(ready[target], level)
    return np.array(levels, int)


def _in_batches(operations: Sequence[tuple[int, ...]], levels: Array, idle: tuple[int, ...]) -> Array:
    """Lay out operations as (batches, operands, operations). Each level starts a batch, and `idle` fills its last."""
    counts = np.bincount(levels, minlength=1)
    width = min((1 << n for n in range(12)), key=lambda width: (-(-counts // width)).sum() * (width + _COST_OF_BATCH))
    spare = -counts % width
    table = np.tile(np.array(idle, np.int32), (max(width, len(levels) + spare.sum()), 1))
    listed = np.array(operations, np.int32).reshape(-1, len(idle))
    order = np.lexsort((listed[:, 0], levels))
    table[np.arange(len(levels)) + (np.cumsum(spare) - spare)[levels[order]]] = listed[order]
    return table.reshape(-1, width, len(idle)).transpose(0, 2, 1).copy()
