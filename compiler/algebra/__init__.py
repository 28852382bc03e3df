"""Solving systems of equations by elimination. Nothing here knows about models."""

from .numbers import (
    CHOICES,
    FUNCTIONS,
    ORDERS,
    TRUTHS,
    Numbers,
    exact,
    is_moderate,
    mp,
    parts,
    power,
    rational,
    real,
    rebuild,
    substitute,
)
from .points import coefficients
from .ring import leaves
from .shorten import closed_forms, shorten, size, spelt_out
from .solve import BUDGET, derive, solve
from .system import Branch, Kind, Point, Step, System

__all__ = [
    "BUDGET",
    "CHOICES",
    "FUNCTIONS",
    "ORDERS",
    "TRUTHS",
    "Branch",
    "Kind",
    "Numbers",
    "Point",
    "Step",
    "System",
    "closed_forms",
    "coefficients",
    "derive",
    "exact",
    "is_moderate",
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
    "spelt_out",
    "substitute",
]
