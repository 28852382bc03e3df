"""An SIR of 1,000 people event by event, with 100 reports, 10,000 times."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import antimony
import numpy as np
import rebop
import roadrunner
from scipy import stats

import schisto

from .measure import Row, faster, race, slower

RUNS, FEWER = 10_000, 2000
SIR = """
    time { unit day; until 100; scheme ode; stochastic }
    compartments people { S = 990; I = 10; R = 0 }
    flow S -> I rate 4e-4 * I; flow I -> R rate 0.2"""


def with_rebop() -> Any:
    """Its core: the public `run` spends most of its time building a Dataset."""
    model, ends = rebop.Gillespie(), []
    model.add_reaction(4e-4, ["S", "I"], ["I", "I"])
    model.add_reaction(0.2, ["I"], ["R"])
    for seed in range(RUNS):
        model.gillespie.set_init({"S": 990, "I": 10})
        ends.append(model.gillespie.run(100, 100, params={}, seed=seed, sparse=None, var_names=None)[1]["S"][-1])
    return ends


def rows() -> Iterator[Row]:
    antimony.loadAntimonyString("S -> I; 4e-4*S*I; I -> R; 0.2*I; S = 990; I = 10; R = 0")
    runner, m = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName())), schisto.loads(SIR)
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, False

    def with_roadrunner() -> float:
        runner.reset()
        return float(runner.simulate(0, 100, 101)[-1, 1])

    ours, rust, sbml = race(
        lambda: m.run(runs=RUNS).S.values[:, -1],
        with_rebop,
        lambda: [with_roadrunner() for _ in range(FEWER)],
        rounds=3,
    )
    assert min(stats.ks_2samp(ours.result, np.array(peer.result)).pvalue for peer in (rust, sbml)) > 1e-3
    yield slower("Exact SIR, beside rebop's core", ours.seconds, rust.seconds)
    yield faster("Exact SIR, beside libroadrunner", ours.seconds, sbml.seconds * RUNS / FEWER)
