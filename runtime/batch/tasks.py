"""Work on other threads, so that the caller only waits and hears Ctrl-C. Our machine code stops when cancelled."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import WeakSet

from schisto.dsl import error

T = TypeVar("T")
U = TypeVar("U")

_SECONDS_UNHEARD = 0.2  # on Windows a wait without a limit ignores Ctrl-C
_current = threading.local()


class Task(Generic[T]):
    """Runs a function on a thread that never delays an exit, once it has its `turn`."""

    def __init__(self, function: Callable[[], T], turn: AbstractContextManager[Any] | None = None) -> None:
        self.cancelled = False
        self.control: Any = None  # of the machine code that it is running
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(function, turn or nullcontext()), daemon=True)
        self._thread.start()

    def _run(self, function: Callable[[], T], turn: AbstractContextManager[Any]) -> None:
        _current.task = self
        try:
            with turn:
                self.raise_if_cancelled()
                self._value = function()
        except BaseException as failure:
            self._failure = failure

    def result(self) -> T:
        """Waits for the function to end, and gives its result or raises its exception.

        If the wait is interrupted, the task is cancelled.
        """
        try:
            while self._thread.is_alive():
                self._thread.join(_SECONDS_UNHEARD)
        except BaseException:
            self.cancel()
            raise
        if self._failure:
            raise self._failure
        return self._value

    def cancel(self) -> None:
        """Asks the task to stop, and interrupts any machine code that it is running."""
        self.cancelled = True
        if self.control is not None:
            self.control.stop = 1

    def raise_if_cancelled(self) -> None:
        """Raises `CancelledError` if the task has been asked to stop."""
        if self.cancelled:
            raise CancelledError


def has_task() -> bool:
    """Tells whether this thread is running a `Task`."""
    return hasattr(_current, "task")


def in_task(function: Callable[[], T]) -> T:
    """Calls a function on a worker thread and waits, so that Ctrl-C is heard; within a `Task`, calls it directly."""
    return function() if has_task() else Task(function).result()


@contextmanager
def stoppable(control: Any) -> Iterator[None]:
    """Encloses a call of machine code, so that cancelling this thread's task sets `control.stop` and then raises."""
    if has_task():
        _current.task.control = control
        _current.task.raise_if_cancelled()
    yield
    if control.stop:
        raise CancelledError


def cores() -> int:
    """Counts the cores to use: `SCHISTO_CORES`, or else all that this process may run on."""
    if asked := os.environ.get("SCHISTO_CORES", "").strip().lstrip("0"):
        if not asked.isdecimal():
            raise error("E0928", f"SCHISTO_CORES is {asked}", hint="it must be a whole number, or 0 for all")
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads(Generic[T]):
    """Runs calls of one function as tasks, at most `count` at a time."""

    def __init__(self, function: Callable[..., T], count: int) -> None:
        self.function, self.count = function, count
        self._turn, self._tasks = threading.Semaphore(count), WeakSet[Task[T]]()

    def submit(self, *arguments: Any) -> Callable[[], T]:
        """Starts a call, and gives a function that waits for its result."""
        self._tasks.add(task := Task(partial(self.function, *arguments), self._turn))
        return task.result

    def close(self) -> None:
        """Cancels the calls that have not ended."""
        for task in self._tasks:
            task.cancel()


def parallel_map(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Applies the function to each item, on a thread for each core, and lists the results in order."""
    waits, results = deque[Callable[[], U]](), list[U]()
    with closing(Threads(function, cores())) as threads:
        for item in items:
            waits.append(threads.submit(item))
            if len(waits) >= 2 * threads.count:
                results.append(waits.popleft()())
        return results + [wait() for wait in waits]
