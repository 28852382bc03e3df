"""The special functions behind the densities: accurate for large arguments, and differentiable in all of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from schisto.dsl import builtins

from .elementary import polynomial

_STIRLING_FROM = 10
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_MOST_TERMS = 2_000_000  # at the mean, the fraction needs a few times the cube root of its smaller shape
FAR = 1e60  # past every distribution's mass, and short of overflow in second derivatives
_GAMMA_LIMIT = 2.0**130  # a beta distribution with this second shape is a gamma distribution


def _saddle_point(x: Array, mean: Array, excess: Array) -> tuple[Array, Array, Array, Array]:
    """Compute what `log_poisson` shares with its derivatives.

    That is: where x is too small for Stirling's series; a y that is not; the mean, never 0; and log(mean / y).
    """
    small = x < _STIRLING_FROM
    y, positive = jnp.where(small, x + _STIRLING_FROM, x), jnp.where(mean > 0, mean, 1.0)
    near = ~small & (abs(excess) < y / 2)
    return small, y, positive, jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0) / y), jnp.log(positive / y))


@jax.custom_jvp
def log_poisson(x: Array, mean: Array, excess: Array) -> Array:
    """Compute log(mean^x exp(-mean) / x!) for real x >= 0. `excess` is mean - x, known better than by subtracting.

    This is Loader's (2000) saddle-point form, in which no large terms cancel.
    """
    small, y, _, log_ratio = _saddle_point(x, mean, excess)
    remainder = 0.5 * jnp.log(2 * math.pi * y) + polynomial((1 / y) ** 2, _STIRLING) / y
    shift = jnp.log(math.prod(x + j for j in range(1, _STIRLING_FROM + 1)) / y**_STIRLING_FROM) + _STIRLING_FROM
    value = x * log_ratio - excess - remainder + jnp.where(small, shift, 0.0)
    return jnp.where(x == 0, -mean, jnp.where(mean > 0, value, -jnp.inf))


@log_poisson.defjvp
def _log_poisson_slopes(args: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Differentiate `log_poisson` by hand, because differentiating the series gives several times as much code."""
    x, _, excess = args
    small, y, positive, log_ratio = _saddle_point(*args)
    r = 1 / y
    remainder = r * (0.5 - r * polynomial(r * r, [(2 * j + 1) * c for j, c in enumerate(_STIRLING)]))
    shift = (1 / (x[..., None] + jnp.expand_dims(np.arange(1.0, _STIRLING_FROM + 1), range(x.ndim)))).sum(-1)
    by_x = log_ratio - remainder + jnp.where(small, shift, 0.0)
    by_mean = jnp.where(small, x / positive - 1, -excess / positive)
    return log_poisson(*args), by_x * tangents[0] + by_mean * tangents[1]


def log_binomial(a: Array, b: Array, p: Array, q: Array) -> Array:
    """Compute log((a + b)! p^a q^b / (a! b!)) for real a, b >= 0 and q = 1 - p."""
    a, b, p, q = jnp.broadcast_arrays(a, b, p, q)
    n, excess = a + b, b * p - a * q
    # One call for the three keeps the code small, which matters for second derivatives.
    parts = log_poisson(jnp.stack([a, b, n]), jnp.stack([n * p, n * q, n]), jnp.stack([excess, -excess, 0 * n]))
    return jnp.asarray(parts[0] + (parts[1] - parts[2]))


def by_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let an elementwise function with a `while` loop be differentiated in either mode, to any order.

    Its partial derivatives are found in forward mode, and are again such a function. The arguments share one shape.
    """

    def rule(args: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, jax.custom_derivatives.SymbolicZero)]

        def with_partials(*point: Array) -> Any:
            def along(direction: Array) -> Any:
                steps = [jnp.full_like(x, direction == i) for i, x in enumerate(point)]
                return jax.jvp(function, point, tuple(steps))

            return jax.vmap(along, out_axes=(None, 0))(jnp.asarray(moving))

        def change(partials: Array) -> Any:
            return sum(partials[j] * jnp.broadcast_to(tangents[i], partials.shape[1:]) for j, i in enumerate(moving))

        value, partials = by_forward_mode(with_partials)(*args)
        return value, jax.tree.map(change, partials)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _mirrored(flip: Array, a: Array, b: Array, p: Array, q: Array) -> list[Array]:
    return [jnp.where(flip, y, x) for x, y in ((a, b), (b, a), (p, q), (q, p))]


@by_forward_mode
def _beta_fraction(flip: Array, a: Array, b: Array, p: Array, q: Array) -> Array:
    """DiDonato and Morris's (1992) continued fraction for the incomplete beta function, over a, by Steed's method."""
    a, b, p, q = _mirrored(flip > 0, a, b, p, q - (p - lax.stop_gradient(p)))  # q moves with p: one slope fewer to find
    lead = a * q - b * p + 1

    def term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        m, total, ratio, weight, bound = carry
        r = p / (a + (2 * m - 1))
        factor = (a + (m - 1)) * r * (a + b + (m - 1)) * r * m
        below = m + m * (b - m) * r + (a + m) / (a + (2 * m + 1)) * (lead + m * (1 + q))
        ratio = 1 / (below + factor * (b - m) * ratio)
        change = factor * (b - m) * ratio * weight
        # For whole b the fraction ends, but its slope in b does not: so the bound on the change skips that zero.
        size = lax.stop_gradient(bound * factor * jnp.maximum(abs(b - m), 1) * abs(ratio))
        going = size > 1e-17 * abs(total)
        total = jnp.where(bound > 0, total + change, total)
        return m + 1, total, ratio, -change * ratio, lax.stop_gradient(jnp.where(going, size * abs(ratio), 0.0))

    start: tuple[Array, ...] = jnp.ones((), np.float64), lead / (a + 1), 0 * a, 1 / a, lax.stop_gradient(1 / a)
    _, total, _, _, bound = lax.while_loop(lambda c: (c[4] > 0).any() & (c[0] < _MOST_TERMS), term, start)
    return jnp.where(bound > 0, jnp.nan, total)


@jax.jit
def beta_tails(a: Array, b: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Compute the mass of Beta(a, b) below and above p, for positive a, b, p and q = 1 - p."""
    shape = jnp.broadcast_shapes(a.shape, b.shape, p.shape, q.shape)
    a, b, p, q = (jnp.broadcast_to(x, shape).ravel() for x in (a, b, p, q))  # a short last axis would not vectorise
    flip = (a + 4) * q < (b + 4) * p  # the usual rule adds 1, which takes three times the terms for a small shape
    fraction = _beta_fraction(flip.astype(np.float64), a, b, p, lax.stop_gradient(q))
    a, b, p, q = _mirrored(flip, a, b, p, q)
    tail = jnp.exp(log_binomial(a, b, p, q)) * (b / (a + b)) / fraction
    tail -= lax.stop_gradient(jnp.maximum(tail - 1, 0))
    return jnp.where(flip, 1 - tail, tail).reshape(shape), jnp.where(flip, tail, 1 - tail).reshape(shape)


def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """Compute the mass of Gamma(shape, 1) below and above x, both positive."""
    x = jnp.minimum(x, FAR)
    total = x + _GAMMA_LIMIT
    below, above = beta_tails(shape, jnp.full_like(x, _GAMMA_LIMIT), x / total, _GAMMA_LIMIT / total)
    return below, above


def _betaln(a: Array, b: Array) -> Array:
    """Compute the log of the beta function from the binomial mass at its mode, so that no large terms cancel."""
    entropy = a * jnp.log1p(b / a) + b * jnp.log1p(a / b)
    return jnp.log(1 / a + 1 / b) - entropy - log_binomial(a, b, a / (a + b), b / (a + b))


def aligned(values: Sequence[ArrayLike], rank: int = 0) -> list[Array]:
    """Make float arrays of one rank, but not yet of one shape, so that work on a small argument stays small."""
    arrays = [jnp.asarray(x, dtype=np.float64) for x in values]
    rank = max(rank, *(x.ndim for x in arrays))
    return [jnp.expand_dims(x, range(rank - x.ndim)) for x in arrays]


# The arithmetic of a run, for the formulas in the records of functions and distributions.
JAX = builtins.Namespace(
    lambda name: getattr(jnp if hasattr(jnp, name) else jax.scipy.special, name),
    divide=lambda a, b: a / jnp.where((a == 0) & (b == 0), 1.0, b),
    stop_gradient=lax.stop_gradient,
    fori_loop=lax.fori_loop,
    gammaln=lax.lgamma,
    betaln=_betaln,
    betainc=lambda a, b, x: beta_tails(a, b, x, 1 - x)[0],
    gammainc=lambda shape, x: gamma_tails(shape, x)[0],
    gammaincc=lambda shape, x: gamma_tails(shape, x)[1],
)
