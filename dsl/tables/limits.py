"""How large a table may be."""

from ..diagnostics import ModelError, Span, error

MOST_BYTES = 256 * 2**20
MOST_UNPACKED_BYTES = 512 * 2**20
MOST_ROWS = 5_000_000
MOST_COLUMNS = 100_000
MOST_CELLS = 30_000_000


def too_large(file: str, limit: int, things: str) -> ModelError:
    """Make the error for a table that has more of some things than its limit."""
    message = f"`{file}` has more than {limit:,} {things}, which is the limit for a table"
    return error("E0801", message, Span(file), "keep only the rows and columns that the model needs")
