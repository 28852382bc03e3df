"""Models to and from other tools: SBML in both directions, and a stand-alone JAX module."""
