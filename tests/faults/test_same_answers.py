"""No option is dropped, and neither a busy machine nor the cache changes an answer."""

import time
from dataclasses import replace
from pathlib import Path

import pytest

import schisto
from schisto.compiler import cache
from schisto.compiler.steady.algebra import solving, worker

JOURNAL = Path(__file__).parents[1] / "cases" / "journal"


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("steady feng.schisto --vary beta=4..12 --vary beta=0..1", "--vary beta"),
        ("sensitivity sir --of I --of=R", "--of"),
        ("run sir -o a.csv --out b.csv", "--out"),
        ("run sir --stochastic --deterministic", "--deterministic"),
        ("run sir --set beta=1 --set gamma=1 --set beta=2", "--set beta"),
        ("run sir --sweep beta=1..2:2 --sweep beta=3..4:2", "--sweep beta"),
        ("sensitivity sir --of I --wrt beta=0..1 --wrt beta=0..2", "--wrt beta"),
    ],
)
def test_an_option_with_two_values_is_refused(line, flag, cli, monkeypatch):
    monkeypatch.chdir(JOURNAL)
    refused = cli(line)
    assert (refused.status, refused.out) == (2, "")
    assert f"{flag}: it is given both" in refused.err


def test_one_that_only_repeats_itself_is_not(cli):
    assert cli("run sir --seed 1 --seed=1 --set beta=1 --set beta=1 --at 1 --at 2").status == 0


def test_waiting_for_the_processor_uses_none_of_the_budget():
    assert worker.within(0.1, time.sleep, 0.5) is None


def test_a_result_that_was_cut_short_is_not_kept(monkeypatch, cli, tmp_path):
    path = tmp_path / "sis.schisto"
    path.write_text("""time { unit day; until 1; scheme ode }
        param beta = 0.317; param gamma = 0.1
        compartments people { S = 990; I = 10 }
        flow S -> I rate beta * I / people; flow I -> S rate gamma
        infected I""")

    def out_of_time(*_):
        raise worker.OutOfTime

    with monkeypatch.context() as patch:
        patch.setattr(solving, "SMALL", replace(solving.SMALL, work=0))
        patch.setattr(solving, "within", out_of_time)
        patch.setattr("schisto.compiler.steady.describe.cached_derivation", lambda _, compute: compute())
        assert not schisto.load(path).equilibria().complete
        assert "may be incomplete" in cli(f"steady {path}").out  # which takes the first result from memory
    cache._memory.clear()
    assert "may be incomplete" not in cli(f"steady {path}").out
    assert schisto.load(path).equilibria().complete
