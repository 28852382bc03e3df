"""A recipe gives what the algebra gives, to the bit, or else nothing."""

import pickle

import numpy as np
import pytest

from schisto import ModelError
from schisto.compiler import steady

from .by_algebra import CASES, SIS, arrays, load, solve

RICKER = """time { unit year; step 1 year; until 9 years; scheme euler }
state N = ?
param r = 1.5; param K = 100
change N = r * N * (1 - N / K)
infected N
"""
DYING_OUT = """time { unit day; until 9 days; scheme ode }
compartments people { S = ? }
param b = 0.1; param d = 0.2
flow outside -> S flux b * S
flow S -> outside rate d
"""
CHOICE = """time { unit day; until 9 days; scheme ode }
param size = 100; param limit = 150; param d = 0.1; param b = ?
compartments people { S = 2 * size; R = 0 }
param e = if size < limit then d else 3 * d
flow outside -> S flux b
flow S -> outside rate e
"""


def recipe_of(model, **settings):
    rest = steady.build_steady_equations(model, arrays(settings), controlled=False)
    return pickle.loads(pickle.dumps(steady.derive_unknowns(rest, arrays(settings), chains=False, recipe=True).recipe))


def agrees(model, recipe, **settings):
    start, solved = recipe.start(arrays(settings)), solve(model, **settings)
    assert {name: cells.tobytes() for name, cells in start.arrays.items()} == {
        name: cells.tobytes() for name, cells in solved.arrays.items()
    }
    assert start.unstable == solved.stability.unstable
    return start


@pytest.mark.parametrize(
    ("name", "varied"),
    [
        ("huffman", {"F1": 0.02, "F17": 1.5, "P3": 6700}),
        ("ishikawa", {"rats_per_human": 10}),
        ((CASES / "steady" / "inverse_hazard.schisto").read_text(), {"S": 700}),
    ],
    ids=["rates", "sizes", "logarithms"],
)
def test_other_values_give_the_bits_of_the_algebra(name, varied):
    model, random = load(name), np.random.default_rng(0)
    recipe = recipe_of(model)
    first = recipe.start({}).arrays
    for _ in range(3):
        start = agrees(model, recipe, **{name: value * random.uniform(0.9, 1.1) for name, value in varied.items()})
        assert any(np.any(start.arrays[name] != first[name]) for name in first)


def test_it_follows_the_solution_across_a_threshold():
    recipe = recipe_of(model := load(SIS))
    assert agrees(model, recipe, beta=0.2).arrays["I"] == 500
    assert agrees(model, recipe, beta=0.05).arrays["I"] == 0


def test_it_judges_stability_afresh_and_declines_at_the_margin():
    recipe = recipe_of(model := load(RICKER))
    assert [agrees(model, recipe, r=r).unstable for r in (1.9, 2.1)] == [False, True]
    assert recipe.start(arrays({"r": 2 + 1e-9})) is None


def test_it_declines_where_a_family_of_solutions_appears():
    recipe = recipe_of(model := load(DYING_OUT))
    agrees(model, recipe, b=0.15)
    with pytest.raises(ModelError, match="E1102"):
        solve(model, b=0.2)
    assert recipe.start(arrays({"b": 0.2})) is None


def test_it_declines_where_a_choice_goes_another_way_or_a_follower_is_set():
    recipe = recipe_of(model := load(CHOICE))
    assert agrees(model, recipe, size=120).arrays["b"] == 24
    assert recipe.start(arrays({"size": 160})) is None
    assert recipe.start(arrays({"e": 0.5})) is None
    assert agrees(model, recipe_of(model, e=0.4), e=0.5).arrays["b"] == 100


def test_a_repeated_condition_must_still_hold():
    recipe = recipe_of(model := load("huffman"), F18=1.492)
    agrees(model, recipe, F17=1.6, F18=1.6)
    assert recipe.start(arrays({"F18": 1.6})) is None
