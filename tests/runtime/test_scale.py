"""Batches that outgrow memory, one process or the user's patience."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from pytest import approx

import schisto
from schisto.methods import running
from schisto.runtime.batch import cluster, summary

SIS = """
    time { unit day; step 1; until 20; report every 10; scheme hazard }
    param beta = 0.4 in 0.2..0.6
    compartments people { S = 990; I = 10 }
    flow S -> I rate beta * I / people; flow I -> S rate 0.1
    scenario slow { scale beta by 0.5 }"""


def test_summary_in_bounded_memory_is_close_and_blind_to_chunks(monkeypatch):
    monkeypatch.setattr(summary, "_EXACT_BYTES", 0)
    monkeypatch.setattr(summary, "_PIECE_BYTES", 8 * 2 * 2000)
    rows = np.random.default_rng(0).uniform(size=(300_001, 2))
    rows[:, 1].sort()
    rows[7] = np.nan
    found = []
    for chunks in (7, 1000):
        one = summary.Summary(len(rows), 2)
        for chunk in np.array_split(rows, chunks):
            one.add(chunk)
        found.append(one.statistics())
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0][:2], [np.nanmean(rows, 0), np.nanstd(rows, 0, ddof=1)], rtol=1e-12)
    # The bound on the rank's error: the number of levels over twice the size of a piece.
    np.testing.assert_allclose(found[0][2:], np.nanquantile(rows, summary.QUANTILES, 0), atol=8 / 4000)


@pytest.mark.parametrize(
    "batch", ["--samples 300", "--samples 7 --runs 30 --stochastic", "--samples 2 --runs 200 --stochastic"]
)
@pytest.mark.netcdf
def test_pieces_make_the_same_file_as_the_whole(batch, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text(SIS)
    for name in ("whole", "pieces"):
        for extension in ("csv", "nc"):
            assert cli(f"run m.schisto --scenario all {batch} -o {name}.{extension}").status == 0
        monkeypatch.setattr(running, "_STREAMED_FROM", 0)
        monkeypatch.setattr(running, "_PIECE_BYTES", 48 * 70)
    assert (tmp_path / "whole.csv").read_text() == (tmp_path / "pieces.csv").read_text()
    xarray.testing.assert_equal(xarray.load_dataset("whole.nc"), xarray.load_dataset("pieces.nc"))


@pytest.mark.long
def test_cluster_that_loses_a_worker_gives_the_same_bits(monkeypatch):
    distributed = pytest.importorskip("distributed")
    m, options = schisto.loads(SIS), {"samples": 300, "runs": 200, "stochastic": True, "at": 20}
    expected = m.run(**options)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as local, local.get_client() as client:
        victim, submit, chunks = min(client.run(os.getpid).values()), cluster.Cluster.submit, []

        def submit_and_kill(self, start, stop):
            wait = submit(self, start, stop)
            chunks.append(start)
            if len(chunks) == 5:
                os.kill(victim, signal.SIGKILL)
            return wait

        monkeypatch.setattr(cluster.Cluster, "submit", submit_and_kill)
        found = m.run(cluster=local.scheduler_address, **options)
        cluster._clients.pop(local.scheduler_address).close()
        assert len(chunks) > 5
        assert victim not in client.run(os.getpid).values()
    xarray.testing.assert_equal(found, expected)


def schisto_process(folder, *arguments, **options):
    (folder / "m.schisto").write_text(SIS)
    return subprocess.Popen([sys.executable, "-m", "schisto", *arguments], cwd=folder, text=True, **options)


def test_ctrl_c_ends_a_batch_and_leaves_no_file(tmp_path):
    process = schisto_process(
        tmp_path, "run", "m.schisto", "--samples", "5000000000", "-o", "out.csv", stderr=subprocess.PIPE
    )
    try:
        while process.poll() is None and not any(path.stat().st_size for path in tmp_path.glob(".*")):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 130)
    finally:
        process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["m.schisto"]


def test_watch_shows_an_edit_without_compiling(tmp_path, cli, monkeypatch, compilations):
    from schisto.cli import watching

    path = tmp_path / "m.schisto"
    path.write_text(SIS)
    edits = [SIS.replace("rate 0.1", "rate gama"), SIS.replace("0.4 in", "0 in").replace("rate 0.1", "rate 0.25")]

    def pause(seconds):
        if pause.settling:
            pause.settling = False
        elif edits:
            path.write_text(edits.pop(0))
            pause.settling = True
        else:
            raise KeyboardInterrupt

    pause.settling = False
    schisto.load(path).run(at=20, outputs="I")
    monkeypatch.setattr(watching.time, "sleep", pause)
    with compilations() as seen:
        finished = cli(f"run {path} --at 20 --output I --format csv --watch")
    assert (finished.status, seen, "gama" in finished.err) == (130, [], True)
    assert float(finished.out.split(",")[-1]) == approx(10 * np.exp(-5))


# Through a small go-between: a child's peak starts at that of its parent, and pytest grows to gigabytes.
PEAK_KILOBYTES = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@pytest.mark.long
@pytest.mark.parametrize("ending", [["--summary"], ["-o", "out.parquet"]])
def test_ten_million_samples_need_under_two_gigabytes(ending, tmp_path):
    line = ["run", "huffman", "--scenario", "treatment", "--samples", "10000000", "--wrt", "F1=0.004..0.006"]
    times = ["--at", "10", "--at", "20"] if "-o" in ending else []
    command = [sys.executable, "-c", PEAK_KILOBYTES, sys.executable, "-m", "schisto", *line, *times, *ending]
    assert 100 << 10 < int(subprocess.check_output(command, cwd=tmp_path)) < 2 << 20


@pytest.mark.long
def test_local_cluster_from_the_command_line(tmp_path):
    line = ["sensitivity", "m.schisto", "--of", "I", "--method", "sobol", "--samples", "256", "--format", "csv"]
    found = [
        schisto_process(tmp_path, *line, *more, stdout=subprocess.PIPE).communicate()[0]
        for more in ([], ["--cluster", "local"])
    ]
    assert found[0] == found[1] != ""
