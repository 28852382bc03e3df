"""Unknowns, equilibria and R0 as results: for Python, for people, for LaTeX and as tables."""
