"""Fits of published data, against independent references."""

import json
import os
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import schisto

CASES = Path(os.environ.get("SCHISTO_SUITES", "")) / "fits"
TABLES = files("schisto.models")
suite = pytest.mark.skipif(not CASES.is_dir(), reason="SCHISTO_SUITES has no folder `fits`")


def reference(name):
    return json.loads((CASES / f"{name}.json").read_text())


@suite
@pytest.mark.parametrize("name", ["boarding_school", "hepatitis_a"])
def test_estimates_and_profile_intervals(name):
    found, expected = schisto.load(CASES / f"{name}.schisto").fit(CASES / f"{name}.csv"), reference(name)
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-4)
    assert list(found["parameter"].values) == list(expected["estimates"])
    for parameter, values in expected["estimates"].items():
        ours = [found[column].sel(parameter=parameter).item() for column in ("estimate", "low", "high", "std_error")]
        assert ours == pytest.approx([values[key] for key in ("estimate", "low", "high", "se")], 2e-4)


@suite
def test_particle_filter():
    model = schisto.load(CASES / "boarding_school_chain.schisto")
    found = model.likelihood(CASES / "boarding_school.csv")
    assert found["log_likelihood"] == pytest.approx(reference("boarding_school_chain")["log_likelihood"], abs=0.1)
    assert 0.005 < found["std_error"] < 0.04


@suite
@pytest.mark.long
def test_posterior():
    text = (CASES / "boarding_school.schisto").read_text()
    priors = {
        "0.5..5": "in 0..20 ~ normal(2, 1)",
        "0.1..2": "in 0..10 ~ normal(0.4, 0.5)",
        "0.001..5": "~ gamma(1, 0.2)",
    }
    for bounds, prior in priors.items():
        text = text.replace(f"in {bounds}", prior)
    found = schisto.loads(text).fit(CASES / "boarding_school.csv", method="nuts", iterations=2500)
    expected = reference("boarding_school")
    for source, tolerance in (("posterior", 0.012), ("published", 0.02)):
        for name in sorted({"beta", "gamma", "phi_inv"} & set(expected[source])):
            ours = [found[column].sel(parameter=name).item() for column in ("estimate", "low", "high")]
            assert ours == pytest.approx(
                [expected[source][name][key] for key in ("mean", "low", "high")], abs=tolerance
            )
    beta, gamma = (found["draws"].sel(parameter=name) for name in ("beta", "gamma"))
    assert (beta / gamma).mean() == pytest.approx(expected["published"]["R0"]["mean"], abs=0.02)
    assert (found["divergences"], bool(np.all(found["r_hat"] < 1.01))) == (0, True)


def test_rosenfields_regression():
    text = """
    model regression extends rosenfield
    param sd = 0.1 in 0.001..10
    observe survey_incidence ~ lognormal(b0 * H^b1 * X^b2, sd)
    """
    data = pd.read_csv(TABLES / "rosenfield_illustrative_inputs.csv").assign(time=0)
    found = schisto.loads(text).fit(data, wrt=["b0=1e-6..10", "b1", "b2", "sd"])
    (b0, b1, b2, sd), errors = found["estimate"].values, found["std_error"].values[:3]
    assert [b0, b1, b2] == pytest.approx([0.016501687, 0.23216931, 0.51689573], 1e-6)
    t = np.array([b0 * np.log(b0), b1, b2]) / errors * np.sqrt(5 / 8)
    assert t == pytest.approx([-2.7980426, 1.2675439, 7.4013043], 1e-5)
    r2 = 1 - sd**2 / np.var(np.log(data.survey_incidence))
    assert [r2, r2 / 2 / ((1 - r2) / 5)] == pytest.approx([0.91860142, 28.213068], 1e-6)


@pytest.mark.long
def test_ishikawas_cure_rate():
    model, surveys = schisto.load("ishikawa"), pd.read_csv(TABLES / "ishikawa_surveys.csv")
    surveys = surveys.query("village == 'sto_thomas' and year <= 1995").eval("time = (year - 1986) * 365")
    found = model.fit(surveys, scenario="campaign", wrt="cure=0.3..1", starts=2)

    def loss(cure):
        run = model.run(scenario="campaign", set={"cure": cure}, outputs="human_prev", at=list(surveys.time))
        return -stats.binom.logpmf(surveys.positive, surveys.examined, run["human_prev"]).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.3, 1), options={"xatol": 1e-7})
    assert found["estimate"].item() == pytest.approx(best.x, 1e-4)
    assert [loss(found[end].item()) - best.fun for end in ("low", "high")] == pytest.approx([1.92073] * 2, 1e-3)
