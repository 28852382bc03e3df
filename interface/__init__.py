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

from .version import __version__ as __version__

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
    from .importing import from_sbml as from_sbml
    from .loading import bundled as bundled
    from .loading import load as load
    from .loading import loads as loads
    from .model import Model as Model
    from .plots.results import plot as plot
else:
    __getattr__ = _lazy_exports(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
