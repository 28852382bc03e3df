"""Counter-based random numbers, and the distributions of the language.

All is float64 and elementwise, with the batch on the last axis.
A draw depends on its own key and arguments alone. Bad arguments give NaN in their own cell.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
