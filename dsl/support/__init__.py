"""Plumbing that all layers share, and that knows nothing of models: caches, encodings, the stack, late imports."""
