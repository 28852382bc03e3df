"""Solving systems of equations by elimination. Nothing here knows about models.

Names are imported on first use: numbers, plain expressions and the points of a branch need no sympy.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .numbers import CHOICES as CHOICES
    from .numbers import FUNCTIONS as FUNCTIONS
    from .numbers import ORDERS as ORDERS
    from .numbers import ROUNDED as ROUNDED
    from .numbers import TRUTHS as TRUTHS
    from .numbers import Numbers as Numbers
    from .numbers import Real as Real
    from .numbers import fraction as fraction
    from .numbers import intended as intended
    from .numbers import is_moderate as is_moderate
    from .numbers import mp as mp
    from .numbers import parts as parts
    from .numbers import real as real
    from .plain import Plain as Plain
    from .plain import all_plain as all_plain
    from .points import close as close
    from .points import real_points as real_points
    from .radicals import coefficients as coefficients
    from .rewriting import exact as exact
    from .rewriting import power as power
    from .rewriting import rational as rational
    from .rewriting import rebuild as rebuild
    from .rewriting import substitute as substitute
    from .ring import leaves as leaves
    from .shortening import closed_forms as closed_forms
    from .shortening import shorten as shorten
    from .shortening import size as size
    from .shortening import spelt_out as spelt_out
    from .solving import BUDGET as BUDGET
    from .solving import derive as derive
    from .solving import in_general as in_general
    from .solving import solve as solve
    from .system import AlgebraicSystem as AlgebraicSystem
    from .system import Branch as Branch
    from .system import Kind as Kind
    from .system import Premise as Premise
    from .system import SolutionPoint as SolutionPoint
    from .system import SolutionStep as SolutionStep
else:
    __getattr__ = lazy_exports(__name__, __file__)
