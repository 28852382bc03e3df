"""Cutting a batch into chunks and spreading them over cores or a cluster. Results come back in order."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, Protocol

from schisto.compiler import memory_cached

from .blocks import Blocks
from .tasks import Task, cores

Rows = Callable[[int, int], Any]  # the inputs of the lanes from one number up to another
Timed = tuple[Any, float]  # a chunk's results, and the seconds that they took

_SECONDS_A_CHUNK = 0.25  # short enough for the progress bar, long enough to hide the dispatch


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def submit(self, start: int, stop: int) -> Callable[[], Timed | None]:
        """Starts a chunk, and gives a function that waits for it. That may give None, to have `count` read again."""

    def close(self) -> None: ...


def spread(blocks: Blocks, rows: Rows, total: int, cluster: Any = None) -> Iterator[tuple[int, Any]]:
    """Each chunk's first lane and its results. A chunk is one block until that code has been timed."""
    workers: Workers = Threads(blocks, rows, total) if cluster is None else _on_cluster(blocks, rows, cluster)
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
                continue
            running.popleft()
            results, seconds = done
            pace[0] = (stop - first) / max(seconds, 1e-6)
            yield first, results


def timed(blocks: Blocks, rows: Any) -> Timed:
    """A chunk's results, and the seconds that they took."""
    _ = blocks.executable  # compiling says nothing of how long a chunk takes
    began = time.perf_counter()
    return blocks(rows), time.perf_counter() - began


class Threads:
    """Workers on this machine's cores."""

    def __init__(self, blocks: Blocks, rows: Rows, total: int) -> None:
        self.blocks, self.rows, _ = blocks, rows, blocks.executable
        self.count = min(cores(), -(-total // blocks.width))
        self._turn, self._recent = threading.Semaphore(self.count), deque[Task[Timed]](maxlen=self.count + 1)

    def submit(self, start: int, stop: int) -> Callable[[], Timed]:
        self._recent.append(task := Task(lambda: timed(self.blocks, self.rows(start, stop)), self._turn))
        return task.result

    def close(self) -> None:
        for task in self._recent:
            task.cancel()


def _on_cluster(blocks: Blocks, rows: Rows, cluster: Any) -> Workers:
    from .cluster import Cluster

    return Cluster(blocks, rows, cluster)
