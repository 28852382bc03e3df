"""A disk cache of our own derivations and executables. Whatever goes wrong with it costs only time."""

from __future__ import annotations

import hashlib
import os
import pickle
import stat
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

T = TypeVar("T")

_DEFAULT_MEGABYTES = 1024.0
_ENTRY, _PARTIAL = ".entry", ".partial"
_CHECKSUM_BYTES = 32
_ABANDONED_SECONDS = 3600
_ABSENT = object()
_used: dict[Path, float] = {}  # bytes
_cuts = 0  # how often work has been cut short in this process


def cached(kind: str, key: Iterable[str | bytes], compute: Callable[[], T]) -> T:
    """The value saved under `key`, or else that of `compute()`, which is then saved unless it was cut short."""
    name = _name(kind, key)
    found = _read(name)
    if found is not _ABSENT:
        return cast(T, found)
    value, is_whole = attempted(compute)
    if is_whole:
        _write(name, value)
    return value


def cut_short() -> None:
    """Says that whatever is being computed rests on work that was given up, which another attempt might finish."""
    global _cuts
    _cuts += 1


def attempted(compute: Callable[[], T]) -> tuple[T, bool]:
    """The value of `compute()`, and whether nothing was cut short meanwhile."""
    before = _cuts
    return compute(), _cuts == before


def load(kind: str, key: Iterable[str | bytes]) -> object | None:
    found = _read(_name(kind, key))
    return None if found is _ABSENT else found


def save(kind: str, key: Iterable[str | bytes], value: object) -> None:
    _write(_name(kind, key), value)


def is_on() -> bool:
    return _location() is not None


def _name(kind: str, key: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in (sys.version, sys.platform, _source_stamp(), kind, *key):
        data = part.encode("utf-8", "surrogatepass") if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8))  # so that ("ab", "c") differs from ("a", "bc")
        digest.update(data)
    return digest.hexdigest() + _ENTRY


@cache
def _source_stamp() -> str:
    """Changes with any edit or upgrade of this package, without reading or importing its files."""
    here = Path(__file__).parents[1]
    in_clone = (here.parent / "interface").is_dir()
    roots = [here.parent / name for name in ("dsl", "compiler", "runtime", "interface")] if in_clone else [here.parent]
    marks = []
    for root in roots:
        for parent, folders, names in os.walk(root):
            folders[:] = [name for name in folders if name != "__pycache__"]
            for name in names:
                if name.endswith((".py", ".lark")):
                    with suppress(OSError):
                        status = os.stat(os.path.join(parent, name))
                        marks.append(f"{parent}/{name} {status.st_size} {status.st_mtime_ns}")
    return "\n".join(sorted(marks))


def _location() -> Path | None:
    chosen = os.environ.get("SCHISTO_CACHE", "")
    if chosen:
        return None if chosen.lower() == "off" else Path(chosen).expanduser()
    variable, usual = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    base = Path(os.environ.get(variable, ""))
    return (base if base.is_absolute() else Path.home() / usual) / "schisto"


def _is_ours(status: os.stat_result) -> bool:
    """Entries are pickles, so nobody else may have been able to write them. Windows guards the user's folder itself."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _read(name: str) -> object:
    with suppress(Exception):  # unpickling can raise anything
        folder = _location()
        if folder is None or not _is_ours(folder.stat()) or not (folder / name).is_file():
            return _ABSENT
        with open(folder / name, "rb") as file:
            if not _is_ours(os.fstat(file.fileno())):
                return _ABSENT
            checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(name, payload):
            with suppress(OSError):
                os.utime(folder / name)  # the time of last use, which decides what is evicted
            return pickle.loads(payload)
    return _ABSENT


def _write(name: str, value: object) -> None:
    with suppress(Exception):  # and so can pickling
        folder = _location()
        if folder is None:
            return
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        payload = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        room = _capacity() - _CHECKSUM_BYTES - len(payload)
        if room < 0 or not _is_ours(folder.stat()):
            return
        # A long process counts what it adds, since a look at every entry can take longer than the work.
        used = _used[folder] if _used.get(folder, room + 1) <= room else _evict(folder, room)
        _used[folder] = used + _CHECKSUM_BYTES + len(payload)
        partial = folder / f"{name}.{os.urandom(8).hex()}{_PARTIAL}"
        try:
            with open(partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_checksum(name, payload))
                file.write(payload)
            os.replace(partial, folder / name)
        finally:
            partial.unlink(missing_ok=True)


def _checksum(name: str, payload: bytes) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(payload)
    return digest.digest()


def _capacity() -> float:
    with suppress(ValueError):
        if (megabytes := float(os.environ.get("SCHISTO_CACHE_MB", ""))) >= 0:
            return megabytes * 2**20
    return _DEFAULT_MEGABYTES * 2**20


def _evict(folder: Path, room: float) -> float:
    """Keeps the most recently used entries that fit in `room` bytes, and gives their size. Other files are left."""
    entries, kept = [], 0
    with os.scandir(folder) as listing:
        for entry in listing:
            if entry.name.find(_ENTRY) == 2 * _CHECKSUM_BYTES:
                with suppress(OSError):  # another process may be evicting too
                    status = entry.stat()
                    if entry.name.endswith(_ENTRY):
                        entries.append((status.st_mtime_ns, status.st_size, entry.path))
                    elif entry.name.endswith(_PARTIAL) and status.st_mtime < time.time() - _ABANDONED_SECONDS:
                        os.unlink(entry.path)
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                os.unlink(path)
        else:
            kept += size
    return kept
