"""How many times fewer seconds a fit needs with gradients than without, and with our optimiser than with SciPy's.

Both climb the same compiled likelihood from the same starts, in the same coordinates; compiling is not counted.
Without gradients, the time is that of the fastest of three optimisers, each stopped the moment that it is as good.
"""

import time
from contextlib import suppress
from importlib import import_module
from unittest.mock import patch

import numpy as np
from scipy import optimize

import schisto
from schisto.fitting.inputs import choose, read_data
from schisto.runtime import fitting
from schisto.runtime.fitting.optimiser import Iterate, minimise

from .measure import race

SMALL = """
time { unit day; until 60; report every 2; scheme ode }
param beta = 0.6 in 0.1..3
param gamma = 0.25 in 0.05..1
param reporting = 0.4 in 0.05..1
compartments people { S = 49_990; I = 10; R = 0 }
flow infection: S -> I rate beta * I / people
flow I -> R rate gamma
output expected = reporting * incidence(infection)
observe cases ~ poisson(expected)
"""
LARGE = """
time { unit day; step 6 hours; until 120; report every 4; scheme hazard }
dim age = 1..16
param beta[age] = 0.3 + 0.02 * age in 0.05..3
param gamma = 0.25 in 0.05..1
param reporting = 0.4 in 0.05..1
compartments people[age] { S = 9_998; I = 2; R = 0 }
flow infection: S -> I rate beta * sum(I) / sum(people)
flow I -> R rate gamma
output expected = reporting * incidence(infection)
observe cases ~ poisson(expected)
"""
SEARCH, PROFILES = (import_module(f"schisto.runtime.fitting.{name}") for name in ("search", "profiles"))
STARTS = 3
SAME = 1e-3  # in log-likelihood
RIVALS = {
    "Nelder-Mead": {"adaptive": True, "xatol": 1e-8, "fatol": 1e-8, "maxfev": 10**6, "maxiter": 10**6},
    "Powell": {"xtol": 1e-4, "ftol": 1e-12, "maxfev": 10**6},
    "COBYQA": {"maxfev": 10**5, "maxiter": 10**5},
}


class Finished(Exception):
    """At the optimum, or out of time."""


def without_gradients(objective, starts, method, best, patience):
    """The seconds to reach `best` from every start, or infinity if that takes longer than `patience`."""
    began, box = time.perf_counter(), objective.coordinates
    for start in starts:
        lowest = [np.inf, start]

        def value(z, lowest=lowest):
            if (found := objective(z)[0]) < lowest[0]:
                lowest[:] = found, z.copy()
            if found < best + SAME or time.perf_counter() - began > patience:
                raise Finished
            return min(found, 1e100)

        with suppress(Finished):
            while True:  # one that stops short starts again from there
                bounds = optimize.Bounds(box.low, box.high)
                optimize.minimize(value, lowest[1], method=method, bounds=bounds, options=RIVALS[method])
        if lowest[0] >= best + SAME:
            return np.inf
    return time.perf_counter() - began


def counts(model, random):
    expected = model.run()["expected"][1:]
    return expected.copy(data=random.poisson(expected)).rename("cases")


def by_lbfgsb(function, z, low, high, curvature=None, tolerance=1e-9):
    """SciPy's optimiser in the place of ours. It needs finite values, and stops on the same gain."""

    def finite(z):
        value, gradient = function(z)
        return min(value, 1e100), gradient

    z = np.clip(z, low, high)
    options = {"maxcor": 30, "ftol": tolerance / max(1, min(abs(function(z)[0]), 1e3)), "gtol": tolerance**0.5}
    found = optimize.minimize(finite, z, jac=True, method="L-BFGS-B", bounds=np.c_[low, high], options=options)
    return Iterate(found.x, *function(found.x))


def whole_fit(text):
    """A fit as a user asks for it, with its profile intervals, beside the same with L-BFGS-B inside."""
    model = schisto.loads(text)
    data = counts(model, np.random.default_rng(1))

    def theirs():
        with patch.object(SEARCH, "minimise", by_lbfgsb), patch.object(PROFILES, "minimise", by_lbfgsb):
            return model.fit(data)

    (ours, found), (seconds, other) = race(lambda: model.fit(data), theirs, rounds=2)
    for column in ("estimate", "low", "high"):
        np.testing.assert_allclose(found[column], other[column], rtol=1e-3)
    name = f"A fit of {found.sizes['parameter']} parameters with profiles, beside L-BFGS-B: times as fast"
    return name, seconds / ours, f"{ours:.2f} s against {seconds:.2f} s"


def row(text):
    model, random = schisto.loads(text), np.random.default_rng(1)
    case = model._study({}).only_case
    sheet = read_data(case.model, counts(model, random))
    estimated, _ = choose(case, None, "mode")
    data = fitting.FitData.match(case, sheet, [one.cells for one in estimated])
    exact, plain = (fitting.Objective(data, estimated, gradients=wanted) for wanted in (True, False))
    box = exact.coordinates
    truth = box.scatter(estimated, 0, random)[0]
    starts = np.clip(truth + random.uniform(-0.5, 0.5, (STARTS, exact.size)), box.low, box.high)
    for _ in range(3000):  # until its code has been optimised
        plain(truth)

    def climb():
        exact.trials.count = 0
        return [minimise(exact, start, box.low, box.high).value for start in starts]

    ((seconds, optima),) = race(climb, rounds=10)
    if np.ptp(optima) > SAME:
        raise RuntimeError(f"the starts led to different optima: {optima}")
    fastest = 20.0, None, 0
    for method in RIVALS:
        plain.trials.count = 0
        if (taken := without_gradients(plain, starts, method, min(optima), fastest[0])) < fastest[0]:
            fastest = taken, method, plain.trials.count
    theirs = f"{fastest[1]} {fastest[0]:.2f} s in {fastest[2]:,} runs" if fastest[1] else "a lower bound: none finished"
    name = f"A fit of {exact.size} parameters, with gradients against without"
    return name, fastest[0] / seconds, f"{seconds:.3f} s in {exact.trials.count:,} gradients; {theirs}"


def rows():
    return [row(SMALL), row(LARGE), whole_fit(SMALL), whole_fit(LARGE)]


if __name__ == "__main__":
    for name, ratio, detail in rows():
        print(f"{name}: {ratio:.1f} times ({detail})")
