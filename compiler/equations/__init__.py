"""The second stage: from a checked model to its `Equations`, in sympy. `assemble` lists the passes."""
