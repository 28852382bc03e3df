"""R0 of a case."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import scipy  # which loads `optimize` when it is first used

from schisto import compiler
from schisto.compiler import Cells
from schisto.dsl import Floats, Span

from ..case import Case
from ..rest.numerical.stability import slopes_beside
from ..rest.setting import Setting
from ..rest.unknowns import solution_of
from .large import LargeInvasion, by_sparse_methods, has_next_generation
from .radius import LEAST
from .refusals import not_linear
from .states import States


def reproduction_of(case: Case) -> tuple[compiler.steady.Reproduction, str]:
    """Also the kind of rest, which decides the convention."""

    def find() -> tuple[compiler.steady.Reproduction, str]:
        rest = setting.rest()
        if exact := compiler.steady.derive_r0(rest, setting.settings, solved):
            return exact, rest.kind
        return by_sparse_methods(setting, large) or small(), rest.kind

    def large() -> compiler.steady.Reproduction:
        invasion = LargeInvasion(setting, solved)
        return compiler.steady.Reproduction(invasion.r0, invasion.equilibrium())

    def small() -> compiler.steady.Reproduction:
        invasion = Invasion(setting, solved)
        return compiler.steady.Reproduction(invasion.r0, invasion.states.equilibrium(invasion.at))

    setting, solved = Setting.of(case), solution_of(case).arrays
    return setting.derived("r0", find, case.hold)


class Invasion:
    """Infection near the state without it, as a function of the factor on new infections."""

    def __init__(self, setting: Setting, solved: Mapping[str, Floats], nudged: Iterable[Cells] = ()) -> None:
        self.states = states = States(setting.with_scaled_infection(), solved, nudged)
        self.where = Span(setting.model.file)
        if not (found := states.without_infection()):
            raise compiler.steady.messages.always_infected(setting.model, complete=False)
        self.at = found[0]
        self.beside, _, self.is_steep = slopes_beside(states.probe, states.unknowns, self.at, states.typical)
        # A history that is empty here may carry infection.
        self.cells = np.flatnonzero(states.infected | (states.remembers & (self.at == 0)))
        self.is_linear = has_next_generation(states.balance)

    def matrix(self, factor: float) -> Floats:
        probe, settings = self.states.probe, {compiler.steady.NEW: np.array(factor)}
        slopes = probe(self.states.unknowns, self.beside, probe.state[self.cells], settings)[1]
        return np.asarray(slopes.change[self.cells])

    @cached_property
    def r0(self) -> float:
        whole, other = self.matrix(1.0), self.matrix(0.0)
        if self.is_steep or not np.isfinite(other).all() or (self.is_linear and not np.isfinite(whole).all()):
            raise not_linear(self.states.model)
        # For any kind of rest this also checks that infection ends without new infections.
        value = compiler.steady.spectral_radius(np.nan_to_num(whole - other), -other, self.where)
        if not self.is_linear:
            value = self._divisor()
        return value if value > LEAST else 0.0

    def _divisor(self) -> float:
        """Of new infections, that makes the largest multiplier 1."""

        def growth(log_divisor: float) -> float:
            matrix = self.matrix(np.exp(-log_divisor)) + np.eye(len(self.cells))
            if not np.isfinite(matrix).all():
                return 700.0
            return float(np.log(np.max(np.abs(np.linalg.eigvals(matrix))) + 1e-300))

        near, sign = 0.0, 1 if growth(0.0) > 0 else -1
        for stride in 0.5 * 1.5 ** np.arange(8):
            if growth(far := near + sign * stride) * sign <= 0:
                return float(np.exp(scipy.optimize.brentq(growth, near, far, xtol=1e-12)))
            near = far
        return 0.0 if sign < 0 else np.inf
