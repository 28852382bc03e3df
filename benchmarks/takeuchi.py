"""Takeuchi's 12 strategies, 100 runs each, beside NumPy vectorised over runs and cells."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import schisto

from .measure import Row, faster, once

RUNS = 100
TABLES = Path(__file__).parent.parent / "models"
# Coverage, by group if it differs; and the yearly rounds of treatment, snail control and rat control.
STRATEGIES = (
    *[(0.3, 1, 1, 0), (0, 0, 0, 0), (0.3, 1, 2, 0), (0.3, 2, 1, 0), (0.3, 2, 2, 0), (0.3, 1, 1, 1)],
    *[
        ([0, 1, 1, 0, 0, 0], 1, 0, 0),
        ([0, 0, 1, 1, 1, 0], 1, 0, 0),
        (0.7, 1, 1, 0),
        (0.7, 2, 2, 0),
        (1, 1, 1, 0),
        (1, 2, 2, 0),
    ],
)


def with_numpy(coverage: Any, treatments: int, snail_rounds: int, rat_rounds: int) -> Any:
    """The last week's prevalence in each run. Runs are the last axis, so that NumPy can reuse a sampler's set-up."""
    random = np.random.default_rng(0)
    draw, ages = random.binomial, np.loadtxt(TABLES / "takeuchi_ages.csv", delimiter=",", skiprows=1)
    people = np.loadtxt(TABLES / "takeuchi_initial.csv", int, delimiter=",", skiprows=1, usecols=3).reshape(
        105, 2, 3, 1
    )
    age = np.arange(105)[:, None]
    group = np.where(age >= 17, 3 + np.arange(3), np.digitize(age, [7, 13]))
    beta = 1e-6 * np.array([[0.375, 0.375, 2.51, 1.71, 2.48, 0.375], [0.375] * 6])[:, group].swapaxes(0, 1)[..., None]
    treated = (np.broadcast_to(coverage, 6)[group] * (age >= 4))[:, None, :, None]
    death, eggs, fertile = ages[:, 1:3, None, None], np.repeat(ages[:, 4] * ages[:, 5], 6), np.flatnonzero(ages[:, 3])
    share = [65 / 238, 35 / 238, 19 / 238, 5 / 188, 0, 89 / 188]
    state = np.zeros((4, 105, 2, 3, RUNS), int)
    s, e, i, r = state
    i += draw(people, 0.1, i.shape)
    s += people - i
    free, snails, rats, dogs = (np.full(RUNS, start) for start in (45_000 - 1980, 1980, 5120, 10))
    for week in range(1, 521):
        source = eggs @ i.reshape(-1, RUNS) + 0.212 * rats + 0.178 * 2333 * dogs + 63_000
        exposed, onset, cured, waned = draw(s, beta * snails), draw(e, 1 / 8), draw(i, 0.005), draw(r, 1 / 8)
        s += waned - exposed
        e += exposed - onset
        i += onset - cured
        r += cured - waned
        rats, dogs = rats + draw(16_000 - rats, np.minimum(1, 2.8e-5 * snails)), dogs + draw(100 - dogs, 3e-8 * snails)
        caught = draw(free, np.minimum(1, 2e-7 * source))
        state -= draw(state, death)
        died = draw(snails + caught, 0.383)
        free, snails, rats = free - caught + died, snails + caught - died, rats - draw(rats, 0.11)
        births = draw(state[:, fertile, 1].sum((0, 2)), ages[fertile, 3:4] / 52_000).sum(0)
        s[0] += random.multinomial(births, share).T.reshape(2, 3, RUNS)
        free += np.minimum(183, 45_000 - free - snails)
        prevalence = i.sum((0, 1, 2)) / state.sum((0, 1, 2, 3)) if week == 520 else None
        if treatments and week % (52 // treatments) == 0:
            taken = draw(state[:3], treated)
            state[:3] -= taken
            r += taken.sum(0)
        if snail_rounds and week % (52 // snail_rounds) == 0:
            free, snails = free - draw(free, 0.15), snails - draw(snails, 0.15)
        if rat_rounds and week % 52 == 0:
            rats -= draw(rats, 0.5)
        if week % 52 == 0:
            state[:, 1:], state[:, 0] = state[:, :-1].copy(), 0
    return prevalence


def rows() -> Iterator[Row]:
    m = schisto.load("takeuchi")

    def run() -> Any:
        return m.run(scenario=[f"s{k}" for k in range(12)], runs=RUNS, at=520, outputs="total").total.values[..., 0]

    first, ours, numpy = (
        once(run),
        once(run),
        once(lambda: np.array([with_numpy(*strategy) for strategy in STRATEGIES])),
    )
    errors = np.sqrt((ours.result.var(1) + numpy.result.var(1)) / RUNS)
    assert np.all(abs(ours.result.mean(1) - numpy.result.mean(1)) < 4 * errors)
    yield faster("Takeuchi, 12 strategies of 100 runs, beside NumPy", ours.seconds, numpy.seconds)
    yield faster("The same, compiling included", first.seconds, numpy.seconds)
