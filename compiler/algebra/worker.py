"""A second process for algebra that may never return, so that it can be killed on any system.

It is started on first need and kept. It ends when its input closes, as that does when the parent dies.
"""

from __future__ import annotations

import atexit
import faulthandler
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

Result = TypeVar("Result")

_START_UP = 60.0  # seconds, which the budget does not pay for


class OutOfTime(Exception):
    """The work was stopped, or no process could do it."""


def _read(stream: IO[bytes], messages: queue.Queue[Any], at_end: Callable[[], None]) -> None:
    with suppress(Exception), stream:
        while True:
            messages.put(pickle.load(stream))
    at_end()


class _Worker:
    def __init__(self) -> None:
        self.owner = os.getpid()
        # -P, so that no file in the user's folder stands in for a module.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        self._replies: queue.Queue[Any] = queue.Queue()
        arguments = self.process.stdout, self._replies, lambda: self._replies.put(None)
        threading.Thread(target=_read, args=arguments, daemon=True).start()

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> tuple[bool, Any]:
        if self.process.stdin is not None:
            pickle.dump((function, arguments, seconds), self.process.stdin)
            self.process.stdin.flush()
        self._reply(_START_UP)
        return self._reply(seconds)

    def _reply(self, seconds: float) -> tuple[bool, Any]:
        # In short waits, because Ctrl-C does not end a long one on Windows.
        while seconds > 0:
            with suppress(queue.Empty):
                reply: tuple[bool, Any] | None = self._replies.get(timeout=min(seconds, 0.1))
                if reply is None:
                    break
                return reply
            seconds -= 0.1
        raise OutOfTime

    def stop(self) -> None:
        if self.owner == os.getpid():
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                if self.process.stdin is not None:
                    self.process.stdin.close()


_lock = threading.Lock()
_workers: list[_Worker] = []  # at most one


def within(seconds: float, function: Callable[..., Result], *arguments: Any) -> Result:
    """Calls a module's function in the worker. Raises `OutOfTime` after that long; Ctrl-C stops the work too."""
    with _lock:
        if _workers and (_workers[0].owner != os.getpid() or _workers[0].process.poll() is not None):
            stop()
        try:
            if not _workers:
                _workers.append(_Worker())
            succeeded, result = _workers[0].call(function, arguments, seconds)
        except OSError as failure:
            stop()
            raise OutOfTime from failure
        except BaseException:
            stop()
            raise
    if not succeeded:
        raise result
    answer: Result = result
    return answer


@atexit.register
def stop() -> None:
    while _workers:
        _workers.pop().stop()


def serve() -> None:
    """The worker's side: says when it starts each call, and then what came of it."""
    requests: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_read, args=(sys.stdin.buffer, requests, lambda: os._exit(0)), daemon=True).start()
    replies, sys.stdout = sys.stdout.buffer, sys.stderr

    def send(succeeded: bool, result: Any) -> None:
        replies.write(pickle.dumps((succeeded, result)))
        replies.flush()

    while True:
        function, arguments, seconds = requests.get()
        send(True, None)
        # While flint holds the interpreter's lock, only this watchdog can end a worker whose parent has died.
        faulthandler.dump_traceback_later(seconds + 2, exit=True)
        try:
            send(True, function(*arguments))
        except Exception as failure:
            send(False, failure)
        faulthandler.cancel_dump_traceback_later()
