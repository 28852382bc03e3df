"""Solves for the `?` of a model, so that it starts at a steady state: once for a case, or in each run of a batch."""
