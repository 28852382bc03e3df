"""Cutting a batch into chunks and spreading them over cores or a cluster. Results come back in order."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing
from queue import SimpleQueue
from typing import Any, Protocol

from .blocks import Blocks

Rows = Callable[[int, int], Any]  # the inputs of the lanes from one number up to another
Timed = tuple[Any, float]  # a chunk's results, and the seconds that they took

_SECONDS_A_CHUNK = 0.25  # short enough for Ctrl-C and the progress bar, long enough to hide the dispatch


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def submit(self, start: int, stop: int) -> Callable[[], Timed]:
        """Starts a chunk, and gives the function that waits for it."""

    def close(self) -> None: ...


def spread(blocks: Blocks, rows: Rows, total: int, cluster: Any = None) -> Iterator[tuple[int, Any]]:
    """Each chunk's first lane and its results. The first chunk is one block."""
    workers: Workers = Threads(blocks, rows, total) if cluster is None else _on_cluster(blocks, rows, cluster)
    size, start = blocks.width, 0
    running: deque[tuple[int, int, Callable[[], Timed]]] = deque()
    with closing(workers):
        while running or start < total:
            # One more than can run, so that no worker waits while results are taken; and smaller ones near the end.
            while start < total and len(running) < workers.count + (start > size):
                fair = -(-(total - start) // (workers.count * blocks.width)) * blocks.width
                stop = min(total, start + min(size, fair))
                running.append((start, stop, workers.submit(start, stop)))
                start = stop
            first, stop, wait = running.popleft()
            results, seconds = wait()
            fit = int((stop - first) * _SECONDS_A_CHUNK / max(seconds, 1e-6)) // blocks.width
            size = min(blocks.capacity, max(1, fit) * blocks.width)
            yield first, results


def timed(blocks: Blocks, rows: Any) -> Timed:
    _ = blocks.executable  # compiling says nothing of how long a chunk takes
    began = time.perf_counter()
    return blocks(rows), time.perf_counter() - began


def cores() -> int:
    if asked := os.environ.get("SCHISTO_CORES", "").strip().lstrip("0"):
        return int(asked) if asked.isdecimal() else 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """Compiled code cannot be interrupted, so the caller only waits. Unlike a pool's, these never delay an exit."""

    def __init__(self, blocks: Blocks, rows: Rows, total: int) -> None:
        self.blocks, self.rows = blocks, rows
        self.count = min(cores(), -(-total // blocks.width))
        self._chunks: SimpleQueue[tuple[int, int, Future[Timed]] | None] = SimpleQueue()
        self._compiling, self._closed = threading.Lock(), False
        self._unfinished: set[Future[Timed]] = set()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(self.count)]
        for thread in self._threads:
            thread.start()

    def submit(self, start: int, stop: int) -> Callable[[], Timed]:
        future: Future[Timed] = Future()
        self._unfinished = {future, *(other for other in self._unfinished if not other.done())}
        self._chunks.put((start, stop, future))
        return future.result

    def close(self) -> None:
        self._closed = True
        for _ in range(self.count):
            self._chunks.put(None)
        # A thread that is still letting go of JAX's objects when Python ends would abort the process.
        for thread in self._threads if all(future.done() for future in self._unfinished) else ():
            thread.join()

    def _work(self) -> None:
        while (chunk := self._chunks.get()) and not self._closed:
            start, stop, future = chunk
            try:
                with self._compiling:
                    _ = self.blocks.executable
                future.set_result(timed(self.blocks, self.rows(start, stop)))
            except BaseException as failure:
                future.set_exception(failure)


def _on_cluster(blocks: Blocks, rows: Rows, cluster: Any) -> Workers:
    from .cluster import Cluster

    return Cluster(blocks, rows, cluster)
