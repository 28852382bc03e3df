"""Error control that follows each size, jumps that need their participants, and fluxes that overdraw."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import schisto

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

FAULTS = Path(__file__).parents[1] / "cases" / "faults"


def load(name):
    return schisto.load(FAULTS / f"{name}.schisto")


def model(body):
    return schisto.loads(f"time {{ unit day; until 100; scheme ode }}\n{body}")


def test_an_infection_that_almost_dies_out_comes_back_on_time():
    slow = load("trough").run(set={"beta": 0.3})
    assert (slow["cases"].sel(time=14600), slow["S"].sel(time=21900)) == approx((8785.1, 2792.5), abs=0.06)
    last = load("trough").run().sel(time=21900)
    assert (last["S"], last["cases"]) == approx((2706.29, 14590.3), rel=4e-6)


def test_the_unit_of_size_does_not_matter_unless_atol_is_given():
    assert load("tiny_units").run()["share"][-1] == approx(np.exp(-5), rel=1e-7)
    assert load("tiny_units").run(atol=1e-25)["share"][-1] == approx(np.exp(-5), rel=1e-6)
    assert load("tiny_units").run(atol=1e-10)["share"][-1] != approx(np.exp(-5), rel=1e-3)


def test_a_small_incidence_is_not_lost_against_its_total():
    assert load("tail").likelihood(FAULTS / "tail.csv")["log_likelihood"] == approx(-52.3825, abs=1e-4)


@pytest.mark.parametrize(("scheme", "step"), [("ode", None), ("hazard", 1)])
def test_incidence_keeps_its_relative_accuracy(scheme, step):
    decay = model("compartments c { A = 1e9 }\nflow loss: A -> outside rate 2\noutput lost = incidence(loss)")
    found = decay.run(scheme=scheme, step=step)["lost"].values[1:]
    np.testing.assert_allclose(found, 1e9 * np.exp(-2 * np.arange(100)) * -np.expm1(-2), rtol=1e-5)


@pytest.mark.parametrize("size", [1e-15, 1, 1e12])
def test_cells_that_hold_only_rounding_or_have_just_left_zero_do_not_stall_a_run(size):
    chain = model(f"""compartments people {{ A = {size}; B = 0 }}
        flow A -> B after erlang(50, 60)
        output drift = integral(people - {size})
        output lost = integral(1 - exp(-B / people))
        output B""")
    found = chain.run(at=[40, 60])
    assert found["B"].values / size == approx(stats.gamma.cdf([40, 60], 60, scale=50 / 60), rel=1e-6)
    assert np.abs(found["drift"]).max() < 1e-10 * size


@pytest.mark.parametrize("size", [1e-15, 1e12])
def test_a_negative_size_is_seen_in_any_unit(size):
    with pytest.warns(schisto.ModelWarning, match="`A` is negative"):
        model(f"compartments c {{ A = {size} }}\nflow A -> outside flux {size} / 90").run()


@pytest.mark.parametrize("options", [{}, {"scheme": "hazard", "step": 1}])
def test_a_jump_needs_its_participants(options):
    found = load("pairing").run(runs=50, **options).sel(time=50)
    assert (found["single"] == 1).all() and (found["pair"] == 1).all()


def test_so_does_one_with_two_sources():
    mating = model("compartments p { m = 2; f = 5; pair = 0 }\nflow m + f -> pair flux 1")
    found = mating.run(stochastic=True, runs=50, at=100)
    assert [np.unique(found[name]).tolist() for name in ("m", "f", "pair")] == [[0], [3], [2]]


@pytest.mark.parametrize(
    "line",
    [
        "doses.schisto --scheme hazard --step 1",
        "doses.schisto --scheme hazard --step 1 --set doses=101",
        "doses.schisto --scheme euler --step 1",
        "doses.schisto",
        "doses_wane.schisto",
    ],
)
def test_a_fixed_flux_from_an_emptied_compartment_is_named(line, cli, monkeypatch, tmp_path):
    monkeypatch.chdir(FAULTS)
    said = cli(f"run {line}").err
    flux = "flux min(doses, S / 2 days)" if "euler" in line else "flux min(doses, S / 1 day)"
    assert "`jab` goes on taking from `S`" in said and flux in said

    name = line.split()[0]
    rows = (f"flow jab: S -> V {flux}" if "jab" in row else row for row in Path(name).read_text().splitlines())
    (tmp_path / name).write_text("\n".join(rows))
    monkeypatch.chdir(tmp_path)
    assert cli(f"run {line}")[::2] == (0, "")


def test_it_is_named_in_one_stratum_of_many():
    text = """dim age = young, old
        compartments people[age] { S = [1e6, 50]; V = 0 }
        param doses[age] = 10
        flow jab: S -> V flux doses"""
    with pytest.warns(schisto.ModelWarning, match=r"`jab` goes on taking from `S`"):
        model(text).run(scheme="hazard", step=1)
