"""Cutting a batch into chunks and spreading them over cores or a cluster. Results come back in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from schisto.compiler import memory_cached

from .blocks import Blocks, RowSource, Timed
from .tasks import Threads, cores

_SECONDS_A_CHUNK = 0.25  # short enough for the progress bar, long enough to hide the dispatch


def spread(blocks: Blocks, rows: RowSource, total: int, cluster: Any = None) -> Generator[tuple[int, Any], None, None]:
    """Runs a batch in chunks on all cores or a cluster, and yields each chunk's first lane and its results.

    A chunk is one block until that code has been timed.
    """
    workers: Threads[Timed] | Cluster
    if cluster is None:
        _ = blocks.executable  # compiled before any thread needs it
        workers = Threads(lambda start, stop: blocks.timed(rows(start, stop)), min(cores(), -(-total // blocks.width)))
    else:
        from .cluster import Cluster

        workers = Cluster(blocks, rows, cluster)
    start, pace = 0, memory_cached(("lanes a second", blocks.work.structure), lambda: [0.0])
    running: deque[tuple[int, int, Callable[[], Timed | None]]] = deque()
    with closing(workers):
        while running or start < total:
            size = min(blocks.capacity, max(1, int(pace[0] * _SECONDS_A_CHUNK) // blocks.width) * blocks.width)
            # One more than can run, so that no core waits while results are taken; and smaller ones near the end.
            while start < total and len(running) < workers.count + (workers.count > 1):
                fair = -(-(total - start) // (workers.count * blocks.width)) * blocks.width
                stop = min(total, start + min(size, fair))
                running.append((start, stop, workers.submit(start, stop)))
                start = stop
            first, stop, wait = running[0]
            if (done := wait()) is None:
                continue  # the cluster is still at it, and may have gained or lost workers
            running.popleft()
            results, seconds = done
            pace[0] = (stop - first) / max(seconds, 1e-6)
            yield first, results
