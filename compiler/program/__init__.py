"""The third stage: from `Equations` to a `Program`, a graph of array operations. `assemble` lists the passes."""
