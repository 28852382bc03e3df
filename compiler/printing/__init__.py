"""Expressions and equations for people: as text of the language, and as LaTeX."""

from .latex import as_latex, latex_text
from .listing import Line, Section, list_equations
from .text import as_text

__all__ = ["Line", "Section", "as_latex", "as_text", "latex_text", "list_equations"]
