"""From `Equations` to a `Program`."""

from .assemble import lower

__all__ = ["lower"]
