"""Rest by numbers, on the host: Newton's method, stability, and the search for the unknowns."""
