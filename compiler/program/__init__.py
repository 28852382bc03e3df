"""Stage 2 of the pipeline: from `Equations` to a `Program`, a graph of array operations. `assemble` has the passes."""
