"""An exported JAX module controls the error of each cell against its own size, as a run does."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import schisto

CASES = Path(__file__).parent.parent / "cases" / "faults"

pytestmark = pytest.mark.usefixtures("x64")


def exported(model, **options):
    module = {}
    text = model.to_jax(**options).replace('jax.config.update("jax_enable_x64", True)', "")  # would outlast the test
    exec(compile(text, "exported", "exec"), module)  # noqa: S102
    return module


def test_the_unit_of_size_does_not_matter():
    model = schisto.load(CASES / "tiny_units.schisto")
    assert exported(model)["simulate"]()["share"][-1] == pytest.approx(math.exp(-5), 1e-6)


def test_an_absolute_tolerance_keeps_its_meaning():
    model = schisto.load(CASES / "tiny_units.schisto")
    assert exported(model, atol=1e-9)["simulate"]()["share"][-1] != pytest.approx(math.exp(-5), 1e-3)


def test_an_infection_comes_back_from_a_trough_on_time():
    simulate = jax.jit(exported(schisto.load(CASES / "trough.schisto"))["simulate"])
    slow, fast = simulate({"beta": 0.3}), simulate({"beta": 0.6})
    found = [slow["cases"][8], slow["S"][12], fast["S"][12], fast["cases"][12]]
    assert found == pytest.approx([8785.1, 2792.5, 2706.29, 14590.3], 2e-5)


def test_cells_that_leave_0_or_hold_only_rounding_do_not_stall_it():
    model = schisto.loads("""
        time { unit day; until 40; report every 10; scheme ode }
        compartments people { E = 1e-12; I = 0; idle = 0 }
        flow onset: E -> I after erlang(4 days, 20)
        state noise = 0
        change noise = (E / 3 + I / 7) - E / 3 - I / 7
        output noise
        output cases = incidence(onset)
    """)
    module = exported(model)
    waiting = stats.gamma.sf([0, 10, 20, 30, 40], 20, scale=0.2)
    np.testing.assert_allclose(module["simulate"]()["cases"][1:], -1e-12 * np.diff(waiting), 1e-5)
    assert module["advance"](module["init"](), None, 40.0)["trials made"] < 20_000
