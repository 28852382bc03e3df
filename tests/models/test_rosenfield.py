"""Rosenfield and Gestrin (1978), on invented inputs, against values from separately written equations."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import schisto

REFERENCE = pandas.read_csv(Path(__file__).parent / "data" / "rosenfield_reference.csv")
QUICK = ["base", "eggs_poisson", "import", "random"]


@pytest.fixture(scope="module")
def model():
    return schisto.load("rosenfield")


@pytest.mark.parametrize(
    "variant", [pytest.param(one, marks=() if one in QUICK else pytest.mark.long) for one in REFERENCE.variant.unique()]
)
def test_every_age_and_time(model, variant):
    rows = REFERENCE[REFERENCE.variant == variant]
    found = model.run(scenario="baseline" if variant == "base" else variant)
    assert list(found["time"].values) == list(rows.t)
    assert found["y"].values == pytest.approx(rows[[f"y_age{age}" for age in range(2, 10)]].to_numpy(), rel=1e-6)
    for name in ("overall", "total_N"):
        assert found[name].values == pytest.approx(rows[name].to_numpy(), rel=1e-6), name


def test_incidence_and_pairing():
    model = schisto.loads("""
        model pairing extends rosenfield
        dim clumping = 1..3
        param k[clumping] = [1e7, 1, 0.25]
        let pairs = paired(2, k)
        let worms = root(m in 0..1000: paired(m, k) == 0.6)
    """)
    found = model.run(outputs=["I", "pairs", "worms"], at=0).isel(time=0)
    assert found["I"].sel(age=2).item() == pytest.approx(0.17971726, rel=1e-6)
    assert found["pairs"].values == pytest.approx([0.39957640, 0.33333333, 0.23986966], rel=1e-6)
    assert found["worms"].values[:2] == pytest.approx([2.9797278, 5.0894542], rel=1e-6)


@pytest.mark.long
def test_noise_brings_no_infection_in(model):
    found = model.run(scenario="clean + noisy", stochastic=True, runs=20)
    assert np.all(found["y"].values == 0)
