"""Models with many flows, whose like operations are done as one."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import schisto


def ring(count, exits, scheme, extra=""):
    """Its text, and the matrix of its rates."""
    rates = np.zeros((count, count))
    lines = [f"time {{ unit day; step 0.5; until 2; scheme {scheme} }}", extra]
    lines.append(f"compartments all {{ {'; '.join(f'X{i} = {10 + i % 7}' for i in range(count))} }}")
    for flow in range(count * exits):
        source, rate = flow % count, (1 + flow % 11) / 100
        target = (source + 1 + flow // count) % count
        lines += [f"param k{flow} = {rate}", f"flow X{source} -> X{target} rate k{flow}"]
        rates[[target, source], source] += rate, -rate
    return schisto.loads("\n".join(lines)), rates, 10.0 + np.arange(count) % 7


@pytest.mark.parametrize(("scheme", "count", "exits"), [("euler", 1000, 5), ("ode", 40, 9)])
def test_many_flows(scheme, count, exits):
    m, rates, start = ring(count, exits, scheme, "at start { move 50% of X1 -> X0 }; output all, X0, X1, X39")
    start[:2] += start[1] / 2, -start[1] / 2
    passing = linalg.expm(2 * rates) if scheme == "ode" else np.linalg.matrix_power(np.eye(count) + rates / 2, 4)
    assert m.run(at=2).to_array().values.ravel() == approx([start.sum(), *(passing @ start)[[0, 1, 39]]], rel=1e-8)


def test_samples_and_gradients_of_many_flows():
    m, _, _ = ring(30, 2, "hazard")
    ends = m.run(set={"k0": [0.01 + 1e-6, 0.01 - 1e-6], "k1": 0.05}, at=2).X1.values.ravel()
    found = m.sensitivity("X1", set={"k1": 0.05})
    assert float(found.gradient.sel(parameter="k0")) == approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_random_runs_of_many_flows(scheme):
    m, _, start = ring(30, 2, scheme)
    found = m.run(at=2, stochastic=True, runs=1000).to_array()[..., 0]
    assert np.all(found.sum("variable") == start.sum())
    assert np.all(abs(found.mean("run") - m.run(at=2).to_array()[:, 0]) < 4 * found.std("run") / 1000**0.5)


def test_failure_among_many_flows_is_named():
    with pytest.warns(schisto.ModelWarning, match=r"`X7` is negative.*`X7 -> X8`"):
        ring(30, 1, "euler")[0].run(set={"k7": 3})


def test_long_bands_and_interpolations():
    xs, ys = np.arange(200) / 10, np.arange(200) % 13
    pairs = ", ".join(f"{x}: {y}" for x, y in zip(xs, ys, strict=True))
    found = schisto.loads(f"""
        time {{ unit day; until 20; report every 0.1; scheme ode }}
        state area = 0; change area = bands(t, {pairs})
        output area; output line = interpolate(t * 1.3 - 2, {pairs})""").run()
    assert found.area.values[1:] == approx(np.cumsum(ys) / 10, abs=1e-8)
    assert found.line.values == approx(np.interp(found.time * 1.3 - 2, xs, ys), abs=1e-9)
