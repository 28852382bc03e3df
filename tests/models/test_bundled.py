"""The bundled models are described, and are the same models as the bare files in `cases/examples`."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import schisto
from schisto.loading import LIBRARY

EXAMPLES = Path(__file__).parents[1] / "cases" / "examples"
TWINS = sorted(path.stem for path in EXAMPLES.glob("*.schisto"))


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for path in (*EXAMPLES.iterdir(), *LIBRARY.glob("*.csv")):
        shutil.copy(path, folder)
    return lambda name: schisto.load(folder / f"{name}.schisto")


def test_the_list():
    assert schisto.bundled() == sorted([*TWINS, "barbour", "individuals", "macdonald", "sir"])
    assert len(TWINS) == 9


def test_huffman_is_the_example_itself():
    assert (LIBRARY / "huffman.schisto").read_bytes() == (EXAMPLES / "huffman.schisto").read_bytes()


@pytest.mark.filterwarnings("error::schisto.ModelWarning")
@pytest.mark.parametrize("name", schisto.bundled())
def test_every_parameter_and_variable_is_described(name):
    model = schisto.load(name)._source.model()
    assert model.description
    assert [one.name for one in (*model.parameters.values(), *model.variables.values()) if not one.description] == []


def test_takeuchi_marks_its_six_fitted_parameters():
    parameters = schisto.load("takeuchi")._source.model().parameters.values()
    fitted = {"snail_death", "rat_death", "background_eggs", "min_treat_age", "snail_kill", "snail_restock"}
    assert {one.name for one in parameters if re.search(r"\(fitted", one.description)} == fitted


def arguments(model):
    controls = model._source._controls
    return [(control.name.name, formal.name.name) for control in controls for formal in getattr(control, "formals", ())]


@pytest.mark.parametrize("name", TWINS)
def test_twins_have_the_same_names_and_equations(bare, name):
    ours, theirs = schisto.load(name), bare(name)
    assert (ours.scenarios, arguments(ours)) == (theirs.scenarios, arguments(theirs))
    one, other = ours._source.model(), theirs._source.model()
    assert (one.outputs, list(one.parameters)) == (other.outputs, list(other.parameters))
    for mine, twin in zip(one.parameters.values(), other.parameters.values(), strict=True):
        assert (mine.unit, mine.range is None, mine.prior is None) == (
            twin.unit,
            twin.range is None,
            twin.prior is None,
        )
        if not isinstance(mine.value, schisto.dsl.model.Unknown):
            np.testing.assert_equal(schisto.dsl.evaluate(one, mine.value), schisto.dsl.evaluate(other, twin.value))
    assert ours.equations() == theirs.equations()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "rosenfield" else pytest.mark.long) for name in TWINS]
)
def test_twins_give_the_same_numbers(bare, name):
    ours, theirs = schisto.load(name), bare(name)
    for scenario in (*ours.scenarios, *ours._source.controls):
        assert ours.equations(scenario=scenario) == theirs.equations(scenario=scenario), scenario
    first = (*ours._source.controls, *ours.scenarios[1:])[0]
    xarray.testing.assert_equal(ours.run(scenario=first), theirs.run(scenario=first))


def test_sir_ends_at_the_final_size():
    left = schisto.load("sir").run(at=1000)["S"].item()
    assert np.log(990 / left) == pytest.approx(3 * (1000 - left) / 1000, rel=1e-6)


def test_the_r0_of_seir_is_that_of_the_population_at_the_start():
    contacts, dt = np.array([[9, 6, 1], [2, 8, 1], [1, 3, 2]]), 0.25
    infectious_days = dt / (1 - np.exp(-dt / 5))
    assert schisto.load("seir").r0().value == pytest.approx(0.04 * infectious_days * max(np.linalg.eigvals(contacts)))


def test_barbour_settles_at_its_closed_form():
    to_people, to_snails = 0.0008 * 20_000 / 0.25, 4 * 500 / 20_000 / 2
    found = schisto.load("barbour").run(at=300)["prevalence"].item()
    assert found == pytest.approx((to_people * to_snails - 1) / (to_snails * (to_people + 1)), rel=1e-6)


def test_macdonald_dies_out_only_below_its_breakpoint():
    low, high = schisto.load("macdonald").run(set={"M": [0.1, 5], "I": [0, 500]}, at=400)["M"].values.ravel()
    infection = 0.3 * high * (1 - (1 + 2 * high) ** -0.5) / 2
    assert low == pytest.approx(0, abs=1e-8)
    assert high == pytest.approx(0.002 * 10_000 / 0.25 * infection / (infection + 4), rel=1e-6)
    assert high > 5
