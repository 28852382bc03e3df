"""Equilibria, their branches, R0, and the gradients of these: by algebra where it can be, else by numbers."""
