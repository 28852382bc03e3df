"""Running a command again each time one of its files is saved, for `--watch`."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from schisto.dsl import ModelError

_PAUSE = 0.1


def watch(work: Callable[[], object], files: Sequence[Path]) -> None:
    """Do `work` after each change to `files`, until Ctrl-C. It keeps `files` up to date, and an error ends nothing."""
    while True:
        before = _stamps(files)
        getattr(warnings.showwarning, "seen", set()).clear()
        try:
            work()
        except ModelError as failure:
            print(failure, file=sys.stderr)
        sys.stdout.flush()
        print(f"Watching {files[0]}; Ctrl-C stops.", file=sys.stderr, flush=True)
        before = {file: before.get(file, stamp) for file, stamp in _stamps(files).items()}
        while _stamps(files) == before:
            time.sleep(_PAUSE)
        time.sleep(_PAUSE)  # an editor may save in two steps


def _stamps(files: Sequence[Path]) -> dict[Path, tuple[int, int] | None]:
    stamps: dict[Path, tuple[int, int] | None] = dict.fromkeys(files)
    for file in files:
        with suppress(OSError):
            stamps[file] = file.stat().st_mtime_ns, file.stat().st_size
    return stamps
