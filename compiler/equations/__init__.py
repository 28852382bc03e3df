"""Stage 1 of the pipeline: from a checked model to its `Equations`, in sympy. `assemble` lists the passes."""
