"""The bundled models and their input tables."""
