"""A compiler for compartment models: from flows to steady states, runs and gradients.

>>> import schisto
>>> model = schisto.load("huffman")
>>> results = model.run(scenario="treatment")
"""

import lazy_loader as _lazy_loader

from schisto.dsl import Diagnostic, ModelError, ModelWarning

__getattr__, _, _lazy_names = _lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
__all__ = ["Diagnostic", "ModelError", "ModelWarning", *(name for name in _lazy_names if name != "__version__")]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
