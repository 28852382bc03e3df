"""From a checked model to equations, steady states and pure JAX functions. `pipeline` lists the stages.

Names are imported on first use: a run that is found in the cache needs no sympy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
