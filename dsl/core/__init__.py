"""What the checker gives: a model, its terms, and walks and values over them."""

from . import graph, model, terms

__all__ = ["graph", "model", "terms"]
