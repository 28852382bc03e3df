"""The work of those methods and functions that need no package of their own."""
