"""The disk cache: a hit saves the work, and no fault changes the answer."""

import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from schisto.dsl import cached, store

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SCHISTO_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("SCHISTO_CACHE_MB", raising=False)
    return tmp_path / "cache"


@pytest.mark.parametrize("value", [{"a": [1.5]}, None])
def test_a_value_is_computed_once(value):
    assert cached("kind", iter(["a", b"b"]), lambda: value) == value
    assert cached("kind", iter(["a", b"b"]), lambda: "again") == value


def test_kinds_keys_and_versions_are_kept_apart(monkeypatch):
    store.save("one", ["ab", "c"], 1)
    assert store.load("one", ["ab", "c"]) == 1
    assert store.load("one", ["a", "bc"]) is None
    assert store.load("two", ["ab", "c"]) is None
    monkeypatch.setattr(sys, "version", "4.0")
    assert store.load("one", ["ab", "c"]) is None


def test_processes_share_entries_until_the_source_changes(tmp_path):
    package = tmp_path / "package" / "dsl" / "support"
    package.mkdir(parents=True)
    shutil.copy(store.__file__, package)

    def ask(value):
        command = [sys.executable, "-c", f"import store; print(store.cached('k', [], lambda: {value}))"]
        return int(subprocess.run(command, cwd=package, capture_output=True, check=True).stdout)

    assert (ask(1), ask(2)) == (1, 1)
    (package.parents[1] / "edited.py").write_text("")
    assert ask(3) == 3


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-3], lambda data: data.replace(b"old", b"odd")]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    store.save("k", [], "old")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cached("k", [], lambda: "new") == store.load("k", []) == "new"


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


@pytest.mark.parametrize(
    ("system", "place"), [("linux", ".cache"), ("darwin", "Library/Caches"), ("win32", "AppData/Local")]
)
def test_each_system_has_its_usual_place(tmp_path, monkeypatch, system, place):
    for variable in ("SCHISTO_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(variable, raising=False)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setattr(sys, "platform", system)
    store.save("k", [], 1)
    assert len(list((tmp_path / place / "schisto").iterdir())) == 1


@posix
def test_it_is_private(folder, monkeypatch):
    store.save("k", [], 1)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    folder.chmod(0o777)
    assert cached("k", [], lambda: 2) == 2
    folder.chmod(0o700)
    assert store.load("k", []) == 1
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert store.load("k", []) is None


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("SCHISTO_CACHE_MB", "1")
    folder.mkdir(mode=0o700)
    (folder / "notes.entry").write_bytes(bytes(2**21))
    for age, key in enumerate("abc"):
        before = set(folder.iterdir())
        store.save("k", [key], bytes(300_000))
        os.utime((set(folder.iterdir()) - before).pop(), (age, age))
    store.load("k", ["a"])
    store.save("k", ["d"], bytes(300_000))
    store.save("k", ["e"], bytes(2**21))
    assert [key for key in "abcde" if store.load("k", [key])] == ["a", "c", "d"]
    assert (folder / "notes.entry").exists()


def test_readers_see_whole_entries_while_others_write():
    store.save("k", [], bytes(100_000))

    def work(n):
        store.save("k", [], bytes([n]) * 100_000)
        return store.load("k", [])

    with ThreadPoolExecutor(4) as pool:
        assert all(value == value[:1] * 100_000 for value in pool.map(work, range(60)))
