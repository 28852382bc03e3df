"""The rewritten kernel computes what JAX does."""

import logging
import random
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from schisto import compiler
from schisto.compiler.kernel import rewriting, single

pytestmark = pytest.mark.usefixtures("x64")

UNARY = [
    lambda x: 0.5 * x - 1,
    lambda x: jnp.square(x) / (1 + x * x),
    lambda x: jnp.sqrt(abs(x)),
    jnp.sin,
    lambda x: jnp.full_like(x, 3.0),
    lambda x: jnp.where(True, x, -x),
    lambda x: x[None],
    lambda x: x[..., :1],
    lambda x: x.reshape(-1, x.shape[-1]),
    lambda x: x.sum(-1, keepdims=True),
    lambda x: jnp.exp(x.astype(np.float32) * 0).astype(float) + x,
    lambda x: x + jnp.arange(x.shape[-1]),
]
OF_ROWS = [
    lambda x: x[-1],
    lambda x: x[::2],
    lambda x: x[::-1],
    lambda x: x.sum(0),
    lambda x: x.max(-2),
    lambda x: (x > 0.3).any(0) * 1.0,
    lambda x: jnp.moveaxis(x, 0, -2),
    lambda x: jnp.pad(x[1:], [(1, 0)] + [(0, 0)] * (x.ndim - 1), constant_values=2.0),
    lambda x: x * x.T.sum(0)[0].max(),
    lambda x: lax.dynamic_index_in_dim(x, (x.sum() > 0) * (len(x) - 1)),
    lambda x: lax.dynamic_update_index_in_dim(x, x[:1] * 2, (x.sum() > 0) * (len(x) - 1), 0),
]
BINARY = [
    jnp.add,
    jnp.minimum,
    lambda x, y: x * y / (1 + abs(y)),
    lambda x, y: jnp.where(x < y + 0.123, x, y - 1),
    lambda x, y: jnp.where((x > 0.123).any(), x, y),
    lambda x, y: jnp.stack([x, y]),
    lambda x, y: jnp.stack([x, y], x.ndim - 1),
    lambda x, y: lax.cond((x > y + 0.123).any(), lambda: x + y, lambda: x),
]


def random_program(seed, depth=0):
    """A function from arrays with the lanes last to as many of the same shapes, with loops in it."""

    def like(value, model):
        value = value[..., : model.shape[-1]]
        rows = jnp.broadcast_to(value, (*value.shape[:-1], model.shape[-1])).reshape(-1, model.shape[-1])
        count = model.size // model.shape[-1]
        return jnp.tile(rows, (-(-count // len(rows)), 1))[:count].reshape(model.shape)

    def program(*given):
        chance, values = random.Random(seed), list(given)
        for _ in range(14):
            x, y, kind = chance.choice(values), chance.choice(values), chance.random()
            if kind < 0.12 and depth < 2:
                body = random_program(chance.random(), depth + 1)
                values += lax.fori_loop(0, 3, lambda _, carry: (*body(*carry, y)[:2],), (x, given[0]))  # noqa: B023
            elif kind < 0.55:
                values.append(chance.choice(BINARY)(x, like(y, x)))
            else:
                values.append(chance.choice(UNARY + OF_ROWS * (x.ndim > 1))(x))
            values = [value for value in values if value.ndim < 5 and value.size < 2000]
        return [old / 2 + like(chance.choice(values[-8:]), old) for old in given]

    return program


def compiled(function, *arguments):
    return compiler.compile_kernel(lambda fuse: fuse(function), arguments, compiler.WIDE)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed >= 4)) for seed in range(100)])
def test_random_programs(seed, caplog):
    numbers, lanes = np.random.default_rng(seed), (8, 1, 16, 3)[seed % 4]
    arguments = [numbers.normal(size=(*shape, lanes)) for shape in [(), (3,), (2, 3), (70,)]]
    with caplog.at_level(logging.DEBUG, "schisto"):
        found = compiled(random_program(seed), *arguments)(*arguments)
    assert not caplog.records
    for ours, plain in zip(found, jax.jit(random_program(seed))(*arguments), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-9)


def epidemic(y, beta):
    def step(_, y):
        infections = beta * y[0] * y[1] / y.sum(0)
        return y + jnp.stack([-infections, infections - 0.1 * y[1], 0.1 * y[1]])

    return lax.fori_loop(0, 50, step, y)


START = np.array([[990.0], [10.0], [0.0]]) * np.ones(16), np.linspace(0.1, 0.9, 16)


def test_a_step_on_stacked_rows_is_one_loop_that_copies_nothing():
    text = compiled(epidemic, *START).as_text()
    (body,) = re.findall(r" while\(.*body=(%[\w.]+)", text)
    lines = re.search(rf"^{re.escape(body)} .*?^}}", text, re.DOTALL | re.MULTILINE)[0].splitlines()
    work = [line for line in lines if re.search(r"= \(?f64\[.* (fusion|copy)\(", line)]
    assert len(work) == 1


@pytest.mark.parametrize("broken", [(single, "_NEWEST_TRIED", (0, 0)), (rewriting, "in_rows", None)])
def test_without_our_loops_the_kernel_remains(broken, monkeypatch, caplog):
    monkeypatch.setattr(*broken)
    with caplog.at_level(logging.INFO, "schisto"):
        found = compiled(epidemic, *START)(*START)
    assert caplog.messages == ["the fast path fell back to XLA's own loops"]
    np.testing.assert_allclose(found, jax.jit(epidemic)(*START), rtol=1e-12)
