"""The reduction of a model by `fast`: each such variable becomes a let, whose formula is its rest given the others."""

from .reduction import without_fast

__all__ = ["without_fast"]
