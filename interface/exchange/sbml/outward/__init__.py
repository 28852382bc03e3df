"""From equations to SBML: `expansion` (with `scalars` and `folding`) -> `guards` -> `writing`."""
