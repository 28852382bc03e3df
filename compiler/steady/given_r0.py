"""R0 as a formula in a model's unknowns, so that algebra can solve `given r0 = ...`."""

from __future__ import annotations

from collections.abc import Mapping

import sympy

from schisto.dsl import Floats

from ..symbols import DT, Expr
from .expansion import Expansion, NumbersOnly
from .formulation import Settings, SteadyEquations, with_scaled_infection
from .long_run import counters_of, in_the_long_run
from .reproduction import derive_r0
from .results import LongRun
from .states import EquilibriumSystem


def r0_in_unknowns(steady: SteadyEquations, settings: Settings, trial: Mapping[str, Floats], expand: Expansion) -> Expr:
    """Derive R0 in the symbols of `expand`, or raise `NumbersOnly`. The `trial` unknowns choose among its forms."""
    scaled = in_the_long_run(with_scaled_infection(steady), LongRun(counters=counters_of(steady)))
    found = derive_r0(scaled, settings, trial)
    if found is None or found.formula is None:
        raise NumbersOnly
    states = EquilibriumSystem(scaled, settings, trial)
    totals = {sympy.Symbol(total.name): total.expr.xreplace(states.start) for total in states.totals}
    formula, cells = found.formula.xreplace(totals), states.dynamics.expand.cells
    if not formula.free_symbols - {DT} <= cells.keys():
        raise NumbersOnly
    return formula.xreplace({x: expand.named(*cells[x], baseline=True) for x in formula.free_symbols - {DT}})
