"""The fast path against the plain one."""

import numpy as np

import schisto
from schisto.runtime.batch import blocks, executables

SIR = """
    time {{ unit day; step 1; until 30; report every 10; scheme {} }}
    param beta = 0.4
    compartments people {{ S = 990; I = 10; R = 0 }}
    flow S -> I rate beta * I / people; flow I -> R rate 0.1
    every 7 {{ move 10% of S -> R }}"""
BETAS = {"beta": np.linspace(0.1, 0.9, 150)}


def test_an_accelerator_takes_one_wide_batch(monkeypatch):
    m = schisto.loads(SIR.format("hazard"))
    expected = m.run(set=BETAS, stochastic=True)
    for module in (blocks, executables):
        monkeypatch.setattr(module, "on_accelerator", lambda: True)
    made, call = [], blocks.Blocks.__call__
    monkeypatch.setattr(blocks.Blocks, "__call__", lambda self, rows: made.append(self) or call(self, rows))
    np.testing.assert_array_equal(m.run(set=BETAS, stochastic=True).to_dataarray(), expected.to_dataarray())
    assert [(one.width, one.blocks) for one in made] == [(256, 1)]


def test_number_of_cores_changes_no_bit(monkeypatch):
    m, found = schisto.loads(SIR.format("ode")), []
    for cores in ("1", "3"):
        monkeypatch.setenv("SCHISTO_CORES", cores)
        found.append(m.run(set=BETAS).to_dataarray())
    np.testing.assert_array_equal(*found)


def test_lists_of_other_numbers_compile_nothing(compilations):
    text = SIR.format("euler") + "\ndim age = 0..2\noutput burden = sum(w * I)\nparam w[age] = "
    first = schisto.loads(text + "[0, 1, 1]").run(outputs="burden")
    with compilations() as seen:
        second = schisto.loads(text + "[2, 0.5, 3.5]").run(outputs="burden")
    np.testing.assert_allclose(second.burden, 3 * first.burden, rtol=1e-14)
    assert not seen
