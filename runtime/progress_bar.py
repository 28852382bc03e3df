"""A progress bar on standard error, for work that has lasted two seconds."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE = 2.0
_REFRESH = 0.1
_shown = threading.Lock()


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives the function that counts finished work. Only the outermost of nested bars is shown."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count

    if not (sys.stderr.isatty() or "ipykernel" in sys.modules) or not _shown.acquire(blocking=False):
        yield advance
        return
    finished = threading.Event()
    watcher = threading.Thread(target=_show, args=(label, total, lambda: done, finished), daemon=True)
    watcher.start()
    try:
        yield advance
    finally:
        finished.set()
        watcher.join()
        _shown.release()


def _show(label: str, total: int | None, done: Callable[[], int], finished: threading.Event) -> None:
    if finished.wait(_PATIENCE):
        return
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total if total and total > 1 else None)
        while not finished.wait(_REFRESH):
            bar.update(task, completed=done())
