"""Cutting a batch into chunks and spreading them over the cores. Results come back in order."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from .blocks import Blocks

Rows = Callable[[int, int], Any]  # the inputs of the lanes from one number up to another

_SECONDS_A_CHUNK = 0.25  # short enough for Ctrl-C and the progress bar, long enough to hide the dispatch


def cores() -> int:
    if asked := os.environ.get("SCHISTO_CORES", "").strip().lstrip("0"):
        return int(asked) if asked.isdecimal() else 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(blocks: Blocks, rows: Rows, total: int) -> Iterator[tuple[int, Any]]:
    """Each chunk's first lane and its results."""
    workers, size, start = cores(), blocks.width, 0
    running: deque[tuple[int, int, Future[tuple[Any, float]]]] = deque()

    def work(start: int, stop: int) -> tuple[Any, float]:
        began = time.perf_counter()
        return blocks(rows(start, stop)), time.perf_counter() - began

    while running or start < total:
        while start < total and len(running) < workers:
            fair = -(-(total - start) // (workers * blocks.width)) * blocks.width
            stop = min(total, start + min(size, fair if workers > 1 else size))
            running.append((start, stop, _in_background(work, start, stop)))
            start = stop
        first, stop, future = running.popleft()
        results, seconds = future.result()
        fit = int((stop - first) * _SECONDS_A_CHUNK / max(seconds, 1e-6)) // blocks.width
        size = min(blocks.capacity, max(1, fit) * blocks.width)
        yield first, results


def _in_background(
    function: Callable[[int, int], tuple[Any, float]], start: int, stop: int
) -> Future[tuple[Any, float]]:
    """A daemon thread, unlike a pool's, does not hold up the exit after Ctrl-C."""
    future: Future[tuple[Any, float]] = Future()

    def run() -> None:
        try:
            future.set_result(function(start, stop))
        except BaseException as failure:
            future.set_exception(failure)

    threading.Thread(target=run, daemon=True).start()
    return future
