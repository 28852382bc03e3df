"""From a program's statements to a checked model. `pipeline.py` runs the passes."""
