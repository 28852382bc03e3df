"""Steady states by numerical methods: the `?` of a model, its equilibria, R0 and their gradients.

Each question goes first to the algebra of `compiler.steady`. What that leaves is solved here.
"""
