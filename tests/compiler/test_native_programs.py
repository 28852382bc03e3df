"""Random programs, which try the back end's sharing of loops, reuse of buffers and updates in place."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from schisto.compiler import native
from schisto.compiler.native import translation

from .by_native import compiled

pytestmark = pytest.mark.usefixtures("x64")


def somewhere(x):
    return (x[0].sum(tuple(range(x.ndim - 2))) > 0.123).any() * (len(x) - 1)


UNARY = [
    lambda x: 0.5 * x - 1,
    lambda x: jnp.square(x) / (1 + x * x),
    lambda x: jnp.exp(-abs(x)),
    lambda x: jnp.full_like(x, 3.0),
    lambda x: x[None],
    lambda x: x.reshape(-1, x.shape[-1]),
]
ACROSS_LANES = [
    lambda x: x[..., :1],
    lambda x: x.mean(-1, keepdims=True),
    lambda x: x + jnp.arange(x.shape[-1]),
    lambda x: x * jnp.tanh(x.T.sum(0).max()),
    lambda x: lax.dynamic_index_in_dim(x, somewhere(x[None])),
    lambda x: lax.dynamic_update_index_in_dim(x, x[:1] * 2, somewhere(x[None]), 0),
    lambda x: lax.cond((x > 0.123).all(), lambda: x, lambda: x.at[0].set(x[-1])),
]
OF_ROWS = [
    lambda x: x[-1],
    lambda x: x[::2],
    lambda x: x[::-1],
    lambda x: x.mean(0),
    lambda x: (x * x[::-1]).mean(-2),
    lambda x: x.max(-2),
    lambda x: (x > 0.321).any(0) * 1.0,
    lambda x: jnp.moveaxis(x, 0, -2),
    lambda x: jnp.pad(x[1:], [(1, 0)] + [(0, 0)] * (x.ndim - 1), constant_values=2.0),
    lambda x: lax.dynamic_update_slice_in_dim(x, x[: len(x) // 2], 1, 0),
    lambda x: x.at[np.array([0, -1, 0])].add(x[0]),
]
BINARY = [
    jnp.add,
    jnp.minimum,
    lambda x, y: x * y / (1 + abs(y)),
    lambda x, y: jnp.where(x < y + 0.123, x, y - 1),
    lambda x, y: jnp.stack([x, y]),
    lambda x, y: jnp.stack([x, y], x.ndim - 1),
]


def like(value, model):
    value = value[..., : model.shape[-1]]
    rows = jnp.broadcast_to(value, (*value.shape[:-1], model.shape[-1])).reshape(-1, model.shape[-1])
    count = model.size // model.shape[-1]
    return jnp.tile(rows, (-(-count // len(rows)), 1))[:count].reshape(model.shape)


def random_program(seed, mixes_lanes=True, depth=0):
    """A function from arrays with the lanes last to as many of the same shapes, with loops, branches and calls."""

    def program(*given):
        chance, values = random.Random(seed), list(given)
        for _ in range(14 - 4 * depth):
            x, y, kind = chance.choice(values), chance.choice(values), chance.random()
            if kind < 0.2 and depth < 2:
                inner, form = random_program(chance.random(), mixes_lanes, depth + 1), chance.randrange(3)
                if form == 0:
                    values += lax.fori_loop(0, 3, lambda _, c: tuple(inner(*c, y)[:3]), (x, y, given[-1]))  # noqa: B023
                elif form == 1:
                    holds = (x > 0.123).any() if mixes_lanes else jnp.ones(1).sum() > chance.choice([0, 2])
                    values += lax.cond(holds, lambda *c: list(inner(*c)), lambda *c: list(c), x, y)  # noqa: B023
                else:
                    called = jax.jit(inner)
                    values += called(*called(x, y))
            elif kind < 0.55:
                values.append(chance.choice(BINARY)(x, like(y, x)))
            else:
                values.append(chance.choice(UNARY + ACROSS_LANES * mixes_lanes + OF_ROWS * (x.ndim > 1))(x))
            values = [value for value in values if value.ndim < 5 and value.size < 300 * value.shape[-1]]
        return [
            chance.choice([old / 2 + like(new, old), like(new, old)])
            for old in given
            for new in [chance.choice(values[-8:])]
        ]

    return program


def arguments_of(seed, lanes):
    numbers = np.random.default_rng(seed)
    return [numbers.normal(size=(*shape, lanes)) for shape in [(), (3,), (2, 3), (5, 4), (70,)]]


def seeds(quick, all_told):
    return [pytest.param(seed, marks=[pytest.mark.long] * (seed >= quick)) for seed in range(all_told)]


@pytest.fixture(autouse=True)
def calls_stay_calls(monkeypatch):
    monkeypatch.setattr(translation, "_MOST_REPEATED", 0)
    monkeypatch.setattr(translation, "_MOST_REPEATED_IN_BATCH", 0)


@pytest.fixture(autouse=True)
def guarded_memory(monkeypatch):
    """The workspace and each result start as rubbish, between margins that must be left as they were."""
    margins, empty = [], np.empty

    def guarded(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        room = np.full(size + 1024, 0xFF, np.uint8)
        margins.extend([room[:512], room[512 + size :]])
        return room[512 : 512 + size].view(dtype).reshape(shape)

    def call(self, *arguments, call=native.Loaded.__call__):
        with monkeypatch.context() as patch:
            patch.setattr(np, "empty", guarded)
            return call(self, *arguments)

    monkeypatch.setattr(native.Loaded, "__call__", call)
    yield
    assert np.empty is empty
    assert all((margin == 0xFF).all() for margin in margins)


@pytest.mark.parametrize("seed", seeds(25, 150))
def test_random_programs_equal_jax(seed):
    program, arguments = random_program(seed), arguments_of(seed, lanes := (8, 1, 16, 3)[seed % 4])
    expected = jax.jit(program, compiler_options={"xla_backend_optimization_level": 0})(*arguments)
    quick, optimised = (run(*arguments) for run in compiled(program, *arguments, lanes=lanes))
    for plain, ours, same in zip(expected, quick, optimised, strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-9)
        np.testing.assert_array_equal(ours, same)


@pytest.mark.parametrize("seed", seeds(25, 50))
def test_a_lane_has_the_bits_of_a_lone_run(seed):
    program, arguments = random_program(seed, mixes_lanes=False), arguments_of(seed, 8)
    last = [array[..., -1:] for array in arguments]
    together, alone = compiled(program, *arguments, lanes=8)[1](*arguments), compiled(program, *last)[0](*last)
    for wide, lone in zip(together, alone, strict=True):
        np.testing.assert_array_equal(wide[..., -1:], lone)


def workspace_of(function, *shapes):
    return native.translate(
        lambda *given: [function(*given)], [(shape, np.dtype(float)) for shape in shapes], 1
    ).workspace


def test_a_history_is_updated_in_place_and_dead_buffers_are_reused():
    def recorded(x):
        def step(number, history):
            row = history[number - 1] + x
            return lax.cond(number % 2 == 0, lambda h: h.at[number].set(row), lambda h: h, history)

        return lax.fori_loop(0, 1000, step, jnp.zeros((1000, len(x))))

    def smoothed(x):
        for _ in range(50):
            x = x + x[::-1] / 2
        return x

    assert workspace_of(recorded, (100,)) <= 4 * 832
    assert workspace_of(smoothed, (1000,)) <= 2 * 8000


@pytest.mark.parametrize("index", [-(2**63), -(2**31), -1, 70, 2**31, 2**61, 2**63 - 1])
def test_no_index_leaves_an_array(index):
    def promised(x, at):
        cells = x.at[at[None] * np.ones(9, int)]
        options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        window = lax.dynamic_slice_in_dim(x, at, 20, allow_negative_indices=False)
        changed = lax.dynamic_update_slice_in_dim(x, window + 1, at, 0, allow_negative_indices=False)
        return cells.get(**options), cells.set(2.0, **options), window, changed

    x = np.ones((70, 8))
    for run in compiled(promised, x, np.int64(index), lanes=8):
        assert all(np.isin(result, (1, 2)).all() for result in run(x, np.int64(index)))
