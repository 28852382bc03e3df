"""The arithmetic of many digits in which algebra is evaluated, with a run's values at the edges of each function."""

from functools import partial
from typing import Any, TypeAlias

import mpmath

from schisto.dsl import builtins

Real: TypeAlias = Any  # a number of `mp`

DIGITS = 60
mp = mpmath.MPContext()  # our own, so that the caller's precision is untouched
mp.dps = DIGITS + 15

DECADES = 1000  # well past double precision
_TINY, _HUGE = mp.mpf(10) ** -DECADES, mp.mpf(10) ** DECADES


def is_moderate(x: Real) -> bool:
    """Tell whether a number is 0, or within `DECADES` powers of ten of 1."""
    return bool(x == 0 or _TINY <= abs(x) <= _HUGE)


def bounded(x: Real) -> Real:
    """Make 0 or infinity of a number that is not moderate, as a run does. mpmath would work on it for hours."""
    return x if is_moderate(x) else mp.zero if abs(x) < 1 else x * mp.inf


MPMATH = builtins.Namespace(
    partial(getattr, mp),
    asarray=lambda x, _: x,
    stop_gradient=lambda x: x,
    where=lambda condition, yes, no: mp.mpf(yes if condition else no),
    logical_not=lambda x: not x,
    minimum=lambda a, b: b if mp.isnan(b) else min(a, b),
    maximum=lambda a, b: b if mp.isnan(b) else max(a, b),
    round=mp.nint,
    divide=lambda a, b: a / b if b else a * mp.inf if a else mp.zero,
    power=lambda base, exponent: mp.inf if base == 0 and exponent < 0 else base ** bounded(exponent),
    escape=lambda h: -mp.expm1(-bounded(h)) / h if bounded(h) else mp.one,
    xlogy=lambda x, y: x * mp.log(y) if x else mp.zero,
    xlog1py=lambda x, y: x * mp.log1p(y) if x else mp.zero,
    gammaln=lambda x: mp.inf if mp.isinf(x) or (x <= 0 and mp.isint(x)) else mp.re(mp.loggamma(x)),
    betaln=lambda a, b: mp.log(mp.beta(a, b)),
    ndtr=mp.ncdf,
    gammainc=lambda shape, x: mp.gammainc(shape, 0, x, regularized=True),
    gammaincc=lambda shape, x: mp.gammainc(shape, x, regularized=True),
    betainc=lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
)
