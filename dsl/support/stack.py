"""Room for the passes that recurse over formulas."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..limits import MAX_NESTING

_LOCK = threading.RLock()


@contextmanager
def deep_stack() -> Iterator[None]:
    """Room for formulas as deep as the limits allow, whatever the caller has used of it. One thread at a time."""
    with _LOCK:
        usual = sys.getrecursionlimit()
        sys.setrecursionlimit(usual + 60 * MAX_NESTING)
        try:
            yield
        finally:
            sys.setrecursionlimit(usual)
