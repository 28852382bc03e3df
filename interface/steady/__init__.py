"""Presents unknowns, equilibria and R0 as results: for Python, as text, as LaTeX and as tables."""
