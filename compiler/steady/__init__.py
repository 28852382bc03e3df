"""Steady states and R0 by algebra, and what the numerical side shares with it.

    rest = build_steady_equations(model, settings, controlled=False)
    solved = derive_unknowns(rest, settings)              # None: left to numbers
    rest = build_steady_equations(model, settings, controlled=True)
    derive_equilibria(rest, settings, solved.arrays), derive_r0(with_scaled_infection(rest), settings, solved.arrays)

Only the derivations in symbols are cached here, by their systems. A caller may cache whole results too.
Names are imported on first use: a `Recipe`, the messages and what judges numbers need no sympy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
