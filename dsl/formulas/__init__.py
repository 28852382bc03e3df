"""From an expression of the syntax tree to a checked term."""
