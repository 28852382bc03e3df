"""Chooses the result of `steady` from its options."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from schisto.dsl import error

from ..options.keywords import Wrt
from ..options.ranges import wrt_items
from ..options.study import Study
from .branches import Branches
from .display import ByScenario, by_scenario
from .equilibria import Equilibria, equilibria
from .final import FinalSize
from .plane import Plane

Steady: TypeAlias = (
    Equilibria
    | Branches
    | Plane
    | FinalSize
    | ByScenario[Equilibria]
    | ByScenario[Branches]
    | ByScenario[Plane]
    | ByScenario[FinalSize]
)


def steady(study: Study, vary: Wrt | None, outputs: str | Sequence[str] | None, *, final: bool) -> Steady:
    """Lists the equilibria, follows them along one parameter or two, or finds where an epidemic ends."""
    if final and vary is not None:
        hint = "for the final size at many values, use `run --sweep` with a late `--at`"
        raise error("E1175", "`--final` cannot be used with `--vary`", hint=hint)
    if final:
        return by_scenario(study, lambda case: FinalSize(study, case, outputs))
    if vary is None:
        return equilibria(study, outputs)
    if len(list(wrt_items(vary))) < 2:
        return by_scenario(study, lambda case: Branches(study, case, vary, outputs))
    if outputs:
        raise error("E1175", "a plane of two parameters has no outputs", hint="leave out `--output`, or one `--vary`")
    return by_scenario(study, lambda case: Plane(study, case, vary))
