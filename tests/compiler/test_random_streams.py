"""The random bits, and the exponentials and logarithms under the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from schisto.compiler.random import cell_keys, elementary, exponential, run_keys, stream_id, uniform

pytestmark = pytest.mark.usefixtures("strict_jax")
SIGNIFICANT = 1e-5


@pytest.fixture
def strict_jax():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        yield


def along(axis, size):
    """Uniform numbers for neighbouring values of one coordinate, with all the others held."""
    index, key = np.arange(size), jnp.asarray(run_keys(0, [0]))
    match axis:
        case "seed":
            keys = cell_keys(jnp.asarray(run_keys(index, 0)), 0, [0], ())
        case "run":
            keys = cell_keys(jnp.asarray(run_keys(0, index)), 0, [0], ())
        case "stream":
            keys = cell_keys(key, index.astype(np.uint64), [0], ())
        case "counter":
            keys = cell_keys(key, 0, index, ())
        case "cell":
            keys = cell_keys(key, 0, [0], (size,))
        case "number":
            return np.asarray(uniform(cell_keys(key, 0, [0], ()), index))
    return np.asarray(uniform(keys)).ravel()


def tuples_fit(columns, bins):
    cell = np.ravel_multi_index([(c * bins).astype(int) for c in columns], [bins] * len(columns))
    p = stats.chisquare(np.bincount(cell, minlength=bins ** len(columns))).pvalue
    return SIGNIFICANT < p < 1 - SIGNIFICANT


@pytest.mark.parametrize("size", [2**17, pytest.param(2**23, marks=pytest.mark.long)])
@pytest.mark.parametrize("axis", ["seed", "run", "stream", "counter", "cell", "number"])
def test_neighbours_are_independent_in_high_and_low_bits(axis, size):
    u = along(axis, size)
    assert u.min() > 0 and u.max() < 1
    assert len(np.unique(u)) >= size - 1
    for shift in 0, 22, 44:
        part = u * 2.0**shift % 1
        assert tuples_fit(part.reshape(-1, 4).T, 8)
        for lag in 1, 2, 3, 64, 4096:
            pairs = part[: size // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
            assert tuples_fit([pairs[:, 0].ravel(), pairs[:, 1].ravel()], 64)


@pytest.mark.long
@pytest.mark.parametrize("axis", ["seed", "run", "stream", "counter", "cell", "number"])
def test_birthday_spacings(axis):
    """Marsaglia's test, which lattices and counters with weak mixing fail: repeated spacings are Poisson."""
    halves = (along(axis, 2**23) * 2**26).astype(np.int64).reshape(8, -1, 2)
    spacings = np.sort(np.diff(np.sort(halves[..., 0] << 26 | halves[..., 1])))
    expected = 8 * (2**19) ** 3 / (4 * 2**52)
    assert abs((np.diff(spacings) == 0).sum() - expected) < 4 * np.sqrt(expected)


def test_streams_do_not_overlap_and_are_independent_across_every_axis():
    key, shape = jnp.asarray(run_keys(7, np.arange(16))), (4, 4)
    keys = [[cell_keys(key, stream_id(f"flow {i}"), [step], shape) for step in range(8)] for i in range(8)]
    u = np.stack([uniform(np.array(keys), n) for n in range(8)])
    assert len(np.unique(u)) == u.size
    for axis in range(u.ndim):
        moved = np.moveaxis(u, axis, 0)
        assert tuples_fit([moved[::2].ravel(), moved[1::2].ravel()], 32)


def test_the_bits_are_splitmix64_and_the_hash_is_blake2():
    first_outputs_for_seed_zero = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    expected = [((bits >> 12) + 0.5) / 2**52 for bits in first_outputs_for_seed_zero]
    assert uniform(jnp.zeros(3, np.uint64), np.arange(1, 4)).tolist() == expected
    assert stream_id("") == int.from_bytes(bytes.fromhex("e4a6a0577479b2b4"), "little")


def test_keys_are_the_same_on_the_host_and_for_a_counter_a_lane():
    seed, runs = np.uint64(2**64 - 1), np.arange(5)
    on_host = run_keys(seed, runs)
    assert isinstance(on_host, np.ndarray) and on_host.dtype == np.uint64
    np.testing.assert_array_equal(on_host, jax.jit(run_keys)(seed, runs))
    together = cell_keys(jnp.asarray(on_host), 2**64 - 1, runs, (2, 3))
    for run in runs:
        alone = cell_keys(jnp.asarray(on_host[run : run + 1]), 2**64 - 1, [run], (2, 3))
        np.testing.assert_array_equal(together[..., run], alone[..., 0])


def test_exponential_is_minus_the_log_of_uniform():
    keys = jnp.asarray(run_keys(3, np.arange(50_000)))
    np.testing.assert_allclose(exponential(keys, 5), -np.log(np.asarray(uniform(keys, 5))), rtol=1e-15)


SMALL = np.geomspace(1e-300, 1, 20_000)
WIDE = np.r_[np.linspace(-700, 700, 100_001), np.linspace(-2, 2, 100_001), SMALL, -SMALL]
NEAR_ONE = np.r_[np.linspace(0.01, 4, 100_001), 1 + SMALL, 1 - SMALL[:-1]]


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", WIDE),
        ("expm1", WIDE),
        ("log", np.r_[NEAR_ONE, SMALL, 1 / SMALL]),
        ("log1p", np.r_[NEAR_ONE - 1, SMALL, -SMALL[:-1], 1 / SMALL]),
    ],
    ids=["exp", "expm1", "log", "log1p"],
)
def test_elementary_functions_are_good_to_a_few_ulps(name, x):
    np.testing.assert_allclose(jax.jit(getattr(elementary, name))(x), getattr(np, name)(x), rtol=1e-15, atol=0)
