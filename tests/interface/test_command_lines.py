"""What spares a command its imports changes nothing that it does."""

import inspect
import shlex

import pytest
import typer

from schisto.cli import application, reading
from schisto.cli.commands import command_named
from schisto.compiler import cache

RICKER = """time { unit year; step 1 year; until 9 years; scheme euler }
state N = ?
param r = 1.5; param K = 100
change N = r * N * (1 - N / K)
infected N
"""


def by_typer(monkeypatch, name, words):
    """The keywords that typer passes to a command."""
    passed = {}

    def noting(**given):
        passed.update(given)

    noting.__signature__ = inspect.signature(command_named(name), eval_str=True)
    monkeypatch.setattr(application, "command_named", lambda _: noting)
    typer.main.get_command(application.application(name)).main([name, *words], standalone_mode=False)
    return passed


@pytest.mark.parametrize(
    "line",
    [
        "run sir",
        "run --seed 007 sir --seed 3 --hold --stochastic --deterministic --rtol 1.5e-07 -o a.csv --plot b.png",
        "run sir --set a=-1 --set 'b[age=3] = 2' --scenario 'a + b' --at 1 --at 2 --scheme ode --format json",
        "sensitivity sir --of I --method sobol --samples 8 --wrt beta=0..1",
        "compare sir --pairs --of I --discount 3%",
        "fit sir data.csv --starts 2",
        "diff sir seir --format csv",
        "diff sir",
        "fmt a b --check",
        "check sir --watch",
        "explain",
    ],
)
def test_an_ordinary_line_is_read_as_typer_reads_it(line, monkeypatch):
    name, *words = shlex.split(line)
    ours = reading.keywords_of(command_named(name), words)
    assert ours is None if name == "fmt" else ours == by_typer(monkeypatch, name, words)


@pytest.mark.parametrize(
    "rest",
    ["", "sir seir", "sir --help", "sir --runs", "sir --runs 1.5", "sir --at -1", "sir --scheme rk4", "sir --runs=2"],
)
def test_any_other_is_left_to_typer(rest):
    assert reading.keywords_of(command_named("run"), rest.split()) is None


def test_cached_formulas_keep_their_warnings_and_follow_their_inputs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ricker.schisto").write_text(RICKER)
    (tmp_path / "values.csv").write_text("name,value\nr,2.5\nK,70\n")
    first = cli(line := "solve ricker.schisto --params values.csv")
    assert "W1106" in first.err and "70" in first.out
    cache._memory.clear()
    assert cli(line) == first
    (tmp_path / "values.csv").write_text("name,value\nr,1.2\nK,80\n")
    assert (again := cli(line)).err == "" and "80" in again.out
