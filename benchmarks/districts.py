"""A hierarchical fit of 200 districts and 404 parameters, beside NumPyro on a version written by hand in JAX.

Each runs one chain at each of three seeds, in doubles. Warm-up is counted and compiling is not. The peer has the best
of the settings tried: the centred form, a diagonal metric, and short trees in warm-up. Non-centred it is five times as
slow. Both effective sizes are the least over all parameters, by one formula.
"""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import optimize

import schisto
from schisto.runtime.fitting import Posterior

from .measure import Row, once

CASE = Path(__file__).parents[1] / "tests" / "cases" / "districts"
MODEL, SURVEYS = CASE / "districts.schisto", CASE / "surveys.csv"
DRAWS, K = 600, 0.24
START = {"typical": 3.0, "spread": 0.7, "cov_mean": 0.5, "cov_conc": 8.0, "M0": np.full(200, 3.0)}
START |= {"cov": np.full(200, 0.5)}
MEANS, DEVIATIONS = np.array([4.702, 0.917, 0.3889, 10.04]), np.array([0.319, 0.049, 0.0109, 1.08])  # of a long run


def prevalences(start, coverage):
    """In 2015, 2020 and 2025, each before that year's treatment."""

    def fecundity(worms):
        return jnp.exp(-(K + 1) * jnp.log(1 + worms * (0.01 / K)))

    at_rest = 1 / fecundity(start)

    def year(worms, _):
        worms *= 1 - 0.863 * coverage
        for _ in range(4):
            worms += (fecundity(worms) * at_rest - 1) * worms * (0.25 / 5.7)
        return worms, worms

    later = jax.lax.scan(year, start, length=9)[1]  # nothing moves in the first year
    return 1 - jnp.exp(-K * jnp.log(1 + jnp.stack([start, later[3], later[8]]) / K))


def by_hand(examined, positive):
    """The ranges of three of the priors lie far outside the posterior, and are left out."""
    typical = numpyro.sample("typical", dist.LogNormal(np.log(3), 1))
    spread = numpyro.sample("spread", dist.LogNormal(0, 0.7))
    mean = numpyro.sample("cov_mean", dist.Uniform(0.01, 0.99))
    concentration = numpyro.sample("cov_conc", dist.LogNormal(np.log(10), 1))
    with numpyro.plate("district", 200):
        start = numpyro.sample("M0", dist.LogNormal(jnp.log(typical), spread))
        coverage = numpyro.sample("cov", dist.Beta(mean * concentration, (1 - mean) * concentration))
    share = prevalences(start, coverage)
    numpyro.factor("surveys", (positive * jnp.log(share) + (examined - positive) * jnp.log(1 - share)).sum())


def least_effective(draws):
    np.testing.assert_array_less(np.abs(draws[:, :4].mean(0) - MEANS), 0.3 * DEVIATIONS)
    return Posterior(draws[None], 1.0).effective_size.min()


def sampling(columns):
    def theirs(key):
        kernel = NUTS(by_hand, init_strategy=init_to_value(values=START), max_tree_depth=(5, 10))
        chain = MCMC(kernel, num_warmup=DRAWS // 2, num_samples=DRAWS, progress_bar=False)
        chain.run(key, *columns)
        return jnp.column_stack([chain.get_samples()[name] for name in START])

    model, compiled = schisto.load(MODEL), jax.jit(theirs).lower(jax.random.key(0)).compile()

    def ours(seed, draws=DRAWS):
        return model.fit(SURVEYS, method="nuts", chains=1, iterations=draws, seed=seed)["draws"].values

    def rate(chain, seed):
        seconds, draws = once(lambda: np.asarray(chain(seed)))
        return least_effective(draws) / seconds

    chains = ours, lambda seed: compiled(jax.random.key(seed))
    with warnings.catch_warnings(action="ignore", category=schisto.ModelWarning):  # one short chain is too few
        ours(0, 20)
        rates = np.mean([[rate(chain, seed) for chain in chains] for seed in range(3)], axis=0)
    name = "NUTS on 200 districts, beside NumPyro by hand: times the effective draws a second"
    return Row(name, rates[0] / rates[1], f"{rates[0]:.0f} against {rates[1]:.0f}")


def mode(columns):
    """From cold. The peer's density must have no better point nearby."""
    seconds, found = once(lambda: schisto.load(MODEL).fit(SURVEYS))

    def loss(logs):
        values = dict(zip(START, jnp.split(jnp.exp(logs), [1, 2, 3, 4, 204]), strict=True))
        return -numpyro.infer.util.log_density(by_hand, columns, {}, values)[0]

    logs = np.log(found["estimate"].values)
    best = optimize.minimize(jax.jit(jax.value_and_grad(loss)), logs, jac=True, method="L-BFGS-B")
    np.testing.assert_allclose(best.x, logs, atol=1e-3)
    return Row("Their mode with Hessian intervals, from cold: seconds", seconds, "404 parameters, from 8 starts")


def rows():
    numpyro.enable_x64()
    table = pd.read_csv(SURVEYS).pivot(index="time", columns="district")
    columns = table["examined"].to_numpy(float), table["positive"].to_numpy(float)
    cold = mode(columns)
    return [sampling(columns), cold]
