"""Draws follow their laws, and depend on nothing but their own key and arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from schisto.compiler.random import cell_keys, counts, run_keys, sample, split, stream_id, uniform
from schisto.dsl import distributions, in_numpy
from schisto.runtime.batch.executables import executable

NAN, INF = np.nan, np.inf
ROWS, LANES, SIGNIFICANT = 256, 64, 1e-5
LONG = pytest.mark.long

LAWS = {
    "normal": stats.norm,
    "lognormal": lambda median, s: stats.lognorm(s, scale=median),
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": stats.beta,
    "exponential": lambda mean: stats.expon(scale=mean),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "student": stats.t,
    "hypergeometric": lambda n, marked, total: stats.hypergeom(total, marked, n),
    "poisson": stats.poisson,
    "negbinomial": lambda m, k: stats.nbinom(k, k / (k + m)),
    "binomial": stats.binom,
    "betabinomial": lambda n, p, total: stats.betabinom(n, p * total, (1 - p) * total),
    "leaving": lambda n, hazard: stats.binom(n, -np.expm1(-hazard)),
}
# fmt: off
CASES = {
    "normal": [(0, 1), (-1e6, 1e-3)],
    "lognormal": [(0.04, 0.5), (1e5, 4)],
    "uniform": [(-2, 5)],
    "gamma": [(0.02, 1), (0.5, 3), (0.999, 1), (1, 2), (7.5, 0.1), (1e4, 1), (1e12, 1), (1e15, 1)],
    "beta": [(0.02, 3), (0.5, 0.5), (1, 1), (2, 5), (1e6, 3), (1e8, 1e8)],
    "exponential": [(1e-6,), (3,)],
    "weibull": [(0.2, 1), (1, 2), (30, 1e4)],
    "student": [(1.2, 0, 1), (4, -3, 0.5), (1e6, 1, 2)],
    "hypergeometric": [(1, 3, 10), (5, 8, 20), (19, 8, 20), (40, 995, 1000), (500, 300, 1000), (200, 3 * 10**8, 10**9)],
    "poisson": [(0.002,), (0.3,), (1.2,), (12,), (99.9,), (100,), (1e4,), (1e9,), (1e15,)],
    "negbinomial": [(0.05, 1), (2, 1), (50, 0.04), (300, 0.24), (20, 1e6), (1e7, 10)],
    "binomial": [
        (1, 0.3), (2, 0.5), (8, 0.003), (20, 0.05), (3, 0.999), (199, 0.5), (200, 0.5), (201, 0.51), (9990, 0.01),
        (45_000, 0.02), (1000, 0.97), (10**4, 0.7), (10**6, 1 - 1e-7), (10**8, 1e-3), (1e15, 1e-15), (1e15, 2e-13),
        (1e15, 0.3),
    ],
    "betabinomial": [(1, 0.2, 3), (20, 0.3, 4), (10, 0.5, 0.002), (1000, 0.99, 50), (500, 0.001, 1e4)],
    "leaving": [(5, 1e-3), (30, 0.69), (30, 0.7), (50, 6), (1e4, 0.005), (1e4, 0.05), (1e12, 25), (1e12, 1e-11)],
}
CERTAIN = {
    "normal": [(3, 0, 3), (0, -1, NAN)],
    "lognormal": [(3, 0, 3), (0, 1, 0), (-1, 1, NAN), (1, -1, NAN)],
    "uniform": [(2, 2, 2), (3, 2, NAN)],
    "gamma": [(0, 1, 0), (2, 0, 0), (-1, 1, NAN), (1, -1, NAN)],
    "beta": [(0, 2, 0), (2, 0, 1), (0, 0, NAN), (-1, 3, NAN)],
    "exponential": [(0, 0), (-1, NAN)],
    "weibull": [(2, 0, 0), (0, 1, NAN), (1, -1, NAN)],
    "student": [(3, 2, 0, 2), (0, 2, 1, NAN), (3, 2, -1, NAN)],
    "hypergeometric": [(0, 0, 0, 0), (3, 0, 5, 0), (3, 5, 5, 3), (5, 2, 5, 2), (4.8, 2.2, 5, 2), (6, 2, 5, NAN)],
    "poisson": [(0, 0), (-1e-13, 0), (-1, NAN), (1e300, NAN)],
    "negbinomial": [(0, 2, 0), (-1, 2, NAN), (1, 0, NAN)],
    "binomial": [
        (0, 0.3, 0), (0, 1, 0), (7, 0, 0), (7, 1, 7), (1e15, 1, 1e15), (1e15, 0, 0), (6.7, 1, 7), (0.3, 0.9, 0),
        (1e15, 1 + 1e-13, 1e15), (7, -1e-13, 0), (7, 1 + 1e-9, NAN), (7, -1e-9, NAN), (-1, 0.5, NAN), (0, 2, NAN),
    ],
    "betabinomial": [(0, 0.3, 2, 0), (7, 0, 2, 0), (7, 1, 2, 7), (7, 1.1, 2, NAN), (7, 0.5, 0, NAN)],
    "leaving": [(7, 0, 0), (7, INF, 7), (1e15, 1e300, 1e15), (0, INF, 0), (7, -0.1, NAN), (INF, 0, NAN)],
}
# fmt: on
FAMILIES = [*(family for family in distributions.FAMILIES if family != "multinomial"), "leaving"]


@pytest.fixture(autouse=True)
def strict_jax():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        yield


def keys_for(name, shape, lanes=LANES, counter=0):
    return cell_keys(jnp.asarray(run_keys(1, np.arange(lanes))), stream_id(name), [counter], shape)


def natively(name, function):
    """As the runtime calls a sampler."""

    def call(keys, *args):
        return executable(name, function, keys, *args, lanes=keys.shape[-1])(keys, *args)

    return call


def sampler_for(family):
    return natively(("sample", family), lambda keys, *args: sample(family, keys, *args))


def draw(family, rows, counter=0):
    """A (ROWS, LANES) array of draws, whose rows take their arguments from `rows` in turn."""
    args = np.resize(np.array(rows, float), (ROWS, len(rows[0]))).T[..., None]
    return sampler_for(family)(keys_for(family, (ROWS,), counter=counter), *args)


def goodness_of_fit(x, law):
    """The p-value of chi-square on bins that reach as far into both tails as the sample can judge."""
    if (
        law.dist.name in ("binom", "poisson") and law.std() > 1e6
    ):  # SciPy is unreliable there, and the normal is within 1e-6
        law = stats.norm(law.mean(), law.std())
    tail = np.geomspace(10 / x.size, 0.02, 5)
    edges = np.unique(law.ppf(np.r_[tail, 0.05:0.96:0.025, 1 - tail]))
    edges = edges[law.sf(edges) > 5 / x.size]
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * x.size
    assert len(expected) > 1
    return stats.chisquare(np.bincount(edges.searchsorted(x.ravel()), minlength=len(expected)), expected).pvalue


@pytest.mark.parametrize("blocks", [3, pytest.param(300, marks=LONG)])
@pytest.mark.parametrize("family", FAMILIES)
def test_draws_follow_the_law(family, blocks):
    for i, args in enumerate(CASES[family]):
        x, law = np.stack([draw(family, [args], 1000 * i + j) for j in range(blocks)]), LAWS[family](*args)
        assert goodness_of_fit(x, law) > SIGNIFICANT, args
        if family != "leaving":
            assert distributions.FAMILIES[family].mean(in_numpy.NUMPY, *args) == pytest.approx(law.mean(), rel=1e-9)
        if hasattr(law.dist, "pmf"):
            assert (x == np.round(x)).all() and law.support()[0] <= x.min() and x.max() <= law.support()[1]


@pytest.mark.parametrize(("family", "args"), [("binomial", (1e15, 0.5)), ("poisson", (1e15,))])
def test_huge_counts_are_random_to_the_last_digit(family, args):
    assert stats.chisquare(np.bincount((draw(family, [args]) % 16).astype(int).ravel())).pvalue > SIGNIFICANT


@pytest.mark.parametrize("family", FAMILIES)
def test_certain_and_impossible_draws_stay_in_their_cells(family):
    ordinary = CASES[family][-1]
    spoilt = [
        (*ordinary[:i], bad, *ordinary[i + 1 :], NAN)
        for i in range(len(ordinary))
        for bad in (NAN, -INF, INF)
        if (family, i, bad) != ("leaving", 1, INF)
    ]
    cases = CERTAIN[family] + spoilt
    x = draw(family, [row for case in cases for row in (case[:-1], ordinary)])
    np.testing.assert_array_equal(x[::2].T, np.tile(np.resize([case[-1] for case in cases], ROWS // 2), (LANES, 1)))
    np.testing.assert_array_equal(x[1::2], draw(family, [ordinary])[1::2])


@pytest.mark.parametrize(
    ("family", "widths"),
    [(family, [1]) for family in FAMILIES] + [pytest.param(family, [2, 7, 8, 33], marks=LONG) for family in FAMILIES],
)
def test_the_width_of_a_block_changes_no_bit(family, widths):
    args = np.resize(np.array(CASES[family], float), (ROWS, len(CASES[family][0]))).T[..., None]
    whole, keys = draw(family, CASES[family]), keys_for(family, (ROWS,))
    for width in widths:
        narrow = sampler_for(family)(keys[:, -width:], *args)
        np.testing.assert_array_equal(narrow, whole[:, -width:])


@pytest.mark.parametrize("family", [f if f == "normal" else pytest.param(f, marks=LONG) for f in FAMILIES])
def test_xla_draws_the_same_under_vmap(family):
    keys, args = keys_for(family, (ROWS,))[:8], np.resize(np.array(CASES[family], float), (8, len(CASES[family][0])))
    mapped = jax.vmap(lambda keys, args: sample(family, keys, *args))(keys, args)
    np.testing.assert_allclose(mapped, draw(family, args)[:8], rtol=1e-12, atol=0)


def test_a_glance_never_contradicts_inversion(monkeypatch):
    """Even for numbers within rounding of the first two steps of the distribution."""
    n, p = (x.ravel() for x in np.meshgrid([1.0, 2, 3, 20, 1e4, 1e15], np.geomspace(1e-25, 0.5, 300)))
    n, p = n[n * p < 3], p[n * p < 3]
    steps = np.stack([1 - n * p, stats.binom.cdf(0, n, p), stats.binom.cdf(1, n, p)])[:, None]
    u = np.clip(steps + np.linspace(-3e-14, 3e-14, 121)[:, None], 1e-16, counts._SHRINK)
    n, p = np.broadcast_to(n, u.shape), np.broadcast_to(p, u.shape)
    inverted = np.asarray(jax.jit(counts._invert)(u, n, p))
    monkeypatch.setattr(counts, "uniform", lambda u: u)
    # Cell by cell, with -1 wherever the glance would not have been enough.
    monkeypatch.setattr(counts, "unless_rare", lambda usual, quick, *_: jnp.where(usual, quick(), -1))
    for glanced, values in (
        (counts._successes(None, u, n, p), {-1, 0, 1}),
        (counts._binomial(u / counts._SHRINK, n, p, p), {-1, 0}),
    ):
        assert values == set(np.unique(glanced))
        np.testing.assert_array_equal(glanced[glanced >= 0], inverted[glanced >= 0])


def test_the_most_extreme_numbers_invert_to_the_tails():
    n, p = np.array([199, 1e4, 1e15, 3]), np.array([0.5, 0.00999, 9.99e-14, 1e-3])
    for u in 2.0**-53, (1 - 2.0**-53) * counts._SHRINK:
        x = jax.jit(counts._invert)(np.full(4, u), n, p)
        assert (abs(x - stats.binom.ppf(u, n, p)) <= 1).all()


@pytest.mark.parametrize("family", [f if "binomial" in f else pytest.param(f, marks=LONG) for f in FAMILIES])
def test_every_sampler_can_be_traced_for_gradients(family):
    args, keys = jnp.array(CASES[family][0], float), keys_for(family, (3,))

    def total(args):
        return sample(family, keys, *args).sum()

    assert jax.eval_shape(jax.grad(total), args).shape == args.shape
    assert jax.eval_shape(jax.jacfwd(total), args).shape == args.shape


def test_continuous_draws_are_reparameterised():
    keys = keys_for("slopes", ())

    def slopes(family, *args):
        return jax.jit(lambda a: (sample(family, keys, *a), *jax.jacfwd(lambda a: sample(family, keys, *a))(a)))(args)

    x, by_mean, by_sd = slopes("normal", 1.0, 2.0)
    np.testing.assert_allclose([by_mean, by_sd], [np.ones(LANES), (x - 1) / 2], rtol=1e-12)
    x, by_median, by_sd = slopes("lognormal", 3.0, 0.5)
    np.testing.assert_allclose([by_median, by_sd], [x / 3, x * np.log(x / 3) / 0.5], rtol=1e-12)
    _, by_low, by_high = slopes("uniform", 1.0, 3.0)
    np.testing.assert_allclose([by_low, by_high], [1 - uniform(keys), uniform(keys)], rtol=1e-12)


SPLIT = natively("split", split)


def draw_split(n, shares, counter=0):
    people = np.resize(np.array(n, float), (ROWS, 1))
    parts = np.resize(np.array(shares, float), (ROWS, 4)).T[..., None]
    return SPLIT(keys_for("split", (4, ROWS), counter=counter), people, parts)


def test_a_split_follows_the_joint_multinomial_law():
    shares = [0.1, 0.6, 0.05, 0.25]
    x = np.concatenate([draw_split(3, shares, i).reshape(4, -1) for i in range(8)], axis=1)
    outcomes, seen = np.unique(x, axis=1, return_counts=True)
    assert len(seen) == 20
    assert stats.chisquare(seen, stats.multinomial.pmf(outcomes.T, 3, shares) * seen.sum()).pvalue > SIGNIFICANT


def test_a_large_split_keeps_everyone_and_its_tiny_shares():
    shares = np.array([0.7, 0, 0.3 - 1e-14, 1e-14])
    x = draw_split(1e15, shares)
    assert (x.sum(0) == 1e15).all() and (x[1] == 0).all()
    for i in 0, 3:
        assert goodness_of_fit(x[i], stats.binom(1e15, shares[i])) > SIGNIFICANT


@pytest.mark.parametrize(
    ("n", "shares", "expected"),
    [
        (6.7, [0, 1, 0, 0], [0, 7, 0, 0]),
        (1e15, [1 - 1e-10, 0, 0, -1e-16], [1e15, 0, 0, 0]),
        (5, [0, 0, 0, 1], [0, 0, 0, 5]),
        (0, [0, 0, 0, 0], [0, 0, 0, 0]),
        *[(n, [0.25] * 4, [NAN] * 4) for n in (-1, NAN, INF)],
        *[(5, [a, b, 0, 0], [NAN] * 4) for a, b in [(0, 0), (0.5, 0.5 + 1e-8), (1.1, -0.1), (NAN, 1), (INF, 0)]],
    ],
)
def test_certain_and_impossible_splits(n, shares, expected):
    x = draw_split([n, 50], [shares, [0.25] * 4])
    np.testing.assert_array_equal(x[:, 0, 0], expected)
    np.testing.assert_array_equal(x[:, 1::2], draw_split(50, [0.25] * 4)[:, 1::2])


def test_a_split_has_one_size_of_code_and_takes_one_share():
    def lines(k):
        return str(jax.make_jaxpr(split)(keys_for("split", (k,)), 5.0, np.full((k, 1), 1 / k))).count(" = ")

    assert lines(300) == lines(3)
    assert split(keys_for("split", (1,), lanes=2), np.array([3.0, 4]), np.ones((1, 1))).tolist() == [[3, 4]]
