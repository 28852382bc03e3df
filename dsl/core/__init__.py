"""What the checker gives: a model, its terms, and walks and values over them."""

from . import distributions, graph, model, rounding, terms

__all__ = ["distributions", "graph", "model", "rounding", "terms"]
