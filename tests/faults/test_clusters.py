"""A cluster's workers must have our code, and may come at any time. Each cluster here lives in this process."""

import itertools
import time
from types import SimpleNamespace

import pytest
import xarray

import schisto
from schisto.runtime.batch import blocks, cluster, spreading

distributed = pytest.importorskip("distributed")

MODEL = "time { unit day; step 1; until 3; scheme euler }\nparam k = 1\nstate x = k\nchange x = k * x"
SWEEP = {"k": (0, 1, 400)}


@pytest.fixture
def local():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **loopback
    ) as made:
        yield made


@pytest.fixture
def client(local):
    with distributed.Client(local, set_as_default=False) as made:
        yield made


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    """Chunks of one block, and a clock that gains an hour whenever it is read."""
    monkeypatch.setattr(spreading, "_SECONDS_A_CHUNK", 0)
    monkeypatch.setattr(cluster, "_SECONDS_A_COUNT", 0.02)
    monkeypatch.setattr(cluster, "time", SimpleNamespace(monotonic=itertools.count(0, 3600).__next__))


def on_calls(monkeypatch, method, number, action):
    """Does `action` before that call of a method of `Cluster`."""
    original, calls = getattr(cluster.Cluster, method), itertools.count(1)

    def counted(*args):
        if next(calls) == number:
            action()
        return original(*args)

    monkeypatch.setattr(cluster.Cluster, method, counted)


@pytest.mark.parametrize("differs", ["number", "source"])
def test_a_worker_with_another_version_is_refused(differs, local, client, monkeypatch, tmp_path):
    def join():
        if differs == "number":
            monkeypatch.setattr(schisto, "__version__", "0.0.1")
        else:
            (tmp_path / "older.py").write_text("ATOL = 1e-10")
            monkeypatch.setattr(schisto.runtime, "__path__", [*schisto.runtime.__path__, str(tmp_path)])
        local.scale(1)

    on_calls(monkeypatch, "_wait", 1, join)
    refusal = pytest.raises(schisto.ModelError, match=r"E1401.* the worker at \S+ has schisto .*, and this is")
    with pytest.warns(schisto.ModelWarning, match="W1031"), refusal:
        schisto.loads(MODEL).run(sweep=SWEEP, cluster=client)


def test_an_empty_cluster_is_waited_for(local, client, monkeypatch):
    model = schisto.loads(MODEL)
    on_calls(monkeypatch, "_wait", 5, lambda: local.scale(1))
    with pytest.warns(schisto.ModelWarning, match="W1031") as caught:
        found = model.run(sweep=SWEEP, cluster=client)
    assert sum("W1031" in str(each.message) for each in caught) == 1
    xarray.testing.assert_equal(found, model.run(sweep=SWEEP))


def test_workers_that_join_late_get_work(local, client, monkeypatch):
    def grow(count):
        local.scale(count)
        client.wait_for_workers(count)

    grow(1)
    model, (first,) = schisto.loads(MODEL), client.nthreads()
    on_calls(monkeypatch, "submit", 3, lambda: grow(3))
    with monkeypatch.context() as slowly, distributed.get_task_stream(client) as stream:
        # Dask rightly keeps a chunk that takes no time from a worker that has yet to fetch the model.
        timed = blocks.Blocks.timed
        slowly.setattr(blocks.Blocks, "timed", lambda *args: time.sleep(0.1) or timed(*args))
        found = model.run(sweep=SWEEP, cluster=client)
    assert len({task["worker"] for task in stream.data} - {first}) == 2
    xarray.testing.assert_equal(found, model.run(sweep=SWEEP))
