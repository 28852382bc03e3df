"""From a checked model to its `Equations`."""

from .assemble import build_equations

__all__ = ["build_equations"]
