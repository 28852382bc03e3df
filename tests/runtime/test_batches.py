"""The fast path against the plain one."""

import numpy as np
import pytest

import schisto
from schisto.compiler.kernel import single
from schisto.runtime.batch import blocks, executables

SIR = """
    time {{ unit day; step 1; until 30; report every 10; scheme {} }}
    param beta = 0.4
    compartments people {{ S = 990; I = 10; R = 0 }}
    flow S -> I rate beta * I / people; flow I -> R rate 0.1
    every 7 {{ move 10% of S -> R }}"""
BETAS = {"beta": np.linspace(0.1, 0.9, 150)}


@pytest.fixture
def fused(monkeypatch):
    """Whether each executable that a batch has used was one kernel."""
    seen = []

    def noting(*arguments, **named):
        found = executables.executable(*arguments, **named)
        seen.append(found.fused)
        return found

    monkeypatch.setattr(blocks, "executable", noting)
    monkeypatch.setitem(single.OPTIONS, "xla_backend_optimization_level", 3)
    return seen


@pytest.mark.parametrize(("scheme", "stochastic"), [("euler", False), ("ode", False), ("hazard", True)])
def test_one_kernel_equals_the_plain_path(scheme, stochastic, fused, monkeypatch):
    m = schisto.loads(SIR.format(scheme))
    fast = m.run(set=BETAS, stochastic=stochastic)
    monkeypatch.setenv("SCHISTO_FUSE", "0")
    plain = m.run(set=BETAS, stochastic=stochastic)
    assert fused == [True, False]
    np.testing.assert_allclose(fast.to_dataarray(), plain.to_dataarray(), rtol=1e-7 if scheme == "ode" else 1e-13)


def test_huffman_sweep_equals_single_runs_of_the_plain_path(fused, monkeypatch):
    m, rates = schisto.load("huffman"), np.linspace(0.004, 0.006, 200)
    fast = m.run(scenario="treatment", set={"F1": rates}).to_dataarray()
    assert all(fused)
    monkeypatch.setenv("SCHISTO_FUSE", "0")
    for sample in (0, 199):
        plain = m.run(scenario="treatment", set={"F1": rates[sample]}).to_dataarray()
        np.testing.assert_allclose(fast.sel(sample=sample), plain, rtol=1e-11)


def test_kernel_that_is_refused_falls_back(fused, monkeypatch):
    def missing(function):
        raise ImportError

    monkeypatch.setattr(single, "_one_kernel", missing)
    monkeypatch.setattr(single, "_marked", missing)
    found = schisto.loads(SIR.format("euler") + "; output twice = 2 * beta").run(set=BETAS)
    assert fused == [False]
    np.testing.assert_array_equal(found.twice[:, -1], 2 * BETAS["beta"])


def test_an_accelerator_takes_one_wide_batch(monkeypatch):
    m = schisto.loads(SIR.format("hazard"))
    expected = m.run(set=BETAS, stochastic=True)
    for module in (blocks, executables):
        monkeypatch.setattr(module, "on_accelerator", lambda: True)
    made, call = [], blocks.Blocks.__call__
    monkeypatch.setattr(blocks.Blocks, "__call__", lambda self, rows: made.append(self) or call(self, rows))
    np.testing.assert_array_equal(m.run(set=BETAS, stochastic=True).to_dataarray(), expected.to_dataarray())
    assert [(one.width, one.blocks, one.executable.fused) for one in made] == [(256, 1, False)]


def test_number_of_cores_changes_no_bit(monkeypatch):
    m, found = schisto.loads(SIR.format("ode")), []
    for cores in ("1", "3"):
        monkeypatch.setenv("SCHISTO_CORES", cores)
        found.append(m.run(set=BETAS).to_dataarray())
    np.testing.assert_array_equal(*found)
