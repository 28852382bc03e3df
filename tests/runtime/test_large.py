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


@pytest.mark.parametrize(
    ("scheme", "count", "exits"),
    [
        ("euler", 150, 5),
        pytest.param("euler", 1000, 5, marks=pytest.mark.long),
        pytest.param("ode", 40, 9, marks=pytest.mark.long),
    ],
)
def test_many_flows(scheme, count, exits):
    m, rates, start = ring(count, exits, scheme, "at start { move 50% of X1 -> X0 }; output all, X0, X1, X39")
    start[:2] += start[1] / 2, -start[1] / 2
    passing = linalg.expm(2 * rates) if scheme == "ode" else np.linalg.matrix_power(np.eye(count) + rates / 2, 4)
    assert m.run(at=2).to_dataarray().values.ravel() == approx([start.sum(), *(passing @ start)[[0, 1, 39]]], rel=1e-8)


def test_samples_and_gradients_of_many_flows():
    m, _, _ = ring(30, 2, "hazard")
    ends = m.run(set={"k0": [0.01 + 1e-6, 0.01 - 1e-6], "k1": 0.05}, at=2).X1.values.ravel()
    found = m.sensitivity("X1", set={"k1": 0.05})
    assert float(found.gradient.sel(parameter="k0")) == approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("scheme", ["euler", pytest.param("ode", marks=pytest.mark.long)])
def test_random_runs_of_many_flows(scheme):
    m, _, start = ring(30, 2, scheme)
    found = m.run(at=2, stochastic=True, runs=1000).to_dataarray()[..., 0]
    assert np.all(found.sum("variable") == start.sum())
    assert np.all(abs(found.mean("run") - m.run(at=2).to_dataarray()[:, 0]) < 4 * found.std("run") / 1000**0.5)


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


def test_many_stratified_compartments_can_be_set_and_varied():
    members = "; ".join(f"X{i} = {i}" for i in range(200))
    flows = "\n".join(f"flow X{i} -> X{i + 1} rate 0.5" for i in range(199))
    m = schisto.loads(f"""
        time {{ unit day; step 1; until 1; scheme euler }}
        dim a = 0..1; dim b = 0..2; compartments all[b, a] {{ {members} }}
        {flows}""")
    sizes = np.arange(6.0).reshape(3, 2)
    found = m.run(set={"X3": sizes, "X4[a=1, b=2]": [10, 20]}, outputs="X4", at=1).X4.values[:, 0]
    expected = np.array([sizes / 2 + 2] * 2)
    expected[:, 2, 1] += [3, 8]
    np.testing.assert_array_equal(found, expected)


def test_powers_of_many_cells():
    bases = [0, 1, 2, 3.5, -2, 1e-30, 1e5] * 4
    found = schisto.loads(f"""
        time {{ unit day; step 1; until 1; scheme euler }}
        dim i = 1..28; param n = 1; state x[i] = {bases}
        output y = x^n; output z = (abs(x) + 1e-9)^(n / -7)""").run(set={"n": [0, 3, 8]}, at=0)
    x, n = np.array(bases), np.array([[0], [3], [8]])
    np.testing.assert_allclose(found.y[:, 0], x**n, rtol=2e-13)
    np.testing.assert_allclose(found.z[:, 0], (abs(x) + 1e-9) ** (n / -7), rtol=1e-14)
    np.testing.assert_array_equal(found.y[:, 0, [0, 1, 2, 4]], x[[0, 1, 2, 4]] ** n)
