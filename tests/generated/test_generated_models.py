"""Random models, each in a random form, against oracles that share no code with the product.

The oracles know only days, the plain sizes and the plain strata, so every check is also one of invariance.
`SCHISTO_SEEDS=0..2000` checks those models instead of the usual sample.
"""

import os
import warnings

import numpy as np
import pytest

import schisto
from schisto.compiler.steady import dynamics
from schisto.compiler.steady.algebra import solving, worker
from schisto.runtime.steady.equilibria import large

from .files import DAYS, Form, form_of, text_of
from .models import generate
from .oracles import Oracle, slope

TIMES = [1, 20, 100, 400, 1000]  # days
BUDGET = 0.3  # seconds of algebra, after which numbers take over
SLOW = {7, 15}
SAMPLE = [*sorted(set(range(24)) - SLOW), 1371, 1968]  # the last two all but balance births and deaths
LONGER = [*sorted(SLOW), *range(24, 240)]


class Case:
    def __init__(self, seed, form=None, linear=False):
        self.model, self.form = generate(seed, linear=linear), form or form_of(seed)
        self.oracle, self.draw = Oracle(self.model), np.random.default_rng(seed)
        print(text := text_of(self.model, self.form))  # shown if the test fails
        self.product = schisto.loads(text)

    def state(self, equilibrium):
        """Each variable by site, in the oracle's sizes."""
        sites = [f"[site={site}]" for site in range(self.model.sites)] if self.model.sites > 1 else [""]
        sizes = {name: [equilibrium[f"all_{name}{site}"] for site in sites] for name in self.model.start}
        return {name: np.array(each) / self.form.scale for name, each in sizes.items()}

    def check_slopes(self, found, measure, tolerance):
        """Along a random mixture of all the parameters that have a gradient, and along one of them."""
        elasticities = dict(zip(found.parameter.values, found.elasticity.values, strict=True))
        weights = {name: np.zeros(one.value.shape) for name, one in self.model.parameters.items()}
        cells = {cell_name(name, at): (name, at) for name, each in weights.items() for at in np.ndindex(each.shape)}
        given = [cell for cell in cells if np.isfinite(elasticities.get(cell, np.nan))]
        assert given == list(cells)
        for chosen in (given, [self.draw.choice(given)]):
            mixture = {cell: self.draw.uniform(-1, 1) * (cell in chosen) for cell in cells}
            for cell, (name, at) in cells.items():
                weights[name][at] = mixture[cell]
            terms = np.array([elasticities[cell] * mixture[cell] for cell in chosen])
            size = max(1, np.abs(terms).sum())
            expected = slope(lambda oracle: np.log(measure(oracle)), self.model, weights, 1e-3 / size)
            assert terms.sum() == pytest.approx(expected, abs=tolerance * size), chosen


def cell_name(name, at):
    return name + (f"[{', '.join(f'{dim}={n}' for dim, n in zip(('site', 'other'), at, strict=False))}]" if at else "")


def r0(seed):
    case = Case(seed)
    assert case.product.r0().value == pytest.approx(case.oracle.r0(), rel=1e-7)


def gradient_of_r0(seed):
    case = Case(seed)
    case.check_slopes(case.product.sensitivity("r0"), Oracle.r0, 1e-5)


def runs(seed):
    case = Case(seed)
    found = case.product.run(at=[f"{time} days" for time in TIMES])
    for name, expected in case.oracle.run(TIMES).items():
        sizes = found[name if name == "cases" else f"all_{name}"].values.reshape(expected.shape)
        np.testing.assert_allclose(sizes / case.form.scale, expected, rtol=1e-5, atol=1e-150, err_msg=name)


def gradient_of_run(seed):
    case = Case(seed)
    name, time, site = case.draw.choice(["S", "I"]), int(case.draw.choice([20, 100, 300])), case.model.sites - 1
    name = name if case.oracle.run([time])[name][0, site] else "S"  # the first cases may infect nobody
    found = case.product.sensitivity(cell_name(f"all_{name}", (site,) if site else ()), f"{time} days")
    case.check_slopes(found, lambda oracle: oracle.run([time])[name][0, site], 1e-5)


def stochastic_means(seed):
    case, count = Case(seed, form_of(seed)._replace(scale=1.0, split=False), linear=True), 2000
    found = case.product.run(at=["5 days", "40 days"], stochastic=True, runs=count, seed=seed)
    for name, expected in case.oracle.run([5, 40]).items():
        sizes = found[name if name == "cases" else f"all_{name}"].values.reshape(count, *expected.shape)
        assert (sizes >= 0).all() and (sizes == sizes.round()).all(), name
        # A rare count may never be seen: its variance is about its mean.
        error = np.sqrt(np.maximum(sizes.var(0), np.minimum(expected, 1)) / count)
        assert (np.abs(sizes.mean(0) - expected) <= 5 * error + 3 / count).all(), name


def equilibria(seed):
    """A long run ends at a listed equilibrium that is not unstable; and infection invades where R0 says."""
    case = Case(seed)
    oracle, listed, number = case.oracle, case.product.equilibria(), case.oracle.r0()
    names = [name for name in case.model.start if name not in case.model.groups.get("dead", ())]
    size = oracle.start.sum()

    def near(x):
        sizes = oracle.read(x)
        return [
            one for one in listed if all(np.allclose(case.state(one)[n], sizes[n], 1e-5, 1e-9 * size) for n in names)
        ]

    (clear,) = [one for one in near(oracle.disease_free) if not one.infected]
    rate = clear.eigenvalue.real / DAYS[case.form.unit]
    assert rate > 0 if number > 1 else rate < 1e-12
    end = oracle.settled(oracle.start)
    if end is not None and end[oracle.infected].sum() > 1e-9 * size and oracle.is_at_rest(end):
        (reached,) = near(end)
        assert reached.infected and (reached.stable or reached.free)
    for one in listed:
        if not sum(case.state(one)[name] for name in case.model.groups["people"]).all():
            assert not one.stable or case.model.demography != "logistic", one  # an empty site would fill
        elif one.infected:
            x = oracle.with_stages(case.state(one))
            assert oracle.is_at_rest(x), one
            assert one.free or oracle.returns_to(x, one.eigenvalue / DAYS[case.form.unit]) in (one.stable, None), one


def itself(seed):
    """What the oracles do not say: how many equilibria there are, and their eigenvalues."""
    cases = Case(seed, Form()), Case(seed, form_of(seed)._replace(split=False))
    plain, other = (case.product.equilibria() for case in cases)
    assert [(one.infected, one.stable, len(one.free)) for one in other] == [
        (one.infected, one.stable, len(one.free)) for one in plain
    ]
    for one, same in zip(plain, other, strict=True):
        assert same.eigenvalue / DAYS[cases[1].form.unit] == pytest.approx(one.eigenvalue, rel=1e-5, abs=1e-10)
        for name, sizes in cases[0].state(one).items():
            np.testing.assert_allclose(cases[1].state(same)[name], sizes, rtol=1e-6, err_msg=name)


CHECKS = [gradient_of_r0, runs, equilibria, gradient_of_run, stochastic_means, gradient_of_r0, equilibria, itself]
ROUTES = ["algebra", "dense", "algebra", "sparse", "algebra"]


def seeds():
    if chosen := os.environ.get("SCHISTO_SEEDS"):
        return range(*map(int, chosen.split("..")))
    return [*SAMPLE, *(pytest.param(seed, marks=pytest.mark.long) for seed in LONGER)]


@pytest.mark.parametrize("seed", seeds())
def test_a_generated_model(seed, monkeypatch):
    monkeypatch.setattr(solving, "within", lambda _, *call: worker.within(BUDGET, *call))
    # Small models are sent down the routes of large ones too.
    if (route := ROUTES[seed % len(ROUTES)]) != "algebra":
        monkeypatch.setattr(dynamics, "MOST_CELLS", 0)
    if route == "sparse":
        monkeypatch.setattr(large, "_FEW_CELLS", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", schisto.ModelWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="schisto")
        warnings.filterwarnings("ignore", ".*W1030")  # the oracles take the same steps
        r0(seed)
        CHECKS[seed % len(CHECKS)](seed)
