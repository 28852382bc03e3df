"""Densities, cumulative distributions and quantiles, against SciPy and against mpmath at 60 digits."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from schisto.compiler.random import cumulative, density, log_density
from schisto.dsl import distributions
from schisto.dsl.in_numpy import scipy_quantile

NAN, INF = np.nan, np.inf
ROWS = 64
LONG = pytest.mark.long


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def log_choose(n, x):
    return -mp.log(n + 1) - log_beta(x + 1, n - x + 1)


EXACT_LOG_DENSITY = {
    "normal": lambda x, m, sd: mp.log(mp.npdf(x, m, sd)),
    "lognormal": lambda x, m, s: mp.log(mp.npdf(mp.log(x), mp.log(m), s) / x),
    "uniform": lambda x, low, high: -mp.log(high - low),
    "gamma": lambda x, a, scale: a * mp.log(x / scale) - x / scale - mp.loggamma(a) - mp.log(x),
    "beta": lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log(1 - x) - log_beta(a, b),
    "exponential": lambda x, m: -x / m - mp.log(m),
    "weibull": lambda x, k, scale: mp.log(k / scale) + (k - 1) * mp.log(x / scale) - (x / scale) ** k,
    "student": lambda x, df, m, s: (
        -(df + 1) / 2 * mp.log1p(((x - m) / s) ** 2 / df) - log_beta(df / 2, 0.5) - mp.log(s * mp.sqrt(df))
    ),
    "hypergeometric": lambda x, n, k, total: log_choose(k, x) + log_choose(total - k, n - x) - log_choose(total, n),
    "poisson": lambda x, m: x * mp.log(m) - m - mp.loggamma(x + 1),
    "negbinomial": lambda x, m, k: log_choose(x + k - 1, x) + x * mp.log(m / (m + k)) + k * mp.log(k / (m + k)),
    "binomial": lambda x, n, p: log_choose(n, x) + x * mp.log(p) + (n - x) * mp.log(1 - p),
    "betabinomial": lambda x, n, p, t: (
        log_choose(n, x) + log_beta(x + p * t, n - x + (1 - p) * t) - log_beta(p * t, (1 - p) * t)
    ),
}
EXACT_CUMULATIVE = {
    "normal": mp.ncdf,
    "lognormal": lambda x, m, s: mp.ncdf(mp.log(x), mp.log(m), s),
    "uniform": lambda x, low, high: (x - low) / (high - low),
    "gamma": lambda x, a, scale: mp.gammainc(a, 0, x / scale, regularized=True),
    "beta": lambda x, a, b: mp.betainc(a, b, 0, x, regularized=True),
    "exponential": lambda x, m: -mp.expm1(-x / m),
    "weibull": lambda x, k, scale: -mp.expm1(-((x / scale) ** k)),
    "student": lambda x, df, m, s: (
        0.5
        + (x - m)
        / s
        * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -(((x - m) / s) ** 2) / df)
        / mp.sqrt(df)
        / mp.beta(df / 2, 0.5)
    ),
    "hypergeometric": lambda x, *args: sum(
        mp.exp(EXACT_LOG_DENSITY["hypergeometric"](j, *args)) for j in range(int(x) + 1)
    ),
    "poisson": lambda x, m: mp.gammainc(x + 1, m, mp.inf, regularized=True),
    "negbinomial": lambda x, m, k: mp.betainc(k, x + 1, 0, k / (k + m), regularized=True),
    "binomial": lambda x, n, p: mp.betainc(n - x, x + 1, 0, 1 - p, regularized=True),
    "betabinomial": lambda x, *args: sum(
        mp.exp(EXACT_LOG_DENSITY["betabinomial"](j, *args)) for j in range(int(x) + 1)
    ),
}
# fmt: off
# Rows are (x, *arguments).
POINTS = {
    "normal": [(0.3, 1, 2), (-30, 0, 1), (6, 0, 1)],
    "lognormal": [(0.05, 0.04, 0.5), (1e-9, 1, 1)],
    "uniform": [(1, -2, 5)],
    "gamma": [(0.7, 1, 2), (3, 2, 1), (1e-8, 0.1, 1), (3.9, 0.04, 1), (4.2, 0.04, 1), (5, 80, 1), (95, 100, 1)],
    "beta": [(0.3, 1, 1), (0.6, 2, 3), (0.5, 0.01, 0.02), (1e-6, 4, 2.5), (0.999, 300, 0.5), (0.41, 200, 300)],
    "exponential": [(0.7, 2), (1e-9, 1), (60, 2)],
    "weibull": [(0.7, 1, 2), (3, 2.5, 2), (1e-8, 0.3, 1), (9, 3, 2)],
    "student": [(0.3, 3, 1, 2), (1, 4.5, 1, 2), (-40, 2, 0, 1), (7, 0.3, 0, 1), (-8, 300, 0, 1)],
    "hypergeometric": [(2, 5, 8, 20), (0, 10, 3, 40), (3, 12, 7.5, 30.2), (28, 100, 300, 1000)],
    "poisson": [(0, 2), (3, 1e-3), (9, 10), (10, 10), (2, 400), (1000, 980)],
    "negbinomial": [(0, 2, 1), (5, 2, 1), (1, 50, 2), (16, 0.01, 0.87), (300, 50, 0.04), (14_000, 900, 0.24),
                    (3, 200, 90)],
    "binomial": [(0, 10, 0.2), (3, 10, 0.5), (9, 10, 0.999), (2, 7.5, 0.3), (20, 1000, 0.3), (310, 1000, 0.3)],
    "betabinomial": [(0, 10, 0.2, 3), (4, 10, 0.5, 0.01), (7, 40, 0.9, 200)],
}
HUGE = {
    "gamma": [(1e12 + 1e6, 1e12, 1)],
    "beta": [(0.25001, 1e10, 3e10)],
    "student": [(2, 1e12, 0, 1), (1e100, 3, 0, 1)],
    "hypergeometric": [(30, 100, 3e11, 1e12), (3e5, 1e6, 3e8, 1e9)],
    "poisson": [(1e15 + 3e7, 1e15), (1e6, 1e-300), (1, 1e15), (0, 1e-20)],
    "negbinomial": [(7, 5, 1e14), (0, 5, 1e14), (1e9, 2e9, 0.5), (4, 1e6, 1e-8)],
    "binomial": [(5e11 + 1e6, 1e12, 0.5), (3, 1e15, 1e-15), (1e9, 1e9, 1 - 1e-9), (0, 5, 1e-20)],
    "betabinomial": [(30, 100, 0.3, 1e12), (3e8, 1e9, 0.3, 5), (1e9, 1e9, 0.3, 5)],
}
# Rows are (x, *arguments, density, cumulative).
EDGES = {
    "normal": [(1, 1, 0, INF, 1), (0, 1, 0, 0, 0), (0, 0, -1, NAN, NAN)],
    "lognormal": [(0, 1, 1, 0, 0), (-1, 1, 1, 0, 0), (2, 2, 0, INF, 1), (1, 0, 1, 0, 1), (1, -1, 1, NAN, NAN)],
    "uniform": [(0, 1, 3, 0, 0), (1, 1, 3, 0.5, 0), (3, 1, 3, 0.5, 1), (1, 1, 1, INF, 1), (1, 2, 0, NAN, NAN)],
    "gamma": [(0, 1, 2, 0.5, 0), (0, 2, 2, 0, 0), (0, 0.5, 2, INF, 0), (-1, 2, 2, 0, 0), (1, 0, 2, 0, 1),
              (1, 2, 0, 0, 1), (1e200, 2, 1, 0, 1)],
    "beta": [(0, 1, 3, 3, 0), (1, 3, 1, 3, 1), (0, 2, 2, 0, 0), (1, 2, 0.5, INF, 1), (2, 2, 2, 0, 1), (0.5, 0, 2, 0, 1),
             (0.5, 2, 0, 0, 0), (0.5, 0, 0, NAN, NAN)],
    "exponential": [(0, 2, 0.5, 0), (-1, 2, 0, 0), (0, 0, INF, 1), (1, 0, 0, 1), (1, -1, NAN, NAN), (1e200, 2, 0, 1)],
    "weibull": [(0, 1, 2, 0.5, 0), (0, 2, 2, 0, 0), (0, 0.5, 2, INF, 0), (-1, 2, 2, 0, 0), (1, 2, 0, 0, 1),
                (1, 0, 2, NAN, NAN), (1e200, 2, 1, 0, 1)],
    "student": [(0, 1, 0, 1, 1 / np.pi, 0.5), (1, 3, 1, 0, INF, 1), (0, 3, 1, 0, 0, 0), (0, 0, 0, 1, NAN, NAN)],
    "hypergeometric": [(0, 0, 0, 0, 1, 1), (0, 3, 0, 5, 1, 1), (3, 3, 5, 5, 1, 1), (2, 3, 5, 5, 0, 0),
                       (2, 5, 2, 5, 1, 1),
                       (3, 4, 2, 9, 0, 1), (0.5, 1, 1, 4, 0, 0.75), (-1, 2, 2, 5, 0, 0), (1, 6, 2, 5, NAN, NAN)],
    "poisson": [(0, 0, 1, 1), (1, 0, 0, 1), (20, 0, 0, 1), (-1, 2, 0, 0), (0.5, 2, 0, np.exp(-2)), (1, -1, NAN, NAN),
                (5, 1e-200, 0, 1), (1e200, 2, 0, 1)],
    "negbinomial": [(0, 0, 2, 1, 1), (3, 0, 2, 0, 1), (-1, 2, 1, 0, 0), (-1, 0, 1, 0, 0), (0.9, 2, 1, 0, 1 / 3),
                    (1, 2, 0, NAN, NAN), (5, 1e-200, 0.24, 0, 1), (0, 1e-200, 0.24, 1, 1), (1e200, 2, 1, 0, 1)],
    "binomial": [(0, 0, 0.3, 1, 1), (0, 0, 1, 1, 1), (0, 5, 0, 1, 1), (1, 5, 0, 0, 1), (5, 5, 1, 1, 1), (4, 5, 1, 0, 0),
                 (0, 5, 1, 0, 0), (6, 5, 0.5, 0, 1), (5, 5, 0.5, 1 / 32, 1), (0.5, 5, 0.5, 0, 1 / 32),
                 (50, 50, 1 + 1e-13, 1, 1), (1, 5, 1.1, NAN, NAN), (3, 5, 1e-200, 0, 1)],
    "betabinomial": [(0, 0, 0.3, 2, 1, 1), (0, 5, 0, 2, 1, 1), (1, 5, 0, 2, 0, 1), (5, 5, 1, 2, 1, 1),
                     (4, 5, 1, 2, 0, 0), (6, 5, 0.5, 2, 0, 1), (1.5, 4, 0.5, 2, 0, 0.4), (-1, 4, 0.5, 2, 0, 0),
                     (1e7 - 2, 1e7, 0.5, 2, 1 / (1e7 + 1), 1 - 2 / (1e7 + 1))],
}
# fmt: on
FAMILIES = [family for family in distributions.FAMILIES if family != "multinomial"]
FUNCTIONS = {"log_density": log_density, "density": density, "cumulative": cumulative}


@pytest.fixture(autouse=True)
def strict_jax():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), mp.workdps(60):
        yield


@cache
def compiled(names, family, modes):
    """Functions of a row, after each of the differentiations in `modes`, for many rows."""

    def function(row):
        return {name: FUNCTIONS[name](family, *row) for name in names}

    for mode in modes:
        function = {"f": jax.jacfwd, "r": jax.jacrev}[mode](function)
    return jax.jit(jax.vmap(function))


def evaluate(name, family, rows, modes=""):
    """Padding the rows lets the tests share their compilations."""
    function = compiled((name,) if modes else tuple(FUNCTIONS), family, modes)
    return np.asarray(function(np.resize(np.array(rows, float), (ROWS, len(rows[0]))))[name])[: len(rows)]


def exact(function, rows):
    return [float(function(*map(mp.mpf, row))) for row in rows]


@pytest.mark.parametrize("family", FAMILIES)
def test_values_match_mpmath(family):
    rows, huge = POINTS[family], HUGE.get(family, POINTS[family])
    logs = exact(EXACT_LOG_DENSITY[family], rows)
    np.testing.assert_allclose(evaluate("log_density", family, rows), logs, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(evaluate("density", family, rows), np.exp(logs), rtol=1e-12)
    np.testing.assert_allclose(evaluate("log_density", family, huge), exact(EXACT_LOG_DENSITY[family], huge), rtol=1e-9)
    np.testing.assert_allclose(evaluate("cumulative", family, rows), exact(EXACT_CUMULATIVE[family], rows), rtol=1e-12)


def edge_rows(family):
    args = POINTS[family][0][1:]
    return [*EDGES[family], (INF, *args, 0, 1), (-INF, *args, 0, 0), (NAN, *args, NAN, NAN)] + [
        (1, *args[:i], bad, *args[i + 1 :], NAN, NAN) for i in range(len(args)) for bad in (NAN, INF)
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_values_at_the_edges(family):
    table = np.array(edge_rows(family), float)
    rows, heights, totals = table[:, :-2], table[:, -2], table[:, -1]
    np.testing.assert_allclose(evaluate("density", family, rows), heights, rtol=1e-13)
    np.testing.assert_allclose(np.exp(evaluate("log_density", family, rows)), heights, rtol=1e-13)
    np.testing.assert_allclose(evaluate("cumulative", family, rows), totals, rtol=1e-13)


QUICK = [("cumulative", "negbinomial", "r"), ("log_density", "poisson", "rf")]
EVERY = [(n, f, m) for n in FUNCTIONS for f in FAMILIES for m in ("r", "rf")] + [
    ("cumulative", "negbinomial", modes) for modes in ("f", "ff", "rr", "fr")
]


@pytest.mark.parametrize(
    ("name", "family", "modes"), [c if c in QUICK else pytest.param(*c, marks=LONG) for c in EVERY]
)
def test_derivatives_match_mpmath_and_are_finite_at_the_edges(name, family, modes):
    reference = {
        "log_density": EXACT_LOG_DENSITY[family],
        "density": lambda *row: mp.exp(EXACT_LOG_DENSITY[family](*row)),
        "cumulative": EXACT_CUMULATIVE[family],
    }[name]
    first_real = int(distributions.FAMILIES[family].discrete)
    for row, found in zip(POINTS[family], evaluate(name, family, POINTS[family], modes), strict=True):
        size = float(abs(reference(*map(mp.mpf, row)))) + (name == "log_density")  # a log has an absolute error
        for index in np.ndindex(found.shape):
            if min(index) >= first_real and list(index) == sorted(index):
                orders = np.bincount(index, minlength=len(row)).tolist()
                expected = float(mp.diff(reference, tuple(map(mp.mpf, row)), orders, h=mp.mpf(10) ** -25))
                noise = 1e-12 * size / np.prod([min(abs(row[i]), 1) or 1 for i in index])
                assert found[index] == pytest.approx(expected, rel=1e-9, abs=noise), (row, index)
    edges = [row[:-2] for row in edge_rows(family)]
    if len(modes) > 1:  # the second derivative of log(1e-200) is beyond the floats
        edges = [row for row in edges if 1e-200 not in row]
    finite = np.isfinite(evaluate(name, family, edges, modes)).reshape(len(edges), -1).all(1)
    assert [row for row, good in zip(edges, finite, strict=True) if not good] == []


def test_the_slope_that_jax_lacks():
    assert evaluate("cumulative", "negbinomial", [(0, 2, 1)])[0] == pytest.approx(1 / 3, rel=1e-14)
    slopes = evaluate("cumulative", "negbinomial", [(0, 2, 1)], "r")[0]
    assert slopes.tolist() == pytest.approx([0, -1 / 9, (2 / 3 - np.log(3)) / 3], rel=1e-13)


def test_slopes_survive_where_a_count_is_certain():
    """A disease-free steady state has mean 0, and its stability needs the true slope."""
    rows = [(0, 0, 0.24), (1, 0, 0.24), (0, 1e-200, 0.24), (0, 1e-30, 0.24)]
    assert evaluate("cumulative", "negbinomial", rows, "r")[:, 1].tolist() == pytest.approx([-1, 0, -1, -1], rel=1e-12)
    x = np.arange(4.0)
    assert jax.jacfwd(lambda m: density("poisson", x, m))(0.0).tolist() == [-1, 1, 0, 0]
    assert jax.jacfwd(lambda p: density("binomial", x, 3, p))(1.0).tolist() == [0, 0, -3, 3]


def test_worm_loads_match_scipy_whatever_their_neighbours():
    bins = np.arange(49)
    x = (np.floor(1.22**bins) + bins - 1)[:, None, None]
    means, k = np.geomspace(1e-6, 3000, 40)[:, None], np.array([0.04, 0.24, 0.5, 0.87, 1, 10])
    found = cumulative("negbinomial", x, means, k)
    np.testing.assert_allclose(found, stats.nbinom.cdf(x, k, k / (k + means)), rtol=1e-12)
    assert jnp.all(found <= 1)
    alone = evaluate("cumulative", "negbinomial", [(count, means[30, 0], 0.24) for count in x.ravel()])
    np.testing.assert_allclose(alone, found[:, 30, 1], rtol=1e-14)


@pytest.mark.parametrize("rounds", [3, pytest.param(300, marks=LONG)])
@pytest.mark.parametrize("family", ["gamma", "beta", "poisson", "negbinomial", "binomial"])
def test_cumulatives_match_scipy_over_many_magnitudes(family, rounds):
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        a, b = 10 ** rng.uniform(-1.5, 5, (2, ROWS))
        n, p = np.ceil(a * 100), b / (b + 60)
        law, args = {
            "gamma": lambda: (stats.gamma(a, scale=b), (a, b)),  # noqa: B023
            "beta": lambda: (stats.beta(a, b), (a, b)),  # noqa: B023
            "poisson": lambda: (stats.poisson(a), (a,)),  # noqa: B023
            "negbinomial": lambda: (stats.nbinom(b, b / (a + b)), (a, b)),  # noqa: B023
            "binomial": lambda: (stats.binom(n, p), (n, p)),  # noqa: B023
        }[family]()
        x = law.ppf(stats.norm.cdf(rng.uniform(-5, 5, ROWS)))
        np.testing.assert_allclose(evaluate("cumulative", family, np.c_[x, *args]), law.cdf(x), rtol=1e-9)


def test_cumulatives_of_huge_counts_are_near_the_normal():
    z = np.array([-6, -1, 0, 0.01, 2])
    rows = [(5e13 + 5e6 * step, 1e14, 0.5) for step in z]
    np.testing.assert_allclose(evaluate("cumulative", "binomial", rows), stats.norm.cdf(z + 1e-7), rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_quantile_inverts_cumulative(family):
    u, args = np.array([0.001, 0.3, 0.55, 0.999]), POINTS[family][0][1:]
    x = scipy_quantile(family, u, *args)
    at, before = (evaluate("cumulative", family, [(point - back, *args) for point in x]) for back in (0, 1))
    if distributions.FAMILIES[family].discrete:
        assert (before < u).all() and (u <= at).all()
    else:
        np.testing.assert_allclose(at, u, rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "u", "args", "expected"),
    [
        ("normal", 0.3, (2, 0), 2),
        ("gamma", 0.3, (0, 1), 0),
        ("beta", 0.3, (2, 0), 1),
        ("poisson", 0, (4,), 0),
        ("negbinomial", 0.5, (4, 1e20), 4),
        ("binomial", 0, (6.7, 1), 7),
        ("betabinomial", 0.9, (5, 0, 2), 0),
        ("uniform", 0.5, (3, 2), NAN),
        ("normal", 1.5, (2, 0), NAN),
    ],
)
def test_quantiles_at_the_edges(family, u, args, expected):
    np.testing.assert_array_equal(scipy_quantile(family, u, *args), expected)
