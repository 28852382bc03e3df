"""Many variables of one shape, carried as the rows of one array. A loop with a thousand arrays compiles too slowly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from schisto.dsl import hidden_name

from ..equations.ir import Equations
from .ir import MANY


def find_packs(equations: Equations) -> dict[str, tuple[str, ...]]:
    """Group like variables, and like counts of jumps, into packs. A pack's name is also that of its first dimension."""
    alike: dict[Hashable, list[str]] = defaultdict(list)
    for name, variable in equations.variables.items():
        if variable.role in ("compartment", "state"):
            alike[variable.role, variable.dims, name in equations.rhs].append(name)
    for name, channel in equations.channels.items():
        alike["jumps", channel.dims].append(name)
    return {hidden_name(f"pack{i}"): tuple(members) for i, members in enumerate(alike.values()) if len(members) >= MANY}
