"""The errors that the numerical methods for R0 raise."""

from __future__ import annotations

from schisto.dsl import Model, ModelError, Span, error

from ..numerical.linearisation import MOST_CELLS


def not_linear(model: Model) -> ModelError:
    """Makes the error for a model whose rates have no finite derivative without infection."""
    message = "the model cannot be made linear without infection, so R0 has no value"
    hint = "a rate has no finite slope there, as `sqrt(I)` has not; `schisto steady` still lists the equilibria"
    return error("E1109", message, Span(model.file), hint)


def beyond_sparse_methods(model: Model, cells: int, reason: str) -> ModelError:
    """Makes the error for a model on which sparse methods fail, and that is too large for dense ones."""
    message = f"sparse methods fail on this model of {cells:,} cells: {reason}"
    hint = f"dense ones take over for up to {MOST_CELLS:,} cells: use fewer strata, or say what rest is with `at rest`"
    return error("E1157", message, Span(model.file), hint)
