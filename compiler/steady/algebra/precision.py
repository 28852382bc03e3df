"""The numbers of many digits that algebra is evaluated in."""

from typing import Any, TypeAlias

import mpmath

Real: TypeAlias = Any  # a number of `mp`

DIGITS = 60
mp = mpmath.MPContext()  # our own, so that the caller's precision is untouched
mp.dps = DIGITS + 15
