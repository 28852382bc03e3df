"""Solving systems of equations by elimination. Nothing here knows about models."""

from .numbers import FUNCTIONS, Numbers, Real, exact, mp, parts, power, rational, real, rebuild, substitute
from .points import coefficients, with_radicals
from .ring import leaves
from .shorten import shorten, size
from .solve import BUDGET, derive, formulas, solve
from .system import SMALL, Branch, Kind, Point, Solutions, Step, System

__all__ = [
    "BUDGET",
    "FUNCTIONS",
    "SMALL",
    "Branch",
    "Kind",
    "Numbers",
    "Point",
    "Real",
    "Solutions",
    "Step",
    "System",
    "coefficients",
    "derive",
    "exact",
    "formulas",
    "leaves",
    "mp",
    "parts",
    "power",
    "rational",
    "real",
    "rebuild",
    "shorten",
    "size",
    "solve",
    "substitute",
    "with_radicals",
]
