"""The numerical tools of steady states: Jacobians, Newton's method, stability and sparse matrices."""
