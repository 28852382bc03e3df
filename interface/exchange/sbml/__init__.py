"""SBML. Both directions pass through a `System`: scalar quantities, flows and events, with plain formulas."""
