"""From a table to a run: `observed` compiles, `rows` and `times` read, `timeline` lays out, and `likelihood` runs."""
