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
    from .build import build_equations as build_equations
    from .equations import Definition as Definition
    from .equations import Equations as Equations
    from .equations import Variable as Variable
    from .lowering import lower as lower
    from .machine.base import Machine as Machine
    from .machine.choice import machine_for as machine_for
    from .machine.discrete import Discrete as Discrete
    from .machine.frames import Frame as Frame
    from .machine.inputs import ATOL as ATOL
    from .machine.inputs import RTOL as RTOL
    from .machine.inputs import STATUS as STATUS
    from .machine.inputs import Array as Array
    from .machine.inputs import Cells as Cells
    from .machine.inputs import Constants as Constants
    from .machine.inputs import Lanes as Lanes
    from .machine.inputs import Method as Method
    from .machine.inputs import State as State
    from .machine.inputs import Status as Status
    from .machine.inputs import constants_of as constants_of
    from .machine.inputs import split as split
    from .machine.sparsity import colours_of as colours_of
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
    from .program import TIME as TIME
    from .program import Program as Program
    from .program import cone as cone
    from .shapes import Shapes as Shapes
    from .shapes import find_shapes as find_shapes
    from .shapes import parts as parts
    from .shapes import shaping_parameters as shaping_parameters
    from .shapes import shared_histories as shared_histories
    from .symbols import Expr as Expr
    from .symbols import Op as Op
    from .symbols import in_order as in_order
    from .symbols import reads as reads
else:
    __getattr__ = lazy_exports(__name__, __file__)
