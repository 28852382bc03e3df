"""Plumbing that all layers share, and that knows nothing of models: encodings, the stack, optional libraries."""
