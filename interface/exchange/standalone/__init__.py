"""A model as a Python module that needs only JAX."""
