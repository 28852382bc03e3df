"""Results kept in memory, in front of the cache on disk."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from .store import attempted, cached, cut_short

T = TypeVar("T")

_REMEMBERED = 256
_memory: OrderedDict[Hashable, Any] = OrderedDict()


def memory_cached(key: Hashable, compute: Callable[[], T]) -> T:
    """A cache in memory, of the most recently used. What was cut short is kept, but keeps its users off the disk."""
    entry: tuple[T, bool] = _memory.pop(key) if key in _memory else attempted(compute)
    value, is_whole = _memory[key] = entry
    if not is_whole:
        cut_short()
    while len(_memory) > _REMEMBERED:
        _memory.popitem(last=False)
    return value


def disk_cached(kind: str, key: Iterable[object], compute: Callable[[], T]) -> T:
    """The result of symbolic work, from memory, from the disk, or else computed. The key's parts go by their `repr`."""
    parts = tuple(part if isinstance(part, bytes) else repr(part) for part in key)
    return memory_cached((kind, parts), lambda: cached(kind, (*parts, installed("sympy"), installed("flint")), compute))


@cache
def installed(package: str) -> str:
    """Tells one version of a library from another, without the cost of importing it."""
    found = find_spec(package)
    return f"{package} {Path(found.origin).stat().st_mtime_ns if found and found.origin else ''}"
