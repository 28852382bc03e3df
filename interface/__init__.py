"""A compiler for compartment models."""
