import schisto.dsl

from .editor.differing import diff as diff
from .editor.formatting import format as format
from .importing import from_sbml as from_sbml
from .loading import bundled as bundled
from .loading import load as load
from .loading import loads as loads
from .model import Model as Model
from .plots.results import plot as plot
from .version import __version__ as __version__

Diagnostic = schisto.dsl.Diagnostic
ModelError = schisto.dsl.ModelError
ModelWarning = schisto.dsl.ModelWarning
