"""Solves for the unknowns by algebra, and caches a recipe that solves for other values without sympy."""

from __future__ import annotations

from typing import cast

from schisto import compiler
from schisto.compiler import cache, disk_cached, memory_cached

from ..steady_case import SteadyCase

_MOST_RECIPES = 8  # for one model. Each serves the values that make the same things vanish.


def start_by_algebra(steady_case: SteadyCase) -> compiler.steady.Start | None:
    """Solves for the unknowns by a cached recipe, or else by algebra. It gives None if they are left to numbers."""
    steady, key = compiler.steady, [repr(steady_case.form)]
    if not disk_cached("suits algebra", steady_case.form, lambda: steady.suits_algebra(steady_case.steady_equations())):
        return None
    recipes = memory_cached(("recipes", *key), lambda: cast("list[steady.Recipe]", cache.load("recipes", key) or []))
    if start := next(filter(None, (recipe.start(steady_case.settings) for recipe in recipes)), None):
        return start
    # Without a cache on disk, a recipe repays its making only in a process that tries other values.
    wanted = cache.is_on() or bool(steady_case.settings)
    solved = steady.derive_unknowns(
        steady_case.steady_equations(), steady_case.settings, formulas=False, chains=False, recipe=wanted
    )
    if solved is None:
        return None
    if solved.recipe:
        recipes[:] = [solved.recipe, *recipes][:_MOST_RECIPES]
        cache.save("recipes", key, recipes)
    return steady.Start(solved.arrays, solved.stability.unstable if solved.stability else None)
