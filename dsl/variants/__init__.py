"""From a file and its bases to one list of declarations: `extends`, `replace`, `remove` and `stratify`."""

from .files import Files
from .layers import Entry, Stratum, SymbolTable

__all__ = ["Entry", "Files", "Stratum", "SymbolTable"]
