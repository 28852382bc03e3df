"""From equations to SBML: `expansion` (with `scalars`) -> `writing`."""
