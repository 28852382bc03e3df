"""The parameters of `--vary`, each with its range."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from schisto import runtime
from schisto.dsl import error

from ..options.keywords import Wrt
from ..options.ranges import read_wrt, wrt_items


class Axis(NamedTuple):
    """A varied parameter. Its `ends` are in its own `unit`, which `scale` turns into the model's."""

    name: str
    unit: str
    scale: float
    ends: tuple[float, float]
    range: runtime.ParameterRange

    @property
    def label(self) -> str:
        """Its name with its unit, for a plot."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def value(self, position: float) -> float:
        """Gives its value in its own unit, at a position from 0 to 1 in its range."""
        return self.range.value(position) / self.scale


def read_axes(case: runtime.Case, vary: Wrt) -> list[Axis]:
    """Reads the one or two parameters to vary, which must be different and have one range each."""
    axes, count = [], len(list(wrt_items(vary)))
    if not 1 <= count <= 2:
        message = f"equilibria are followed along one parameter or two, not {count}"
        raise error("E1156", message, hint="give `--vary` once or twice, and `--set` for any others")
    for one, bounds in read_wrt([case], vary):
        if bounds is None or any(np.ptp(end) for end in bounds):
            raise error("E1156", f"`{one.text}` needs one range to be varied over", hint=f"write {one.text}=LOW..HIGH")
        low, high = (float(np.min(end)) for end in bounds)
        along = runtime.ParameterRange(one.cells, low * one.scale, high * one.scale)
        axes.append(Axis(one.text, one.target.unit.text, one.scale, (low, high), along))
    (name, index), (other, theirs) = axes[0].range.cells, axes[-1].range.cells
    if count == 2 and name == other and all(a == b or min(a, b) < 0 for a, b in zip(index, theirs, strict=True)):
        message = f"`{axes[0].name}` and `{axes[-1].name}` overlap, so they make no plane"
        raise error("E1175", message, hint="vary two different parameters, or two different cells")
    return axes
