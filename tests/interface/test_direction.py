"""Whether a threshold is forward or backward, against closed forms and against where the branch really lies."""

import csv
import io
from pathlib import Path

import pytest
from pytest import approx

import schisto

CASES = Path(__file__).parents[1] / "cases"

# Treatment saturates. The threshold is at beta = g + r, and is backward where r * a * N > beta.
SATURATING = """
time { unit day; step 0.01; until 10; scheme ode }
param beta = 1; param g = 0.2; param r = 0.8; param a = 0.002
compartments N { S = 990; I = 10 }
flow S -> I rate beta * I / N
flow I -> S rate g + r / (1 + a * I)
infected I
"""


def thresholds(m, **options):
    return [one for one in m.equilibria(**options).bifurcations if one.kind == "threshold"]


def test_a_leaky_vaccine_is_backward_though_r0_falls_with_the_parameter(cli):
    path = CASES / "journal" / "leaky_vaccine.schisto"
    found = schisto.load(path).equilibria(vary={"phi": (0.01, 0.2)})
    assert [(one.kind, one.direction) for one in found.bifurcations] == [("threshold", "backward"), ("fold", None)]
    assert found.bifurcations[0].at == approx(0.0253542, rel=1e-5)
    assert "It is backward" in str(found)
    rows = csv.DictReader(io.StringIO(cli(f"steady {path} --vary phi=0.01..0.2 --format csv").out))
    assert {(row["event"], row["direction"]) for row in rows} == {("", ""), ("fold", ""), ("threshold", "backward")}


@pytest.mark.parametrize(("p", "direction"), [(0.1, "forward"), (0.4, "backward")])
def test_reinfection_turns_the_threshold(p, direction):
    m = schisto.load(CASES / "journal" / "feng.schisto")
    (one,) = thresholds(m, vary="beta=4..12", set={"p": p})
    assert one.direction == direction
    assert len(m.equilibria(set={"p": p, "beta": 0.999 * one.at})) == (3 if direction == "backward" else 1)


@pytest.mark.parametrize("scheme", ["ode", "euler"])
@pytest.mark.parametrize(("share", "direction"), [(0.999, "forward"), (1.001, "backward")])
def test_the_direction_changes_where_the_closed_form_says(scheme, share, direction):
    (one,) = thresholds(schisto.loads(SATURATING), vary="beta=0.5..2", set={"a": share / 800}, scheme=scheme)
    assert (one.at, one.direction) == (approx(1), direction)


def test_any_invader_has_a_direction_but_a_closed_epidemic_has_none():
    assert thresholds(schisto.load(CASES / "textbook" / "predator.schisto"), vary="K=0.5..2")[0].direction == "forward"
    assert [one.direction for one in thresholds(schisto.load("sir"), vary="beta=0.05..0.3")] == [None]
