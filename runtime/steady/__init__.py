"""Steady states as numbers: the `?` of a run, equilibria and R0."""
