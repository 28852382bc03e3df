"""A whole run as one CPU kernel with few loops. All that is experimental in JAX and XLA is here."""
