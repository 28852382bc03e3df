"""Room for the passes that recurse over formulas."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..limits import MAX_NESTING

_LOCK = threading.RLock()


@contextmanager
def deep_stack() -> Iterator[None]:
    """Raise the recursion limit for a while, by enough for the deepest formula allowed. One thread at a time."""
    with _LOCK:
        usual = sys.getrecursionlimit()
        sys.setrecursionlimit(usual + 60 * MAX_NESTING)
        try:
            yield
        finally:
            sys.setrecursionlimit(usual)
