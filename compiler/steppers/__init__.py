"""A `Program` as pure JAX functions. Every array's last axis holds the lanes: independent runs, side by side."""
