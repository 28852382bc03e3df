"""SBML. Both directions pass through a `FlatSystem`: scalar quantities, flows and events, with plain formulas."""
