"""Functions of each cell, with the language's rules: 0 / 0 is 0, and a branch not taken harms no gradient.

The commonest call `lax`, which is traced in a third of the time that `jax.numpy` and Python's operators take.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from schisto.dsl import builtins
from schisto.dsl import rounding as allowed

from ...cellwise import cellwise as as_cellwise
from ...cellwise import unless_rare
from ...program.ir import SWITCHES, NodeOp
from ...random.elementary import exp, log
from ...random.special import JAX
from ..inputs import Array

Function = Callable[..., Array]

_SMALLEST, _LARGEST_POWER = 2.0**-1022, 700.0


def real(value: Array) -> Array:
    """Convert booleans to 0.0 and 1.0, and pass on numbers."""
    return value.astype(jnp.float64) if value.dtype == bool else value


def truth(value: Array) -> Array:
    """Convert numbers to booleans, which are true where they are not 0."""
    return value if value.dtype == bool else value != 0


def select(holds: Array, yes: Array, no: Array) -> Array:
    """Choose between two arrays of one type, as `jnp.where` does."""
    return lax.select(holds, yes, no) if holds.shape == yes.shape == no.shape else jnp.where(holds, yes, no)


def finite_or_zero(value: Array) -> Array:
    """Replace infinities and NaN by 0."""
    return jnp.where(jnp.abs(value) < jnp.inf, value, 0.0)


@cache
def finite_gradient(function: Function) -> Function:
    """Wrap a function so that an infinite or NaN derivative is 0, since a later factor of 0 could not remove it."""
    safe = jax.custom_jvp(lambda *args: function(*args))

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value, terms = safe(*primals), []
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                along = partial(lambda i, x: function(*primals[:i], x, *primals[i + 1 :]), i)
                terms.append(finite_or_zero(jax.jvp(along, (primals[i],), (jnp.ones_like(primals[i]),))[1]) * tangent)
        return value, jnp.broadcast_to(reduce(operator.add, terms), value.shape)

    safe.defjvp(rule, symbolic_zeros=True)
    return safe


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """Divide, with 0 for 0 / 0."""
    empty, quotient = lax.bitwise_and(lax.eq(top, 0.0), lax.eq(bottom, 0.0)), lax.div(top, bottom)
    return lax.select(empty, lax.full_like(quotient, 0), quotient)


@partial(divide.defjvp, symbolic_zeros=True)
def _divide_rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    value, (d_top, d_bottom) = divide(*primals), tangents
    inverse = jnp.where(jnp.abs(primals[1]) >= _SMALLEST, 1 / primals[1], 0.0)
    terms = [] if isinstance(d_top, SymbolicZero) else [d_top]
    terms += [] if isinstance(d_bottom, SymbolicZero) else [-finite_or_zero(value) * d_bottom]
    return value, jnp.broadcast_to(reduce(operator.add, terms) * inverse, value.shape)


@jax.custom_jvp
def power_of_many(base: Array, exponent: Array) -> Array:
    """Compute powers in a way that vectorises, as the C library's does not.

    Its error is 1e-16 of the result's logarithm.
    """
    return as_cellwise(_by_logarithm)(base, exponent)


def _by_logarithm(base: Array, exponent: Array) -> Array:
    power = exponent * log(base)
    usual = (base >= _SMALLEST) & (base < jnp.inf) & (exponent != jnp.floor(exponent))
    return unless_rare(usual & (jnp.abs(power) < _LARGEST_POWER), lambda: exp(power), _any_power, base, exponent)


def _any_power(base: Array, exponent: Array) -> Array:
    """Compute `base ** exponent` by `exp` and `log`, also for a base that is negative, 0 or infinite."""
    size, whole = jnp.abs(base), exponent == jnp.floor(exponent)
    logarithm = jnp.where(size < _SMALLEST, -jnp.inf, jnp.where(size < jnp.inf, log(size), size))
    power = jnp.where(exponent == 0, 0.0, exponent * logarithm)
    value = jnp.where(jnp.abs(power) < _LARGEST_POWER, exp(power), jnp.where(power < 0, 0.0, power * jnp.inf))
    value = jnp.where(whole & (exponent > 0) & (size == jnp.floor(size)), jnp.floor(value + 0.5), value)
    odd = exponent != 2 * jnp.floor(exponent / 2)
    return jnp.where(base < 0, jnp.where(whole, jnp.where(odd, -value, value), jnp.nan), value)


@partial(power_of_many.defjvp, symbolic_zeros=True)
def _power_rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (base, exponent), value, terms = primals, power_of_many(*primals), []
    if not isinstance(tangents[0], SymbolicZero):
        terms.append(finite_or_zero(exponent * power_of_many(base, exponent - 1)) * tangents[0])
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(finite_or_zero(value * jnp.log(base)) * tangents[1])
    return value, jnp.broadcast_to(reduce(operator.add, terms), value.shape)


def _exprel_of_minus(hazard: Array) -> Array:
    """Compute (1 - exp(-h)) / h. The series keeps its slope at 0, which a model without infection is linearised by."""
    small = jnp.abs(hazard) < 1e-4
    h = jnp.where(small, 1.0, hazard)
    return jnp.where(small, 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard / 24)), -jnp.expm1(-h) / h)


def _remainder(top: Array, bottom: Array, whole: Array, rounding: float) -> Array:
    rest = top - bottom * whole
    # More than the rounding of `whole`, or at its edge the rest could have the wrong sign.
    error = 2 * jnp.minimum(rounding * jnp.abs(top), allowed.MOST_LIFT * jnp.abs(bottom))
    return rest - lax.stop_gradient(jnp.where(jnp.abs(rest) <= error, rest, 0.0))


def _chain(function: Function) -> Function:
    """Extend a function of two operands to any number, combining them in groups of eight."""

    def apply(*args: Array) -> Array:
        # In groups, so that a sum of thousands of terms is shallow.
        while len(args) > 8:
            args = tuple(reduce(function, args[i : i + 8]) for i in range(0, len(args), 8))
        return reduce(function, args)

    return apply


# These need no `finite_gradient`: they have rules of their own, or cannot make a derivative infinite.
_PLAIN: dict[NodeOp, Function] = {
    "+": _chain(lax.add),
    "-": lax.sub,
    "/": divide,
    "neg": lax.neg,
    "^ of many": power_of_many,
    "nan": lambda value: jnp.where(jnp.isnan(value), jnp.nan, 0.0),
    "abs": jnp.abs,
    "min": _chain(lax.min),
    "max": _chain(lax.max),
}
_SMOOTH: dict[NodeOp, Function] = {"*": _chain(lax.mul), "^": jnp.power, "escape": _exprel_of_minus}
_LOGICAL: dict[NodeOp, Function] = {"and": _chain(operator.and_), "or": _chain(operator.or_), "not": operator.invert}
CELLWISE = frozenset([*builtins.BUILTINS, *_SMOOTH, *_PLAIN, *SWITCHES, "remainder"])


def cellwise(op: NodeOp, operands: Sequence[Array], rounding: float = 0.0, in_branch: bool = False) -> Array:
    """Apply an operation of `CELLWISE` that is no switch. A function without an entry here is JAX's of that name."""
    if op in _LOGICAL:
        return _LOGICAL[op](*map(truth, operands))
    if op == "if":
        return select(truth(operands[0]), real(operands[1]), real(operands[2]))
    if op == "remainder":
        return _remainder(real(operands[0]), real(operands[1]), operands[2], rounding)
    function = _PLAIN.get(op) or _SMOOTH.get(op) or getattr(JAX, op)
    guarded = op in builtins.SINGULAR or (in_branch and op not in _PLAIN)
    return (finite_gradient(function) if guarded else function)(*map(real, operands))
