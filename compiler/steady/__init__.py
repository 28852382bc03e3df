"""Steady states and R0 by exact algebra, and what the numerical solver shares with it.

    steady = build_steady_equations(model, settings, controlled=False)
    solved = derive_unknowns(steady, settings)  # None: left to the numerical solver
    steady = build_steady_equations(model, settings, controlled=True)
    derive_equilibria(steady, settings, solved.arrays)
    derive_r0(with_scaled_infection(steady), settings, solved.arrays)

`expansion` writes out the strata, `dynamics` forms each cell's change, `problem` and `states` pose the equations,
`algebra` solves them, and `describe` gives formulas. Only derivations in symbols are cached here, by their systems.
Names are imported on first use: a `Recipe`, the messages and `classify_stability` need no sympy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
