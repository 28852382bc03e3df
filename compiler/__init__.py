"""From a checked model to equations, steady states and pure JAX functions."""
