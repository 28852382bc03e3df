"""Stage 3 of the pipeline: a `Program` as pure JAX functions. Every array's last axis holds lanes: independent runs."""
