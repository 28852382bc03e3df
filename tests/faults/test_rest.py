"""The state without infection, thresholds, and the checks that answers make of themselves."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import schisto
from schisto.compiler.steady import describe, dynamics
from schisto.runtime.steady.equilibria import large

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

CASES = Path(__file__).parents[1] / "cases"
JOURNAL = sorted((CASES / "journal").glob("*.json"))


@pytest.fixture(params=["algebra", "dense", "sparse"])
def load(request, monkeypatch):
    """Loads a case so that it takes the route of a model of any size, and shares no cached result with the others."""
    if request.param != "algebra":
        monkeypatch.setattr(dynamics, "MOST_CELLS", 0)
    if request.param == "sparse":
        monkeypatch.setattr(large, "_FEW_CELLS", 0)

    def loaded(name):
        return schisto.loads(f"{(CASES / 'faults' / f'{name}.schisto').read_text()}\nlet {request.param} = 1")

    return loaded


def elasticities(model):
    return dict(model.sensitivity("r0").elasticity.to_series())


def test_totals_that_hold_at_these_values_only_do_not_move_the_state_without_infection(load):
    model = load("closed_two_ends")
    assert model.r0().value == approx(2, rel=1e-10)
    assert model.r0().at["S"] == approx(1, rel=1e-10)
    assert model.r0(set={"beta": 0.3}).value == approx(1.2, rel=1e-10)
    (clear,) = model.equilibria()
    assert (clear["S"], clear.eigenvalue) == approx((1, 0.25))


def test_nor_do_they_withhold_a_gradient(load):
    assert elasticities(load("sird")) == approx({"beta": 1, "gamma": -0.2 / 0.22, "m": -0.02 / 0.22})


def test_a_population_that_grows_for_ever_is_taken_in_proportions(load):
    model = load("growing")
    assert model.r0().value == approx(10 * 5 / (5.03 * 2.04), rel=1e-10)
    assert "proportions" in str(model.r0())
    found = elasticities(model)
    assert (found["b"], found["d"]) == approx((-0.03 / 5.03 - 0.03 / 2.04, 0), abs=1e-9)


def test_its_endemic_proportions_are_those_of_a_long_run():
    model = schisto.load(CASES / "faults" / "growing.schisto")
    endemic, late = model.equilibria()[-1], model.run(at=1500, until=1500)
    total = sum(late[name].item() for name in "SEIR")
    assert [endemic[name] / 10_000 for name in "SEIR"] == approx([late[name].item() / total for name in "SEIR"], 1e-5)


def test_one_that_has_no_proportions_is_refused():
    text = (CASES / "faults" / "growing.schisto").read_text().replace("I / N", "I / 10_000")
    with pytest.raises(schisto.ModelError, match=r"E1158.*`N` grows for ever"):
        schisto.loads(text).r0()


def test_a_leaky_vaccine_has_one_threshold_and_the_right_stability_beside_it():
    found = schisto.load(CASES / "journal" / "leaky_vaccine.schisto").equilibria(vary={"phi": (0.01, 0.2)})
    (threshold,) = (one.at for one in found.bifurcations if one.kind == "threshold")
    assert threshold == approx(0.02535417542116354, rel=1e-6)
    for branch in found.branches:
        if not branch["I"].any():
            apart = np.abs(branch["phi"] - threshold) > 1e-7
            assert (branch["stable"] == (branch["phi"] > threshold))[apart].all()


@pytest.mark.parametrize("path", JOURNAL, ids=lambda path: path.stem)
def test_r0_of_models_from_journals(path):
    model, known = schisto.load(path.with_suffix(".schisto")), json.loads(path.read_text())
    assert model.r0().value == approx(known["r0"], rel=1e-9)
    found = elasticities(model)
    assert {name: found[name] for name in known["r0_elasticities"]} == approx(known["r0_elasticities"], abs=2e-6)


def test_a_formula_that_does_not_give_its_number_is_withdrawn(monkeypatch):
    closed_forms = describe.closed_forms
    monkeypatch.setattr(describe, "closed_forms", lambda *given: {x: f + 1 for x, f in closed_forms(*given).items()})
    model = schisto.loads("time { unit day; until 1; scheme ode }\nparam k = 0.37\nstate x = 0\nchange x = 1 - k * x")
    with warnings.catch_warnings(record=True, action="always") as caught:
        (found,) = model.equilibria()
    assert (found["x"], found.formulas) == (approx(1 / 0.37), {})
    assert "W1163" in str(caught[0].message)


def test_a_root_with_no_formula_is_found_at_any_size():
    text = """time {{ unit day; until 1; scheme ode }}
        compartments people {{ S = {0}; I = 0 }}
        flow S -> I rate 1 - exp(-I / {0}); flow I -> S rate 0.25
        infected I"""
    plain, huge, tiny = (schisto.loads(text.format(size)).equilibria()[-1]["I"] / size for size in (1, 1e20, 1e-20))
    assert (1 - np.exp(-plain)) * (1 - plain) == approx(0.25 * plain) and plain > 0.1
    assert (huge, tiny) == approx((plain, plain), rel=1e-10)
