"""The equilibria of a model by numbers, within its conserved totals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from schisto import compiler
from schisto.compiler import Cells, split
from schisto.dsl import Floats, Span, error

from ..rest.cells import by_cell, each_cell
from ..rest.numerical.newton import Linear, Mask, Scaled, newton, repelled, same, sizes_at
from ..rest.numerical.probe import Probe
from ..rest.numerical.stability import eigenvalues, find_laws, floor_of, judged, spectrum
from ..rest.setting import Setting
from .layout import Layout

_SHARES = (0.3, 0.03, 1e-3, 3.0)  # of the way from no infection to an equilibrium with it: where to look for others
_RANDOM_STARTS, _COSTLY_STARTS = 24, 2


class States(Layout):
    """The conditions on a state: its change is 0, and its totals are those of the start."""

    def __init__(self, setting: Setting, solved: Mapping[str, Floats], nudged: Iterable[Cells] = ()) -> None:
        super().__init__(Probe(setting, nudged), solved)

    @cached_property
    def laws(self) -> Floats:
        return find_laws(self.probe, self.unknowns, self.start)

    def linear(self, x: Floats, *, repel: bool = False) -> Linear:
        values, slopes = self.probe(self.unknowns, x, self.probe.state)
        residual, none = np.concatenate([values.change, self.laws @ (x - self.start)]), np.zeros(len(self.laws))
        rows = np.concatenate([self.infected, none > 0])
        # Where births balance deaths, only the empty cells' columns show how large a row's rounding is.
        # Over a cycle those columns may grow without bound, but the rounding stays that of the sizes.
        hidden = np.abs(np.nan_to_num(slopes.change)) @ (self.typical * (x == 0))
        floor = floor_of(self.probe, x) + np.minimum(hidden, np.abs(x) if self.probe.mapped else np.inf)
        return Linear(
            residual,
            np.vstack([slopes.change, self.laws]),
            np.concatenate([floor, none]),
            repelled(residual, rows, x[self.infected].sum(), self.infected * 1.0) if repel else 0.0,
        )

    def scaled(self, x: Floats, here: Linear) -> Scaled:
        return Scaled(here.matrix, sizes_at(x, self.typical), here.floor)

    def settle(self, x: Floats, moving: Mask | None = None, *, repel: bool = False) -> Floats | None:
        """The equilibrium that Newton's method finds from here, changing all cells or those `moving`."""
        x, chosen = self.with_histories(x), np.ones(len(x), bool) if moving is None else moving

        def whole(part: Floats) -> Floats:
            cells = x.copy()
            cells[chosen] = part
            return cells

        def system(part: Floats) -> Linear:
            here = self.linear(whole(part), repel=repel)
            return here._replace(matrix=here.matrix[:, chosen])

        part, solved = newton(system, x[chosen], self.signed[chosen], self.typical[chosen], 40)
        found = whole(part)
        if np.all(found[self.infected] < 1e-12 * self.typical[self.infected]):
            found[self.infected] = 0
        return found if solved else None

    def without_infection(self) -> list[Floats]:
        """The first is the one that R0 is taken at: the most populated, and stable while infection stays away."""
        first = self.settle(back := self.put_back(self.start), ~self.infected)
        if first is not None and self.free(first):
            return [first]
        full = sizes_at(back, self.typical) * ~self.infected
        others = [self.settle(full * size, ~self.infected) for size in (30.0, 1e4, 0.0)]
        found = self.distinct(x for x in (first, *others) if x is not None)
        return sorted(found, key=self._populated, reverse=True) if len(found) > 1 else found

    def _populated(self, x: Floats) -> tuple[int, bool, float]:
        kept = ~self.infected
        matrix = self.linear(x).matrix[: len(x)][np.ix_(kept, kept)]
        laws = self.laws[:, kept]
        values = eigenvalues(matrix, scipy.linalg.orth(laws.T).T if laws.size else laws, self.typical[kept])
        return (
            len(set(self.groups[x != 0]) - {""}),
            not judged(self.balance, values).unstable,
            float(x[~self.remembers].sum()),
        )

    def search(self, known: Iterable[Floats] = ()) -> list[Floats]:
        """From many starts, in order of infection. There may be others."""
        found = self.distinct([*map(self.with_histories, known), *self.without_infection()])
        if not np.isfinite(self.start).all():
            raise error("E1152", "an initial value is not a number", Span(self.model.file), "`schisto run` says which")
        for start in self._starts(found):
            if (x := self.settle(start, repel=True)) is not None:
                found[:] = self.distinct([*found, x])
        return sorted(found, key=lambda x: (x[self.infected].sum(), *x))

    def _starts(self, found: list[Floats]) -> Iterator[Floats]:
        """`found` grows meanwhile."""
        back, full = self.put_back(self.start), sizes_at(self.start, self.typical)
        clear = next((x for x in found if not x[self.infected].any()), back)
        yield self.start
        yield np.where(self.infected, full.max() if self.groups.any() else 30 * full, sizes_at(clear, full))
        draw = np.random.default_rng(0)
        costly = self.probe.is_costly
        for number in range(_COSTLY_STARTS if costly else _RANDOM_STARTS):
            sizes = each_cell(self.shapes, lambda _: 10 ** draw.uniform(-3, 2))
            # Strains, or populations, may be absent.
            present = each_cell(self.shapes, lambda _: bool(draw.random() < 0.6)) | (number % 3 == 0)
            yield np.where(self.infected | (number % 2 == 1), full * sizes * present, sizes_at(clear, full))
        for _ in range(0 if costly or not (self.signed & ~self.remembers).any() else _RANDOM_STARTS):
            signs = np.where(self.signed, each_cell(self.shapes, lambda _: draw.choice([-1.0, 1.0])), 1)
            yield signs * np.max(np.abs([full, *found]), 0) * 10 ** draw.uniform(-0.5, 1)
        for x in [x for x in found if x[self.infected].any()][-3:]:
            for share in _SHARES:
                yield np.where(self.signed, 1, np.sign(between := clear + share * (x - clear))) * between

    def distinct(self, states: Iterable[Floats]) -> list[Floats]:
        """A family is known by its first member."""
        kept: list[Floats] = []
        for x in states:
            if not any(same(x, other, self.typical) for other in kept):
                alike = [other for other in kept if np.array_equal(other[self.infected] != 0, x[self.infected] != 0)]
                if not (alike and self.free(x) and any(map(self.free, alike))):
                    kept.append(x)
        return kept

    def free(self, x: Floats) -> tuple[str, ...]:
        """The cells that may take other values. A threshold is no family, although it is as singular."""
        here = self.linear(x)
        absent = self.infected & (not x[self.infected].any())
        moving = Scaled(np.nan_to_num(here.matrix[:, ~absent]), sizes_at(x, self.typical)[~absent], here.floor).loose()
        if not moving.size:
            return ()
        chosen = np.zeros(len(x))
        chosen[np.flatnonzero(~absent)[scipy.linalg.qr(moving.T, mode="r", pivoting=True)[1][: moving.shape[1]]]] = 1
        return tuple(name for name, count in by_cell(self.model, self.balance, chosen, self.shapes).items() if count)

    def stability(self, x: Floats, free: int) -> compiler.steady.Stability:
        return judged(self.balance, spectrum(self.probe, self.unknowns, x, self.laws, self.typical), free)

    def equilibrium(self, x: Floats) -> compiler.steady.Equilibrium:
        free = self.free(x)
        return compiler.steady.Equilibrium(
            state=split(x, self.shapes),
            values=by_cell(self.model, self.balance, x, self.shapes),
            infected=bool(x[self.infected].any()),
            free=free,
            formulas=compiler.steady.Formulas(),
            stability=self.stability(x, len(free)),
        )

    def totals(self) -> dict[str, float]:
        """Each conserved total, by what it adds up."""
        found = {}
        for law in self.laws:
            weights = {n: w for n, w in by_cell(self.model, self.balance, np.abs(law), self.shapes).items() if w}
            cells = law != 0
            groups = set(self.groups[cells])
            alike = np.allclose(law[cells], 1) and not cells[self.remembers].any()
            if alike and len(groups) == 1 and "" not in groups and np.array_equal(cells, self.groups == min(groups)):
                name = str(min(groups))
            else:
                shown = [*list(weights)[:4], *["..."] * (len(weights) > 4)]
                name = " + ".join(shown) if alike else f"a weighted sum of {', '.join(shown)}"
            found[name] = float(law @ self.start)
        return found
