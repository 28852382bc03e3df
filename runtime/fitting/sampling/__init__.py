"""The particle filter, the samplers, and the health of their chains."""
