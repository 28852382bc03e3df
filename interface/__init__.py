"""A compiler for compartment models: from flows to steady states, runs and gradients.

>>> import schisto
>>> model = schisto.load("huffman")
>>> results = model.run(scenario="treatment")
"""

from typing import TYPE_CHECKING

from schisto.dsl import Diagnostic as Diagnostic
from schisto.dsl import ModelError as ModelError
from schisto.dsl import ModelWarning as ModelWarning
from schisto.dsl import lazy_exports as _lazy_exports

__version__ = "0.1.0"
__all__ = [
    "Diagnostic",
    "Model",
    "ModelError",
    "ModelWarning",
    "bundled",
    "diff",
    "format",
    "from_sbml",
    "load",
    "loads",
    "plot",
]

if TYPE_CHECKING:
    from .editor.differing import diff as diff
    from .editor.formatting import format as format
    from .exchange.importing import from_sbml as from_sbml
    from .loading import bundled as bundled
    from .loading import load as load
    from .loading import loads as loads
    from .methods.plotting import plot as plot
    from .model import Model as Model
else:
    __getattr__ = _lazy_exports(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
