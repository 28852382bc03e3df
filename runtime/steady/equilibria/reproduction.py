"""Computes R0 of a case, by algebra or from a dense next-generation matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # which loads `optimize` when it is first used

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import Diagnostic, Floats, ModelError, error, warn_of

from ...case import Case
from ..cells import by_cell
from ..numerical.stability import jacobian_beside
from ..residual import size_of
from ..steady_case import SteadyCase
from ..unknowns.solution import solution_of
from .checks import check_r0
from .large import SparseNextGeneration, by_sparse_methods, has_next_generation
from .long_run import LongRunGrowth, in_the_long_run, with_infinite_values
from .radius import LEAST
from .refusals import not_linear
from .search import EquilibriumSearch

_MOST_CHECKED = 600  # cells with histories, whose eigenvalues take under a second


@dataclass(frozen=True)
class CheckedR0:
    """R0, with what must be said about it."""

    found: compiler.steady.ReproductionNumber
    kind: str  # of rest, which decides the convention
    growth_rates: Mapping[str, tuple[float, float]]  # of the populations that were taken in proportions
    warnings: tuple[Diagnostic, ...]
    new_infections: str  # what they were taken to be, in words
    long_run: compiler.steady.LongRun | None = None

    def form(self, case: Case) -> SteadyCase:
        """Gives the form of the case in which R0 was taken, with what grows for ever set aside."""
        return replace(SteadyCase.of(case), long_run=self.long_run)


def reproduction_of(case: Case, into: CellKey | None = None) -> CheckedR0:
    """Computes R0 by algebra, or else by numbers, and warns of whatever its checks find.

    With `into`, it is the type reproduction number of those cells of an infected variable.
    """

    def find(steady_case: SteadyCase) -> compiler.steady.ReproductionNumber:
        exact = compiler.steady.derive_r0(
            steady_case.with_scaled_infection().steady_equations(), steady_case.settings, solved
        )
        if exact and exact.at.stability is None and size_of(steady_case.residual().shapes) <= _MOST_CHECKED:
            states = EquilibriumSearch.of(steady_case, solved)  # algebra cannot judge what histories do
            return replace(exact, at=replace(exact.at, stability=states.stability(states.whole(exact.at.state))))
        large = exact or by_sparse_methods(
            steady_case, lambda: SparseNextGeneration(steady_case, solved).reproduction()
        )
        return large or DenseNextGeneration(steady_case, solved).reproduction()

    def checked() -> CheckedR0:
        steady_case, found = in_the_long_run(own, solved, find)
        doubts, rates = tuple(check_r0(steady_case, found)), {}
        if steady_case.long_run:
            drift = LongRunGrowth(steady_case, solved)
            layout, x = drift.layout, drift.layout.whole(found.at.state)
            values = by_cell(case.model, layout.residual, drift.with_counters(x, layout.unknowns), layout.shapes)
            found, rates = replace(found, at=with_infinite_values(found.at, values)), drift.growth_rates(x)
        steady = steady_case.steady_equations()
        new = compiler.steady.describe_infections(steady.equations)
        if into:
            what = "arrivals in" if compiler.steady.counts_arrivals(steady, into[0]) else "new infections of"
            new = f"It counts the {what} that type which one of them leads to, by way of any other types"
        return CheckedR0(found, steady.kind, rates, doubts, new, steady_case.long_run)

    solved, own = solution_of(case).arrays, replace(SteadyCase.of(case), into=into)
    with _about_type(case, into[0]) if into is not None else nullcontext():
        answer = own.disk_cached("r0", checked, case.hold)
    warn_of(answer.warnings)
    return answer


@contextmanager
def _about_type(case: Case, name: str) -> Iterator[None]:
    """Explains that a type reproduction number has no value where the other types sustain infection alone."""
    model = case.model
    try:
        yield
    except ModelError as failure:
        if failure.diagnostics[0].code != "E1109":
            raise
        reproduction_of(case)  # which fails if infection never ends at all
        message = f"infection persists without that type of `{name}`, so its type reproduction number is infinite"
        hint = "no control of it alone can eliminate infection: ask about one that is on every cycle of infection"
        raise error("E1189", message, model.variables[name].span, hint) from None


class DenseNextGeneration:
    """The Jacobian of the infected cells at the state without infection, with a factor on new infections."""

    def __init__(
        self,
        steady_case: SteadyCase,
        solved: Mapping[str, Floats],
        perturbed: Iterable[CellKey] = (),
        at: Mapping[str, Floats] | None = None,
    ) -> None:
        """An invasion number is taken `at` another equilibrium, among the infected cells that are empty there."""
        self.states = states = EquilibriumSearch.of(steady_case.with_scaled_infection(), solved, perturbed)
        if at is not None:
            self.at, self.disease_free = states.whole(at), compiler.steady.DiseaseFree(at, at)
        elif (record := states.disease_free.record()) is None:
            raise compiler.steady.messages.always_infected(steady_case.model, complete=False)
        else:
            self.at, self.disease_free = states.disease_free.found[0], record
        self.beside, self._jacobian, self.is_steep = jacobian_beside(
            states.linearisation, states.unknowns, self.at, states.typical
        )
        # A history that is empty here may carry infection.
        self.cells = np.flatnonzero((states.infected | states.is_history) & (self.at == 0))
        self.is_linear = has_next_generation(states.residual)

    def reproduction(self) -> compiler.steady.ReproductionNumber:
        """Gives R0 with the state without infection, and any infected variables that are not listed."""
        states = self.states
        unlisted = states.unlisted(np.nan_to_num(self._jacobian[states.infected]).any(0), self.at)
        return compiler.steady.ReproductionNumber(self.r0, states.equilibrium(self.at), self.disease_free, unlisted)

    def matrix(self, factor: float) -> Floats:
        """Computes the Jacobian among the infected cells, with new infections multiplied by `factor`."""
        linearisation, settings = self.states.linearisation, {compiler.steady.NEW: np.array(factor)}
        derivatives = linearisation(self.states.unknowns, self.beside, linearisation.state[self.cells], settings)[1]
        return np.asarray(derivatives.change[self.cells])

    @cached_property
    def r0(self) -> float:
        """Computes R0: the spectral radius of F V^-1, or its counterpart over a cycle."""
        whole, other = self.matrix(1.0), self.matrix(0.0)
        if self.is_steep or not np.isfinite(other).all() or (self.is_linear and not np.isfinite(whole).all()):
            raise not_linear(self.states.model)
        # For any kind of rest this also checks that infection ends without new infections.
        value = compiler.steady.spectral_radius(np.nan_to_num(whole - other), -other, self.states.model)
        if not self.is_linear:
            value = self._divisor()
        return value if value > LEAST else 0.0

    def _divisor(self) -> float:
        """Finds the number that new infections must be divided by for the largest multiplier to be 1."""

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
