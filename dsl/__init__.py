"""From text to a checked model. This layer imports neither sympy nor JAX."""

from typing import TYPE_CHECKING

from . import distributions, graph, limits, model, store, terms
from .codes import Explanation, catalogue
from .diagnostics import NOWHERE, Diagnostic, ModelError, ModelWarning, Span, error, quoted_list, suggest, warn
from .evaluation import align, evaluate
from .extras import need_extra
from .graph import depends_on
from .lazy import lazy_exports
from .limits import MAX_CELLS, MAX_STEPS
from .memory import derived, remembered
from .model import Model, cell_name
from .options import Target, read_target, read_time, read_value
from .sheets import Sheet, read_sheet
from .source import Source, read, read_text
from .store import cached
from .syntax import RESERVED
from .terms import Dims, Floats, Term

if TYPE_CHECKING:
    from . import formatting, navigation
else:
    __getattr__ = lazy_exports(__name__, __file__)

__all__ = [
    "MAX_CELLS",
    "MAX_STEPS",
    "NOWHERE",
    "RESERVED",
    "Diagnostic",
    "Dims",
    "Explanation",
    "Floats",
    "Model",
    "ModelError",
    "ModelWarning",
    "Sheet",
    "Source",
    "Span",
    "Target",
    "Term",
    "align",
    "cached",
    "catalogue",
    "cell_name",
    "depends_on",
    "derived",
    "distributions",
    "error",
    "evaluate",
    "formatting",
    "graph",
    "lazy_exports",
    "limits",
    "model",
    "navigation",
    "need_extra",
    "quoted_list",
    "read",
    "read_sheet",
    "read_target",
    "read_text",
    "read_time",
    "read_value",
    "remembered",
    "store",
    "suggest",
    "terms",
    "warn",
]
