"""From a checked model to equations, steady states and pure JAX functions.

Names are imported on first use: a run that is found in the cache needs no sympy.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from . import native as native
    from . import random as random
    from . import steady as steady
    from . import symbols as symbols
    from .equations.assemble import build_equations as build_equations
    from .equations.ir import ArrayExpr as ArrayExpr
    from .equations.ir import Equations as Equations
    from .equations.ir import StateVariable as StateVariable
    from .printing import Section as Section
    from .printing import as_latex as as_latex
    from .printing import as_text as as_text
    from .printing import latex_text as latex_text
    from .printing import list_equations as list_equations
    from .printing.text import ATOM as ATOM
    from .printing.text import POWER as POWER
    from .printing.text import PRODUCT as PRODUCT
    from .printing.text import SUM as SUM
    from .printing.text import Printer as Printer
    from .printing.written import as_written as as_written
    from .program.assemble import lower as lower
    from .program.ir import TIME as TIME
    from .program.ir import Program as Program
    from .program.ir import cone as cone
    from .shapes import Shapes as Shapes
    from .shapes import find_shapes as find_shapes
    from .shapes import parts as parts
    from .shapes import shaping_parameters as shaping_parameters
    from .shapes import shared_histories as shared_histories
    from .steppers.base import Stepper as Stepper
    from .steppers.choice import stepper_for as stepper_for
    from .steppers.discrete import DiscreteStepper as DiscreteStepper
    from .steppers.evaluator import NodeEvaluator as NodeEvaluator
    from .steppers.inputs import ATOL as ATOL
    from .steppers.inputs import RTOL as RTOL
    from .steppers.inputs import STATUS as STATUS
    from .steppers.inputs import Array as Array
    from .steppers.inputs import CellKey as CellKey
    from .steppers.inputs import Constants as Constants
    from .steppers.inputs import RunInputs as RunInputs
    from .steppers.inputs import SolverOptions as SolverOptions
    from .steppers.inputs import State as State
    from .steppers.inputs import Status as Status
    from .steppers.inputs import constants_of as constants_of
    from .steppers.inputs import split as split
    from .steppers.sparsity import colours_of as colours_of
    from .symbols import Expr as Expr
    from .symbols import Op as Op
    from .symbols import in_order as in_order
    from .symbols import reads as reads
else:
    __getattr__ = lazy_exports(__name__, __file__)
