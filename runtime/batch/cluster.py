"""Chunks as Dask tasks. A task carries its inputs, so the scheduler can run it again if its worker dies."""

from __future__ import annotations

import atexit
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from schisto.dsl import error, need_extra

from .blocks import Blocks
from .spreading import Rows, Timed, timed
from .tasks import cores

_SECONDS_TO_CONNECT = 10
_SECONDS_WITHOUT_WORKERS = 60
_clients: dict[str, Any] = {}


class Cluster:
    def __init__(self, blocks: Blocks, rows: Rows, cluster: Any) -> None:
        self.rows, self.client = rows, _client(cluster) if isinstance(cluster, str) else cluster
        self.count = max(1, sum(self.client.nthreads().values()))
        # A task and not scattered data, which would be lost with its worker.
        self.blocks = self.client.submit(_unwrapped, _Opaque(replace(blocks)), pure=False)

    def submit(self, start: int, stop: int) -> Callable[[], Timed]:
        future = self.client.submit(_run, self.blocks, _Opaque(self.rows(start, stop)), pure=False)
        return lambda: self._wait(future)

    def close(self) -> None:
        self.blocks.release()

    def _wait(self, future: Any) -> Timed:
        last_worker = time.monotonic()
        while time.monotonic() - last_worker < _SECONDS_WITHOUT_WORKERS:
            try:
                result: Timed = future.result(timeout=2)
                return result
            except TimeoutError:
                if threads := sum(self.client.nthreads().values()):
                    self.count, last_worker = threads, time.monotonic()
            except Exception as failure:
                hint = "the scheduler and every worker need this version of schisto, and enough memory"
                raise error("E1401", f"the cluster failed: {type(failure).__name__}: {failure}", hint=hint) from None
        raise error("E1401", f"the cluster has had no worker for {_SECONDS_WITHOUT_WORKERS} s", hint="start one")


class _Opaque:
    """Keeps Dask from looking for tasks inside a tree of arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrapped(wrapped: _Opaque) -> Any:
    return wrapped.value


def _run(blocks: Blocks, rows: _Opaque) -> Timed:
    # On a copy, since the shared one must stay fit to be sent to another worker.
    return timed(replace(blocks), rows.value)


def _client(address: str) -> Any:
    """One for each address, kept until the process ends: a study runs many batches."""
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
