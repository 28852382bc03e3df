"""`optimize` of a control that varies over time, against Pontryagin's conditions; and its plot."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_bvp

import schisto

VACCINATION = Path(__file__).parents[1] / "cases" / "journal" / "vaccination_over_time.schisto"


def pontryagin():
    """Solves the states and their adjoints as one boundary problem, with u = (l_S - l_R) S / 2. The last row is J."""
    b, d, c, e, g, a, weight = 0.525, 0.5, 0.0001, 0.5, 0.1, 0.2, 0.1

    def control(y):
        return np.clip((y[4] - y[7]) * y[0] / 2, 0, 0.9)

    def change(_, y):
        (s, x, i, r, ls, lx, li, lr, _), u = y, control(y)
        return np.array(
            [
                b * (s + x + i + r) - (c * i + u + d) * s,
                c * i * s - (e + d) * x,
                e * x - (g + a + d) * i,
                g * i + u * s - d * r,
                -(ls * (b - c * i - u - d) + lx * c * i + lr * u),
                -(ls * b - lx * (e + d) + li * e),
                -(weight + ls * (b - c * s) + lx * c * s - li * (g + a + d) + lr * g),
                -(ls * b - lr * d),
                weight * i + u**2,
            ]
        )

    start, times = np.array([1000, 100, 50, 15]), np.linspace(0, 20, 200)
    guess = np.outer([*start, 0, 0, 0, 0, 0], np.ones(200))
    found = solve_bvp(change, lambda y, z: np.r_[y[:4] - start, z[4:8], y[8]], times, guess, tol=1e-6, max_nodes=9999)
    assert found.success
    return lambda t: control(found.sol(t)), found.y[8, -1]


@pytest.mark.long
def test_half_yearly_vaccination_follows_the_continuous_optimum():
    best, (control, least) = schisto.load(VACCINATION).optimize("J", scenario="plan"), pontryagin()
    levels, reached = best.value.values[:40], best.value.sel(name="J").item()
    assert least < reached < least * (1 + 1e-4)
    assert levels == approx(control(np.linspace(0, 20, 4001)[:-1] + 0.0025).reshape(40, -1).mean(1), abs=5e-4)
    left, right = schisto.plot(best).axes
    times, values = left.lines[0].get_data()
    assert (left.get_ylabel(), values[:-1:10]) == ("u", approx(levels, abs=1e-8))
    assert (times[-1], right.lines[0].get_ydata()[-1]) == approx((20, reached))


def test_an_argument_that_an_event_indexes_by_the_time_is_drawn_too():
    m = schisto.loads("""time { unit year; step 1; until 3; scheme euler }
        dim round = 0..2
        state x = 0; state loss = 0
        next loss = loss + (x - t)^2
        control steer(to[round] = 0 in 0..5) { every 1 year from 0 { set x = to[round = min(floor(t), 2)] } }
        scenario steered = steer""")
    best = m.optimize("loss", scenario="steered")
    assert best.course.sel(setting="steer.to").values == approx([0, 1, 2, 2], abs=1e-3)
    assert len(schisto.plot(best).axes) == 4
