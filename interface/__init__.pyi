import schisto.dsl

from .editor.differing import diff as diff
from .editor.formatting import format as format
from .exchange.importing import from_sbml as from_sbml
from .loading import bundled as bundled
from .loading import load as load
from .loading import loads as loads
from .methods.plotting import plot as plot
from .model import Model as Model

Diagnostic = schisto.dsl.Diagnostic
ModelError = schisto.dsl.ModelError
ModelWarning = schisto.dsl.ModelWarning
__version__: str
