"""The Python interface. The command line is a thin skin on it."""
