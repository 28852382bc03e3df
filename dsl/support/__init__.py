"""Plumbing that all layers share, and that knows nothing of models: caches, and imports made late."""
