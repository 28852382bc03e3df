"""From text to a checked model. This layer imports neither sympy nor JAX."""

from . import model, store, terms
from .diagnostics import NOWHERE, Diagnostic, ModelError, ModelWarning, Span, error, suggest, warn
from .extras import need_extra
from .model import Model
from .sheets import Sheet, read_sheet
from .store import cached
from .terms import Dims, Floats, Term

__all__ = [
    "NOWHERE",
    "Diagnostic",
    "Dims",
    "Floats",
    "Model",
    "ModelError",
    "ModelWarning",
    "Sheet",
    "Span",
    "Term",
    "cached",
    "error",
    "model",
    "need_extra",
    "read_sheet",
    "store",
    "suggest",
    "terms",
    "warn",
]
