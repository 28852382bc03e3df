"""From text to a checked model. This layer imports neither sympy nor JAX."""

from . import model, terms
from .diagnostics import NOWHERE, Diagnostic, ModelError, ModelWarning, Span, error, suggest, warn
from .model import Model
from .terms import Dims, Floats, Term

__all__ = [
    "NOWHERE",
    "Diagnostic",
    "Dims",
    "Floats",
    "Model",
    "ModelError",
    "ModelWarning",
    "Span",
    "Term",
    "error",
    "model",
    "suggest",
    "terms",
    "warn",
]
