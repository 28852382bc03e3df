"""Searches for a model's equilibria by Newton's method, within its conserved totals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from schisto import compiler
from schisto.compiler import CellKey, split
from schisto.dsl import Floats, Span, error

from ..cells import by_cell, each_cell
from ..numerical.linearisation import Linearisation
from ..numerical.newton import LinearSystem, Mask, ScaledMatrix, deflation, is_same_point, newton, sizes_at
from ..numerical.stability import conservation_laws, eigenvalues, generic_state, spectrum, stability_from
from ..steady_case import SteadyCase
from .layout import StateLayout

_SHARES = (0.3, 0.03, 1e-3, 3.0)  # of the way from no infection to an equilibrium with it: where to look for others
_RANDOM_STARTS, _COSTLY_STARTS = 24, 2


class EquilibriumSearch(StateLayout):
    """Finds and classifies the states whose change is 0, and whose totals are those of the start."""

    @classmethod
    def of(
        cls, steady_case: SteadyCase, solved: Mapping[str, Floats], perturbed: Iterable[CellKey] = ()
    ) -> EquilibriumSearch:
        """Makes the search for a case with solved unknowns. Gradients may then be taken for the `perturbed` inputs."""
        return cls(Linearisation(steady_case, perturbed), solved)

    @cached_property
    def disease_free(self) -> DiseaseFreeSearch:
        """Makes the search for the states without infection, which hold other totals."""
        return DiseaseFreeSearch(self.linearisation, self.solved)

    def search_for(self, x: Floats) -> EquilibriumSearch:
        """Gives the search whose conditions `x` meets: `disease_free` if `x` has no infection, and else this."""
        return self.disease_free if self.infected.any() and not x[self.infected].any() else self

    @cached_property
    def absent(self) -> Mask:
        """Marks the cells that are empty in all of this search's states: here, none."""
        return np.zeros(len(self.infected), bool)

    def origin(self, start: Floats) -> Floats:
        """Gives the state from which the conserved totals take their values: here, the start itself.

        It is linear, and `start` may have a state in each column.
        """
        return start

    @cached_property
    def laws(self) -> Floats:
        """Finds the weights of the conserved totals, a row each."""
        return self.laws_at(self.unknowns, None)

    def laws_at(self, unknowns: Floats, settings: Mapping[str, Floats] | None) -> Floats:
        """Finds the weights of the conserved totals at other unknowns and settings."""
        return conservation_laws(self.linearisation, unknowns, self.start, settings, self.absent)

    @np.errstate(all="ignore")
    def linear_system(self, x: Floats, *, deflate: bool = False) -> LinearSystem:
        """Gives the residuals at `x`, each cell's change and each total's miss, with their Jacobian.

        `deflate` adds a term that steers Newton's method away from states without infection.
        """
        values, derivatives = self.linearisation(self.unknowns, x, self.linearisation.state)
        residual, none = (
            np.concatenate([values.change, self.laws @ (x - self.origin(self.start))]),
            np.zeros(len(self.laws)),
        )
        rows = np.concatenate([self.infected, none > 0])
        # Where births balance deaths, only the empty cells' columns show how large a row's rounding is.
        # Over a cycle those columns may grow without bound, but the rounding stays that of the sizes.
        hidden = np.abs(np.nan_to_num(derivatives.change)) @ (self.typical * (x == 0))
        floor = values.floor + np.minimum(hidden, np.abs(x) if self.linearisation.mapped else np.inf)
        return LinearSystem(
            residual,
            np.vstack([derivatives.change, self.laws]),
            np.concatenate([floor, none]),
            deflation(residual, rows, x[self.infected].sum(), self.infected * 1.0) if deflate else 0.0,
        )

    def scaled(self, x: Floats, here: LinearSystem) -> ScaledMatrix:
        """Scales the Jacobian at `x`, so that it can be solved and its rank read."""
        return ScaledMatrix(here.matrix, sizes_at(x, self.typical), here.floor)

    def settle(self, x: Floats, moving: Mask | None = None, *, deflate: bool = False) -> Floats | None:
        """Gives the equilibrium that Newton's method reaches from `x`, changing all cells or those `moving`, or None.

        With infection in the model, cells that hold only a trace are set to 0. It gives None if Newton's method fails,
        and also if it converges but the infected cells are not truly in balance.
        """
        x, chosen = self.with_histories(x), np.ones(len(x), bool) if moving is None else moving

        def whole(part: Floats) -> Floats:
            cells = x.copy()
            cells[chosen] = part
            return cells

        def system(part: Floats) -> LinearSystem:
            here = self.linear_system(whole(part), deflate=deflate)
            return here._replace(matrix=here.matrix[:, chosen])

        part, solved = newton(system, x[chosen], self.signed[chosen], self.typical[chosen], 40)
        found = whole(part)
        if not solved or not self.infected.any():
            return found if solved else None
        if not (bare := self._without_traces(found))[self.infected].any():
            return self._emptied(bare, x)
        found = self._without_traces(found, 1e-18)  # as in a stratum that has emptied
        return found if self._sustains_infection(found) else None

    def _emptied(self, x: Floats, start: Floats) -> Floats:
        """Sets to 0 the cells in which Newton's method has left only a rounding error that looks like a family.

        That happens to a population whose births all but balance its deaths.
        """
        fallen = (x != 0) & (np.abs(x) < 1e-6 * np.abs(start))
        if not fallen.any() or not self.free(x):
            return x
        return x if self.linearisation(self.unknowns, x * ~fallen)[0].change[fallen].any() else x * ~fallen

    def _sustains_infection(self, x: Floats) -> bool:
        """Says whether the infected cells balance by their own measure, as Newton's test may not near an empty one."""
        (values, derivatives), weights = (
            self.linearisation(self.unknowns, x, self.linearisation.state),
            self.infected / self.typical,
        )
        terms = np.abs(np.nan_to_num(derivatives.change[:, x != 0])) @ np.abs(x[x != 0]) + values.floor
        # Where a family of states without infection passes R0 = 1, a trace too faint to move the others seems to stay.
        is_faint = np.all(np.abs(x) * weights < 1e-5)
        return bool(weights @ np.abs(values.change) <= 1e-6 * weights @ terms) and not (
            is_faint and self.free(x * ~self.infected)
        )

    def _without_traces(self, x: Floats, share: float = 1e-12) -> Floats:
        """Gives the state with 0 in each cell that is below this share of its typical size."""
        return np.where(np.abs(x) < share * self.typical, 0.0, x)

    def search(self, known: Iterable[Floats] = ()) -> list[Floats]:
        """Finds equilibria from many starts, besides those `known`, in order of infection. It may miss some."""
        found = self.distinct([*map(self.with_histories, known), *self.disease_free.found])
        if not np.isfinite(self.start).all():
            raise error("E1152", "an initial value is not a number", Span(self.model.file), "`schisto run` says which")
        for start in self._starts(found):
            x = self.settle(start, deflate=True)
            if x is not None and (own := self.search_for(x)) is not self:
                x = own.settle(x, ~self.infected)
            if x is not None:
                found[:] = self.distinct([*found, x])
        return sorted(found, key=lambda x: tuple(float(f"{size:.7g}") for size in (x[self.infected].sum(), *x)))

    def _starts(self, found: list[Floats]) -> Iterator[Floats]:
        """Yields starts for Newton's method. The last lie near what has been `found` meanwhile."""
        back, full = self.put_back(self.start), sizes_at(self.start, self.typical)
        clear = next((x for x in found if not x[self.infected].any()), back)
        yield self.start
        yield np.where(self.infected, full.max() if self.groups.any() else 30 * full, sizes_at(clear, full))
        draw = np.random.default_rng(0)
        costly = self.linearisation.is_costly
        for number in range(_COSTLY_STARTS if costly else _RANDOM_STARTS):
            sizes = each_cell(self.shapes, lambda _: 10 ** draw.uniform(-3, 2))
            # Strains, or populations, may be absent.
            present = each_cell(self.shapes, lambda _: bool(draw.random() < 0.6)) | (number % 3 == 0)
            yield np.where(self.infected | (number % 2 == 1), full * sizes * present, sizes_at(clear, full))
        for _ in range(0 if costly or not (self.signed & ~self.is_history).any() else _RANDOM_STARTS):
            signs = np.where(self.signed, each_cell(self.shapes, lambda _: draw.choice([-1.0, 1.0])), 1)
            yield signs * np.max(np.abs([full, *found]), 0) * 10 ** draw.uniform(-0.5, 1)
        for x in [x for x in found if x[self.infected].any()][-3:]:
            for share in _SHARES:
                yield np.where(self.signed, 1, np.sign(between := clear + share * (x - clear))) * between

    def distinct(self, states: Iterable[Floats]) -> list[Floats]:
        """Drops repeats from some equilibria, keeping only the first of a continuous family of them."""
        kept: list[Floats] = []
        for x in states:
            if not any(is_same_point(x, other, self.typical) for other in kept):
                alike = [other for other in kept if np.array_equal(other[self.infected] != 0, x[self.infected] != 0)]
                if not (alike and self.free(x) and any(map(self.free, alike))):
                    kept.append(x)
        return kept

    def free(self, x: Floats) -> tuple[str, ...]:
        """Names the cells that may take other values along a continuous family of equilibria through `x`, if any.

        At a threshold the Jacobian is singular too, but that is no family.
        """
        here = self.linear_system(x)
        absent = self.infected & (not x[self.infected].any())
        sizes = sizes_at(self._without_traces(x), self.typical)
        moving = ScaledMatrix(np.nan_to_num(here.matrix[:, ~absent]), sizes[~absent], here.floor).null_space()
        if not moving.size:
            return ()
        chosen = np.zeros(len(x))
        chosen[np.flatnonzero(~absent)[scipy.linalg.qr(moving.T, mode="r", pivoting=True)[1][: moving.shape[1]]]] = 1
        return tuple(name for name, count in by_cell(self.model, self.residual, chosen, self.shapes).items() if count)

    def stability(self, x: Floats) -> compiler.steady.Stability:
        """Gives an equilibrium's stability, ignoring disturbances that change a conserved total or follow a family."""
        own = self.search_for(x)
        return stability_from(
            self.residual, spectrum(self.linearisation, self.unknowns, x, own.laws, self.typical), len(own.free(x))
        )

    def equilibrium(self, x: Floats) -> compiler.steady.SteadyState:
        """Describes a flat state as a result: its values by name, its family and its stability."""
        return compiler.steady.SteadyState(
            state=split(x, self.shapes),
            values=by_cell(self.model, self.residual, x, self.shapes),
            infected=bool(x[self.infected].any()),
            free=self.free(x),
            formulas=compiler.steady.Formulas(),
            stability=self.stability(x),
        )

    def totals(self, *, incidental: bool) -> dict[str, float]:
        """Maps a label such as `S + I + R` to each conserved total's value; `incidental` adds weighted sums."""
        found, named = {}, np.zeros((0, len(self.start)))
        for group in sorted(set(self.groups) - {""}):
            if rank(np.vstack([self.laws, cells := self.groups == group]) * self.typical) == len(self.laws):
                found[str(group)], named = float(self.start[cells].sum()), np.vstack([named, cells])
        for law in self.laws:
            alike = np.allclose(law[law != 0], 1) and not law[self.is_history].any()
            if (alike or incidental) and rank(np.vstack([named, law]) * self.typical) > len(named):
                names = [n for n, w in by_cell(self.model, self.residual, np.abs(law), self.shapes).items() if w]
                shown, named = [*names[:4], *["..."] * (len(names) > 4)], np.vstack([named, law])
                found[" + ".join(shown) if alike else f"a weighted sum of {', '.join(shown)}"] = float(law @ self.start)
        return found


def rank(rows: Floats) -> int:
    """Counts the independent totals among these rows of weights."""
    return int(np.linalg.matrix_rank(rows / np.abs(rows).max(1)[:, None], 1e-7))


class DiseaseFreeSearch(EquilibriumSearch):
    """Finds the states without infection, whose totals are those of the start with the infected put back."""

    @cached_property
    def absent(self) -> Mask:
        """Marks the infected cells, and the histories of infection."""
        return np.asarray(self.with_histories(generic_state(self.linearisation, self.start, 0) * ~self.infected) == 0)

    def origin(self, start: Floats) -> Floats:
        """Gives the start with the infected moved back to the cells that they came from."""
        return self.put_back(start)

    @cached_property
    def found(self) -> list[Floats]:
        """Finds the states without infection. R0 is taken at the first, which has the highest rank."""
        first = self.settle(back := self.put_back(self.start), ~self.infected)
        if first is not None and (
            len(self.laws) == (~self.absent).sum() or (self.free(first) and not self._grows(first))
        ):
            return [first]
        full = sizes_at(back, self.typical) * ~self.infected
        others = [self.settle(full * size, ~self.infected) for size in (30.0, 1e4, 0.0)]
        found = self.distinct(x for x in (first, *others) if x is not None)
        return sorted(found, key=lambda x: self.rank(x, not self._grows(x)), reverse=True) if len(found) > 1 else found

    def record(self) -> compiler.steady.DiseaseFree | None:
        """Describes the state at which R0 is taken, or gives None if there is none."""
        if not self.found or not self.infected.any():
            return None
        x, back = self.found[0], self.with_histories(self.put_back(self.start))
        arbitrary = not is_same_point(x, back, self.typical) and bool(self.free(x))
        return compiler.steady.DiseaseFree(split(back, self.shapes), split(x, self.shapes), self._grows(x), arbitrary)

    def _grows(self, x: Floats) -> bool:
        """Says whether some disturbance of `x` grows even while infection stays away."""
        kept = ~self.absent
        matrix = self.linear_system(x).matrix[: len(x)][np.ix_(kept, kept)]
        return stability_from(self.residual, eigenvalues(matrix, self.laws[:, kept], self.typical[kept])).unstable
