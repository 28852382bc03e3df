"""Badran's 200 years in daily steps, beside NumPy vectorised over ages."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import schisto

from .measure import Row, faster, race

DAYS = 200 * 365 - 1


def with_numpy() -> float:
    """The mean burden on the last day."""
    table = np.loadtxt(Path(__file__).parent.parent / "models" / "badran_contact.csv", delimiter=",", skiprows=1)
    area, minutes, contacts = table[np.searchsorted(table[:, 1], np.arange(76), "right") - 1, 3:].T
    uptake, shed, dying = 0.35 / 60 * area * minutes * contacts, minutes * contacts / 10, (np.arange(1, 77) / 76) ** 5
    people, worms, memory = np.full(76, 1000 / 76), np.zeros(76), np.zeros(76)
    snails, infected, miracidia, cercariae = 50_000.0, 50.0, 100_000.0, 0.0
    latent, exposures, shedding = [0.0] * 45, np.zeros((21, 76)), 500 * shed * people
    for day in range(DAYS):
        death, dose = 0.055 * snails / 50_000, 0.0325 * math.log1p(miracidia)
        chance = 1 - math.exp(-dose) * (1 + dose * (1 + dose / 2 * (1 + dose / 3 * (1 + dose / 4))))
        mature, latent[day % 45] = latent[day % 45] * (1 - death * (1 - death**45) / (1 - death)), infected
        exposure = uptake * math.log1p(cercariae)
        memory += worms * exposure
        miracidia, cercariae = 0.1 * miracidia + float(shedding @ worms), 0.4 * cercariae + 2500 * mature
        worms = (1 - 0.0008) * worms + exposures[day % 21] * (1 + memory) ** -0.25
        exposures[day % 21] = exposure
        snails, infected = snails + (0.055 - death) * snails, infected + chance * (snails - infected) - death * infected
        if (day + 1) % 365 == 0:
            born = 0.02 * (1 - people.sum() / 1000) * people.sum() + dying @ people
            people, worms, memory = (
                np.r_[born, ((1 - dying) * people)[:-1]],
                np.r_[0, worms[:-1]],
                np.r_[0, memory[:-1]],
            )
            shedding = 500 * shed * people
    return float(people @ worms / people.sum())


def rows() -> Iterator[Row]:
    m = schisto.load("badran")
    ours, numpy = race(lambda: float(m.run()["mean"][-1]), with_numpy, rounds=3)
    np.testing.assert_allclose(ours.result, numpy.result, rtol=1e-9)
    yield faster("Badran, 200 years, beside NumPy", ours.seconds, numpy.seconds)
