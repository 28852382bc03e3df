"""The disk cache: a hit saves the work, and no fault changes the answer."""

import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from schisto.compiler import cache

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SCHISTO_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("SCHISTO_CACHE_MB", raising=False)
    return tmp_path / "cache"


def cached(*arguments):
    """As a new process would ask."""
    cache._memory.clear()
    return cache.disk_cached(*arguments)


@pytest.mark.parametrize("value", [{"a": [1.5]}, None])
def test_a_value_is_computed_once(value):
    assert cached("kind", iter(["a", b"b"]), lambda: value) == value
    assert cached("kind", iter(["a", b"b"]), lambda: "again") == value


def test_kinds_keys_and_versions_are_kept_apart(monkeypatch):
    cache.save("one", ["ab", "c"], 1)
    assert cache.load("one", ["ab", "c"]) == 1
    assert cache.load("one", ["a", "bc"]) is None
    assert cache.load("two", ["ab", "c"]) is None
    monkeypatch.setattr(sys, "version", "4.0")
    assert cache.load("one", ["ab", "c"]) is None


def test_processes_share_entries_until_the_source_changes(tmp_path):
    package = tmp_path / "package" / "compiler"
    package.mkdir(parents=True)
    shutil.copy(cache.__file__, package)

    def ask(value):
        command = [sys.executable, "-c", f"import cache; print(cache.disk_cached('k', [], lambda: {value}))"]
        return int(subprocess.run(command, cwd=package, capture_output=True, check=True).stdout)

    assert (ask(1), ask(2)) == (1, 1)
    (package.parent / "edited.py").write_text("")
    assert ask(3) == 3


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-3], lambda data: data.replace(b"old", b"odd")]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    cached("k", [], lambda: "old")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cached("k", [], lambda: "new") == cached("k", [], lambda: "newer") == "new"


def test_failing_to_save_costs_only_time(folder, monkeypatch):
    assert cached("k", [], lambda: lambda: 7)() == 7  # cannot be pickled

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert cached("k", [], lambda: 8) == 8
    assert list(folder.iterdir()) == []
    monkeypatch.setenv("SCHISTO_CACHE", os.path.join(__file__, "under a file"))
    assert cached("k", [], lambda: 9) == 9


def test_an_error_in_the_work_is_not_swallowed():
    with pytest.raises(ZeroDivisionError):
        cached("k", [], lambda: 1 / 0)


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCHISTO_CACHE", "off")
    assert [cached("k", [], lambda n=n: n) for n in (1, 2)] == [1, 2]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(sys.platform == "win32", reason="Windows is asked for its folder, which is the user's real one")
@pytest.mark.parametrize("chosen", [False, True])
def test_its_usual_place_follows_xdg(tmp_path, monkeypatch, chosen):
    monkeypatch.delenv("SCHISTO_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg") if chosen else "")
    cache.save("k", [], 1)
    place = "xdg" if chosen else "Library/Caches" if sys.platform == "darwin" else ".cache"
    assert len(list((tmp_path / place / "schisto").iterdir())) == 1


@posix
def test_it_is_private(folder, monkeypatch):
    cached("k", [], lambda: 1)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    folder.chmod(0o777)
    assert cached("k", [], lambda: 2) == 2
    folder.chmod(0o700)
    assert cached("k", [], lambda: 3) == 1
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert cached("k", [], lambda: 4) == 4


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("SCHISTO_CACHE_MB", "1")
    folder.mkdir(mode=0o700)
    (folder / "notes.entry").write_bytes(bytes(2**21))
    for age, key in enumerate("abc"):
        before = set(folder.iterdir())
        cache.save("k", [key], bytes(300_000))
        os.utime((set(folder.iterdir()) - before).pop(), (age, age))
    cache.load("k", ["a"])
    cache.save("k", ["d"], bytes(300_000))
    cache.save("k", ["e"], bytes(2**21))
    assert [key for key in "abcde" if cache.load("k", [key])] == ["a", "c", "d"]
    assert (folder / "notes.entry").exists()


def test_readers_see_whole_entries_while_others_write():
    cache.save("k", [], bytes(100_000))

    def work(n):
        cache.save("k", [], bytes([n]) * 100_000)
        return cache.load("k", [])

    with ThreadPoolExecutor(4) as pool:
        assert all(value == value[:1] * 100_000 for value in pool.map(work, range(60)))
