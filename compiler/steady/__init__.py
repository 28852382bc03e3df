"""Steady states and R0 by algebra, and what the numerical side shares with it.

    rest = at_rest(model, settings, controlled=False)
    solved = derive_unknowns(rest, settings)              # None: left to numbers
    rest = at_rest(model, settings, controlled=True)
    derive_equilibria(rest, settings, solved.arrays), derive_r0(rest, settings, solved.arrays)

Only the derivations in symbols are cached here, by their systems. A caller may cache whole results too.
"""

from ..algebra import Step
from . import messages
from .describe import native
from .dynamics import judge
from .equilibria import derive_equilibria
from .problem import distance
from .reproduction import derive_r0, spectral_radius
from .rest import NEW, Rest, at_rest, with_scaled_infection
from .results import Cell, Chains, Equilibrium, Formulas, Reproduction, Stability, Total
from .unknowns import derive_unknowns, explain_no_rest, rigid_inputs

__all__ = [
    "NEW",
    "Cell",
    "Chains",
    "Equilibrium",
    "Formulas",
    "Reproduction",
    "Rest",
    "Stability",
    "Step",
    "Total",
    "at_rest",
    "derive_equilibria",
    "derive_r0",
    "derive_unknowns",
    "distance",
    "explain_no_rest",
    "judge",
    "messages",
    "native",
    "rigid_inputs",
    "spectral_radius",
    "with_scaled_infection",
]
