"""How many times fewer seconds a fit needs with gradients than without.

Both climb the same compiled likelihood from the same starts, in the same coordinates; compiling is not counted.
Without gradients, the time is that of the fastest of three optimisers, each stopped the moment that it is as good.
"""

import time
from contextlib import suppress

import numpy as np
from scipy import optimize

import schisto
from schisto.fitting.inputs import choose, read_data
from schisto.runtime import fitting
from schisto.runtime.fitting.optimiser import minimise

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


def row(text):
    model, random = schisto.loads(text), np.random.default_rng(1)
    expected = model.run()["expected"][1:]
    case = model._study({}).only_case
    sheet = read_data(case.model, expected.copy(data=random.poisson(expected)).rename("cases"))
    estimated, _ = choose(case, None, "mode")
    data = fitting.FitData.match(case, sheet, [one.cells for one in estimated])
    exact, plain = (fitting.Objective(data, estimated, gradients=wanted) for wanted in (True, False))
    box = exact.coordinates
    truth = box.scatter(estimated, 0, random)[0]
    starts = np.clip(truth + random.uniform(-0.5, 0.5, (STARTS, exact.size)), box.low, box.high)
    for _ in range(3000):  # until its code has been optimised
        plain(truth)

    def search():
        exact.trials.count = 0
        return [minimise(exact, start, box.low, box.high).value for start in starts]

    ((seconds, optima),) = race(search, rounds=10)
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
    return [row(SMALL), row(LARGE)]


if __name__ == "__main__":
    for name, ratio, detail in rows():
        print(f"{name}: {ratio:.1f} times ({detail})")
