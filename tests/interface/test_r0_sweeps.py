"""Sweeps of R0, which are computed all at once, against closed forms; and their plots."""

import numpy as np
import pytest
from pytest import approx

import schisto
from schisto import runtime

LOGISTIC = """
time { unit year; step 0.1; until 1; scheme ode }
param r = 1; param d = 0.2; param beta = 0.01; param g = 2 per year; param stock = 0
param removal = g + d
compartments N { S = 500; I = 1 }
flow outside -> S flux r * N * (1 - N / 1000) + stock
flow N -> outside rate d
flow S -> I rate (if beta > 0.02 then 0.02 else beta) * I
flow I -> outside rate removal - d
infected I
control cull(more = 1) { set g = 2 per year + more }
scenario culled = cull
"""


@pytest.fixture
def alone(monkeypatch):
    """Lists the samples that were solved one by one."""
    calls, solve = [], runtime.steady_gradient
    monkeypatch.setattr(runtime, "steady_gradient", lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


def test_a_grid_follows_a_condition_a_follower_and_the_state_without_infection(alone):
    found = schisto.loads(LOGISTIC).r0(sweep={"beta": (0.001, 0.03, 50), "d": (0, 0.9, 50)}, scenario="all")
    wanted = np.minimum(found.beta, 0.02) * 1000 * (1 - found.d)
    assert found.value.values == approx(np.array([wanted / (2 + found.d), wanted / (3 + found.d)]), rel=1e-9)
    assert not alone
    panels = schisto.plot(found).axes[:2]
    assert [axes.get_title() for axes in panels] == ["baseline", "culled"]
    beta, d = panels[0].collections[1].get_paths()[0].vertices.T
    assert np.minimum(beta, 0.02) * 1000 * (1 - d) / (2 + d) == approx(1, abs=0.05)


def test_samples_whose_population_dies_out_fail_as_they_do_alone():
    with pytest.warns(schisto.ModelWarning, match="8 of 40 samples failed"):
        found = schisto.loads(LOGISTIC).r0(sweep={"d": (0.05, 1.22, 40)}, scheme="euler")
    wanted = np.where(found.d < 1, 10 * (1 - found.d) / (2 + found.d), np.nan)
    assert found.value.values == approx(wanted, nan_ok=True)


def test_the_most_populated_stable_state_is_taken_in_every_sample():
    m = schisto.loads("""time { unit year; until 1; scheme ode }
        param r = 0.5
        compartments N { S = 0.3; I = 0.01 }
        flow outside -> S flux r * S * (1 - S / 10)
        flow S -> outside flux S^2 / (1 + S^2)
        flow S -> I rate I
        flow I -> outside rate 1
        infected I""")
    found = m.r0(sweep={"r": (0.2, 0.45, 60)})
    roots = [np.roots([-r / 10, r, -r / 10 - 1, r]) for r in found.r.values]
    assert found.value.values == approx([one[one.imag == 0].real.max() for one in roots])


def test_unknowns_and_initial_sizes_follow_each_sample(alone, cli, tmp_path):
    m = schisto.loads("""time { unit year; until 1; scheme ode }
        param beta = ?; param g = 1; param ill = 10
        compartments N { S = 100 - ill; I = ill }
        flow S -> I rate beta * I
        flow I -> S rate g
        infected I""")
    found = m.r0(sweep={"ill": (5, 80, 30)})
    assert found.value.values == approx(100 / (100 - found.ill.values))
    (curve, one) = schisto.plot(found).axes[0].lines
    assert (curve.get_ydata(), one.get_ydata()) == (approx(found.value.values), [1, 1])
    found = schisto.load("sir").r0(sweep={"R": (0, 3000, 30)})
    assert found.value.values == approx(3 * 1000 / (1000 + found.R.values))
    assert len(alone) == 1  # where R is empty
    assert cli(f"r0 sir --sweep beta=0.1..0.3:3 --plot {tmp_path / 'a.png'}").status == 0
    assert (tmp_path / "a.png").exists()


def test_only_a_sweep_has_a_plot(cli, tmp_path):
    assert "one --sweep or two" in cli(f"r0 sir --plot {tmp_path / 'a.png'}").err
    with pytest.raises(schisto.ModelError, match="E1552"):
        schisto.plot(schisto.load("sir").r0(set={"beta": [0.1, 0.2, 0.3], "gamma": [0.2, 0.1, 0.3]}))
