"""Where steps change the mean of a dwell time, a warning gives the mean that a run really has."""

import re
import warnings
from pathlib import Path

import pytest

import schisto

CASES = Path(__file__).parent.parent / "cases" / "faults"

ALONE = "compartments people { E = 1; I = 0 }\n"
FED = "compartments people { S = 1; E = 0; I = 0 }\nflow S -> E rate 0.1\n"
STRATA = """
dim age = 1..2
dim site = 1..3
param d[site, age] = 150
compartments people[age, site] { E = if age == 2 and site == 3 then 1 else 0; I = 0 }
flow E -> I after erlang(d, 2)
"""


def run(scheme, body, **options):
    """The results, and the mean in each warning."""
    time = f"time {{ unit day; step 1; until 300; report at 300; scheme {scheme} }}"
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = schisto.loads(f"{time}\n{body}\noutput stay = sum(integral(E))").run(**options)
    return results, [float(re.search(r"\[W1030\].* is (\S+) day", str(each.message))[1]) for each in caught]


def test_the_command_warns_and_still_gives_the_result(cli):
    status, out, err = cli(f"run {CASES / 'erlang_hazard.schisto'} --at 300")
    assert (status, "7.26386" in out) == (0, True)
    assert "the mean stay in `E` is 7.26386 days, not 5" in err


@pytest.mark.parametrize(
    ("scheme", "body", "options"),
    [
        ("hazard", ALONE + "flow E -> I after 2.4 days", {}),
        ("euler", ALONE + "flow E -> I after 0.2 days", {}),
        ("ode", ALONE + "flow E -> I after 2.6 days", {}),
        ("ode", FED + "flow E -> I after 5 days", {}),
        ("euler", FED + "then { flow E -> I after erlang(5 days, 2) }", {}),
        ("hazard", FED + "then { flow E -> I after erlang(5 days, 4) }", {}),
        ("hazard", STRATA, {"set": {"d[age=2, site=3]": 5}}),
        ("hazard", STRATA + "scenario fast { set d = 5 }", {"scenario": "fast"}),
        ("hazard", STRATA + "control fast { scale d[site = 3] by 0.04 where age == 2 }", {"scenario": "fast"}),
    ],
)
def test_the_warning_gives_the_mean_of_the_run(scheme, body, options):
    results, means = run(scheme, body, **options)
    # Under `ode` the wait for the next step is half a step only where people come evenly.
    assert means == [pytest.approx(results.stay.item(), 2e-3 if scheme == "ode" else 1e-5)]


@pytest.mark.parametrize(
    ("scheme", "body"),
    [
        ("euler", ALONE + "flow E -> I after erlang(5 days, 4)"),
        ("ode", FED + "flow E -> I after erlang(5 days, 4)"),
        ("hazard", FED + "flow E -> I after 5 days"),
    ],
)
def test_a_mean_that_is_kept_draws_no_warning(scheme, body):
    results, means = run(scheme, body)
    assert (results.stay.item(), means) == (pytest.approx(5), [])


def test_a_cell_where_the_flow_does_not_act_draws_no_warning():
    assert run("hazard", STRATA.rstrip() + " where age == 1", set={"d[age=2]": 5})[1] == []


def test_a_sweep_is_checked_between_its_ends():
    results, means = run("hazard", ALONE + "param d = 2\nflow E -> I after d", sweep={"d": (2, 3, 3)})
    assert (results.stay.values.ravel().tolist(), means) == ([2, 3, 3], [3])


def test_a_mean_that_is_solved_for_is_checked():
    body = """
        compartments people { E = ?; I = ? }
        param d = ? near 5
        flow E -> I after erlang(d, 2)
        flow entering: I -> E rate 0.1
        given people = 1
        given E = 0.3
        output entering
    """
    results, means = run("hazard", body)
    assert means == [pytest.approx(0.3 / results.entering.item(), 1e-5)]  # Little's law
