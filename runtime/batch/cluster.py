"""Chunks as Dask tasks. A task carries its inputs, so the scheduler can run it again if its worker dies."""

from __future__ import annotations

import atexit
import hashlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib import import_module
from math import inf
from pathlib import Path
from typing import Any
from uuid import uuid4

from schisto.dsl import error, need_extra, warn

from .blocks import Blocks, RowSource, Timed
from .tasks import cores

_SECONDS_TO_CONNECT = 10
_SECONDS_A_COUNT = 1.0  # between counts of the workers
_clients: dict[str, Any] = {}


class Cluster:
    """Runs the chunks of a batch on the workers of a Dask cluster."""

    def __init__(self, blocks: Blocks, rows: RowSource, cluster: Any) -> None:
        self.rows, self.client = rows, _client(cluster) if isinstance(cluster, str) else cluster
        self.count, self._threads, self._counted, self._checked = 1, 1, -inf, _checking_version()
        self._count_threads()
        # A task and not scattered data, which would be lost with its worker.
        self.blocks = self._submit(_unwrapped, _Opaque(replace(blocks)))

    def submit(self, start: int, stop: int) -> Callable[[], Timed | None]:
        """Sends the rows from `start` to `stop` to a worker, and gives a function that waits for their results."""
        future = self._submit(_run, self.blocks, _Opaque(self.rows(start, stop)))
        # Not `result(timeout=...)`, which can lose a race with its own timer, and gives up on a slow transfer.
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        return lambda: self._wait(future, done)

    def close(self) -> None:
        """Cancels the chunks that have not ended."""
        if self.client.status == "running":
            self.blocks.cancel()  # and the chunks that need it, which would otherwise wait for a worker

    def _submit(self, function: Callable[..., Any], *args: Any) -> Any:
        # Dask spreads tasks by the groups that their keys name. In one group, all would go to the holder of `blocks`.
        with _explained():
            return self.client.submit(self._checked, function, *args, key=f"schisto{function.__name__}-{uuid4().hex}")

    def _wait(self, future: Any, done: threading.Event) -> Timed | None:
        """Waits a short while for a chunk, and gives its timed results, or None if it has not ended."""
        self._count_threads()
        with _explained():
            return future.result() if done.wait(_SECONDS_A_COUNT) else None

    def _count_threads(self) -> None:
        """Updates `count` to the cluster's number of threads now and then, and warns if the last worker has gone."""
        if time.monotonic() - self._counted >= _SECONDS_A_COUNT:
            with _explained():
                before, self._threads = self._threads, sum(self.client.nthreads().values())
            self.count, self._counted = max(1, self._threads), time.monotonic()
            if before and not self._threads:
                warn("W1031", "the cluster has no worker, so this waits for one", hint="start one, or press Ctrl-C")


@cache
def _checking_version() -> Callable[..., Any]:
    """Makes the wrapper of every task, which checks that the worker has this version of schisto.

    As a closure it travels with its code, so it works where schisto is older.
    """

    def version() -> str:
        """With a digest of the source, since all commits between two releases share a number."""
        layers = (import_module(f"schisto.{layer}").__path__ for layer in ("dsl", "compiler", "runtime"))
        paths = (path for folders in layers for folder in folders for path in Path(folder).rglob("*.py"))
        digest = hashlib.sha256("".join(sorted(path.read_text("utf-8") for path in paths)).encode())
        return f"{import_module('schisto').__version__} (source {digest.hexdigest()[:8]})"

    ours = version()

    def checked(function: Callable[..., Any], *args: Any) -> Any:
        worker = import_module("distributed").get_worker()
        worker.schisto_version = theirs = getattr(worker, "schisto_version", None) or version()
        if theirs != ours:
            raise RuntimeError(f"the worker at {worker.address} has schisto {theirs}, and this is {ours}")
        return function(*args)

    return checked


@contextmanager
def _explained() -> Iterator[None]:
    """Turns any exception in the enclosed calls of Dask into the error that the cluster failed."""
    try:
        yield
    except Exception as failure:
        hint = "the scheduler and every worker need this version of schisto, and enough memory"
        raise error("E1401", f"the cluster failed: {type(failure).__name__}: {failure}", hint=hint) from None


class _Opaque:
    """Keeps Dask from looking for tasks inside a tree of arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrapped(wrapped: _Opaque) -> Any:
    return wrapped.value


def _run(blocks: Blocks, rows: _Opaque) -> Timed:
    # On a copy, since the shared one must stay fit to be sent to another worker.
    return replace(blocks).timed(rows.value)


def _client(address: str) -> Any:
    """Gives the Dask client for an address, starting a cluster on this machine for `local`.

    It is kept until the process ends, since a study runs many batches.
    """
    if address in _clients and _clients[address].status == "running":
        return _clients[address]
    distributed = need_extra("distributed", "cluster")
    try:
        target: Any = address
        if address == "local":
            quiet = {"silence_logs": logging.ERROR, "scheduler_kwargs": {"dashboard": False}}
            private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            target = distributed.LocalCluster(n_workers=cores(), threads_per_worker=1, **quiet, **private)
            atexit.register(target.close)
        _clients[address] = distributed.Client(target, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as failure:
        hint = "give a scheduler's address, such as tcp://HOST:8786, or `local`"
        if address == "local":
            hint = 'in a script, call it under `if __name__ == "__main__":`'
        raise error("E1401", f"cannot use the cluster `{address}`: {failure}", hint=hint) from None
    atexit.register(_clients[address].close)
    return _clients[address]
