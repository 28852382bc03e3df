"""Solving systems of equations by elimination. Nothing here knows about models.

Names are imported on first use: numbers, plain expressions and the points of a branch need no sympy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
