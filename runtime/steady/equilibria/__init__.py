"""Equilibria, their branches and R0, with their gradients, for a model whose unknowns are solved."""
