"""Steady states and R0 by algebra, and what the numerical side shares with it.

    rest = build_steady_equations(model, settings, controlled=False)
    solved = derive_unknowns(rest, settings)              # None: left to numbers
    rest = build_steady_equations(model, settings, controlled=True)
    derive_equilibria(rest, settings, solved.arrays), derive_r0(with_scaled_infection(rest), settings, solved.arrays)

Only the derivations in symbols are cached here, by their systems. A caller may cache whole results too.
Names are imported on first use: a `Recipe`, the messages and what judges numbers need no sympy.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from . import messages as messages
    from .describe import as_sympy as as_sympy
    from .dynamics import suits_algebra as suits_algebra
    from .equilibria import derive_equilibria as derive_equilibria
    from .formulation import NEW as NEW
    from .formulation import SteadyEquations as SteadyEquations
    from .formulation import build_steady_equations as build_steady_equations
    from .formulation import with_scaled_infection as with_scaled_infection
    from .guesses import distance as distance
    from .long_run import counters_of as counters_of
    from .long_run import in_the_long_run as in_the_long_run
    from .origins import origins_of as origins_of
    from .recipe import Recipe as Recipe
    from .recipe import Start as Start
    from .reproduction import derive_r0 as derive_r0
    from .reproduction import spectral_radius as spectral_radius
    from .results import Cell as Cell
    from .results import Chains as Chains
    from .results import DiseaseFree as DiseaseFree
    from .results import Formulas as Formulas
    from .results import LongRun as LongRun
    from .results import Population as Population
    from .results import ReproductionNumber as ReproductionNumber
    from .results import SolutionStep as SolutionStep
    from .results import Stability as Stability
    from .results import SteadyState as SteadyState
    from .results import Total as Total
    from .stability import classify_stability as classify_stability
    from .unknowns import derive_unknowns as derive_unknowns
    from .unknowns import explain_no_rest as explain_no_rest
    from .unknowns import rigid_inputs as rigid_inputs
else:
    __getattr__ = lazy_exports(__name__, __file__)
