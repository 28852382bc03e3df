"""Every equilibrium, R0 and unknown of each textbook model, with formulas, from a cold cache."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import schisto

from .measure import Row, once

CASES = Path(__file__).parent.parent / "tests" / "cases" / "steady"


def derive(path: Path) -> None:
    m, expected = schisto.load(path), json.loads(path.with_suffix(".json").read_text())
    solved = m.solve().values if expected["solved"] else {}
    for name, value in (expected["solved"] or {}).items():
        np.testing.assert_allclose(solved[name], value, rtol=1e-6)
    np.testing.assert_allclose(m.r0().value, expected["r0"], rtol=1e-6)
    found = m.equilibria()
    assert sorted(one.stable for one in found) == sorted(one["stable"] for one in expected["equilibria"])


def rows() -> Iterator[Row]:
    seconds = {path.stem: once(partial(derive, path)).seconds for path in sorted(CASES.glob("*.schisto"))}
    slowest = max(seconds, key=seconds.__getitem__)
    detail = f"{slowest}; the median of {len(seconds)} is {np.median(list(seconds.values())):.2f} s"
    yield Row("Steady states and R0: seconds for the slowest model", seconds[slowest], detail)
