"""From the symbol table to a checked model. `pipeline.py` runs the passes."""
