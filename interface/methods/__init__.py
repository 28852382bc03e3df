"""Running a model, listing its equations, and making pure JAX functions of it."""
