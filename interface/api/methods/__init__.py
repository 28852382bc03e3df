"""The work of those methods of a `Model` that need no package of their own."""
