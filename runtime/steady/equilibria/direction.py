"""Tells whether the branch that leaves a threshold goes forward or backward."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from schisto.dsl import Floats

from ..numerical.linearisation import Linearisation
from ..numerical.newton import sizes_at
from ..numerical.stability import jacobian_beside, without_totals
from .search import EquilibriumSearch

_FLAT = 1e-6  # a feedback below this is lost in the error of its differences


def difference_step(linearisation: Linearisation) -> float:
    """Gives the share of the sizes over which a Jacobian is differenced. One that is integrated is less exact."""
    return 1e-5 if linearisation.mapped and linearisation.residual.program.continuous else 1e-7


@np.errstate(all="ignore")
def feedback(states: EquilibriumSearch, unknowns: Floats, x: Floats, settings: Mapping[str, Floats]) -> float:
    """Measures how an invasion at a threshold changes its own rate of growth, as a share of its turnover.

    This is Castillo-Chavez and Song's `a`: the second derivative along the right null vector, weighed by the left.
    It is NaN where no one branch leaves, as from a family of states, or where no empty cell starts to fill.
    """
    linearisation, sizes = states.linearisation, sizes_at(x, states.typical)
    laws = states.laws_at(unknowns, settings)
    if len(states.search_for(x).laws) > len(laws) or x.all():
        return np.nan
    matrix = jacobian_beside(linearisation, unknowns, x, states.typical, settings).matrix
    matrix = np.nan_to_num(matrix) * sizes / sizes[:, None]
    regular = without_totals(matrix, laws * sizes)
    # Inverse iteration from the empty cells keeps one sign in them, even where several strata tie.
    factors = scipy.linalg.lu_factor(1e-13 * (np.abs(regular).max() or 1) * np.eye(len(x)) - regular)
    left = right = (x == 0) * 1.0
    for _ in range(3):
        right, left = (
            scipy.linalg.lu_solve(factors, v, way, check_finite=False) for way, v in enumerate((right, left))
        )
        right, left = right / np.abs(right).max(), left / np.abs(left).max()
    right *= np.sign(right[x == 0].sum())
    left *= np.sign(left @ right)
    if not right[x == 0].max() > 1e-12 or right[x == 0].min() < -1e-6:
        return np.nan
    # Both points have some of the invader, so that a corner at 0 does no harm.
    step = difference_step(linearisation)
    near, far = (
        linearisation(unknowns, x + count * step * right * sizes, linearisation.state, settings)[1].change
        for count in (1, 2)
    )
    second = (left / sizes) @ (far - near) @ (right * sizes) / step
    # Gains and losses may have cancelled in one entry, so the terms of the second derivative count as turnover too.
    gross = np.abs(left) @ (np.abs(matrix) + np.abs(far - near) * sizes / sizes[:, None] / step) @ np.abs(right)
    return float(second / gross)


def direction_of(strength: float) -> str | None:
    """Names a threshold's direction from its `feedback`. An invasion that helps itself can persist below it."""
    return "backward" if strength > _FLAT else "forward" if strength < -_FLAT else None
