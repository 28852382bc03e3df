"""The unknowns by numbers: the search, the choice among solutions, and why there is none."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from schisto import compiler
from schisto.compiler import Cells
from schisto.dsl import Diagnostic, Floats, ModelError, Span, Term, error, evaluate, quoted_list
from schisto.dsl import model as checked

from .balance import size_of, split
from .cells import by_cell, each_cell, flat, typical_sizes
from .newton import Linear, Mask, Scaled, newton, repelled, same, sizes_at
from .probe import Probe
from .setting import Setting
from .stability import eigenvalues, find_laws, floor_of, judged

_MOST_STARTS = 24
_FURTHER_STARTS = 5  # after the first, to see whether a choice remains


class Inverse:
    """The conditions on the unknowns: each cell's change from the start, then each cell of each `given`."""

    def __init__(self, setting: Setting, nudged: Collection[Cells] = ()) -> None:
        self.setting, self.model, self.balance = setting, setting.model, (balance := setting.balance())
        self.probe = Probe(setting, nudged, mapped=balance.kind != "point")
        self.shapes, self.count = balance.unknowns, size_of(balance.variables)
        self.declared = {name: self.model.unknowns[name] for name in self.shapes}
        self.infected = each_cell(balance.variables, lambda name: balance.owners[name] in self.model.infected)
        self.is_size = each_cell(self.shapes, lambda name: name in self.model.variables)
        self._stabilities: dict[bytes, compiler.steady.Stability] = {}
        self.near = flat({name: self._near(name) for name in self.shapes}, self.shapes)
        self.signed = (self.near < 0) | (flat({name: self._least(name) for name in self.shapes}, self.shapes) < 0)

    def _on_axes(self, name: str, term: Term) -> Floats:
        have = self.balance.axes[name]
        value = evaluate(self.model, term, self.setting.settings)
        return value.reshape(
            [size if dim in term.dims else 1 for dim, size in zip(have, self.shapes[name], strict=True)]
        )

    def _near(self, name: str) -> Floats:
        one = self.declared[name]
        if not isinstance(one.value, checked.Unknown) or one.value.near is None:
            return np.array(np.nan)
        stages = np.prod(self.shapes[name]) / np.prod(self.model.shape(one.dims))
        return np.asarray(self._on_axes(name, one.value.near) / stages)

    def _least(self, name: str) -> Floats:
        one = self.declared[name]
        return self._on_axes(name, one.range[0]) if isinstance(one, checked.Parameter) and one.range else np.zeros(())

    @cached_property
    def guess(self) -> Floats:
        """Without `near`, a size is like the given ones, and a rate is small."""
        known = self.probe(np.where(np.isnan(self.near), np.where(self.is_size, 0.0, 0.01), self.near))[0].start
        known = np.abs(known[: self.count][np.isfinite(known[: self.count]) & (known[: self.count] != 0)])
        size = np.exp(np.mean(np.log(known))) if len(known) else 1.0
        bare = flat({name: np.array(size / np.prod(shape[:1])) for name, shape in self.shapes.items()}, self.shapes)
        return np.where(np.isnan(self.near), np.where(self.is_size, bare, 0.01), self.near)

    def linear(
        self, x: Floats, settings: Mapping[str, Floats] | None = None, *, nudges: bool = False, repel: bool = False
    ) -> Linear:
        """With `nudges`, the matrix has their columns too."""
        probe, count = self.probe, self.count
        where = x, None, [*probe.unknowns, *(probe.nudges if nudges else ())], settings
        (values, slopes), (misses, miss_slopes) = probe(*where), probe.read(self.balance.givens, *where)
        residual, none = np.concatenate([values.change[:count], misses]), np.zeros(len(misses))
        sizes, rows = values.state[:count], np.concatenate([self.infected, none > 0])
        total, moves = sizes[self.infected].sum(), slopes.state[:count][self.infected].sum(0)
        return Linear(
            residual,
            np.vstack([slopes.change[:count], miss_slopes]),
            np.concatenate([floor_of(probe, sizes), none]),
            repelled(residual, rows, total, moves) if repel else 0.0,
        )

    def scaled(self, x: Floats, here: Linear) -> Scaled:
        return Scaled(here.matrix[:, : len(x)], sizes_at(x, typical_sizes(x, self.shapes)), here.floor)

    def slopes(self, arrays: Mapping[str, Floats]) -> tuple[Floats, set[Cells]]:
        """The derivatives of the unknowns for the nudged cells; and those cells that alone leave no solution."""
        x = flat(arrays, self.shapes)
        here = self.linear(x, nudges=True)
        scaled, pushes = self.scaled(x, here), np.nan_to_num(here.matrix[:, len(x) :])
        slopes = scaled.solve(-pushes)
        missed = np.max(np.abs(here.matrix[:, : len(x)] @ slopes + pushes) / scaled.rows[:, None], 0, initial=0)
        broken = missed > 1e-6 * np.max(np.abs(pushes) / scaled.rows[:, None], 0, initial=0)
        return slopes, {cells for cells, each in split(broken, self.probe.nudged).items() if each.any()}

    def stability(self, x: Floats) -> compiler.steady.Stability:
        if x.tobytes() not in self._stabilities:
            self._stabilities[x.tobytes()] = self._stability(x)
        return self._stabilities[x.tobytes()]

    def _stability(self, x: Floats) -> compiler.steady.Stability:
        probe = self.probe if self.probe.mapped or not self.balance.period else Probe(self.setting)
        values = self.probe(x)[0]
        matrix = probe(x, values.state, probe.state)[1].change
        sizes = sizes_at(values.state, typical_sizes(values.state, self.balance.shapes))
        return judged(self.balance, eigenvalues(matrix, find_laws(probe, x, values.state), sizes))

    def warnings(self, arrays: Mapping[str, Floats]) -> tuple[Diagnostic, ...]:
        unstable = self.stability(flat(arrays, self.shapes)).unstable
        return (compiler.steady.unstable_start(self._span()),) if unstable else ()

    def solve(self) -> dict[str, Floats]:
        """Those with infection are preferred, then the stable ones, and then the nearest to the guesses."""
        guided = not np.isnan(self.near).all()
        # A wild start can make a step or a cycle very slow to integrate.
        further = _FURTHER_STARTS if self.balance.kind == "point" else 1
        found: list[tuple[Floats, tuple[bool, bool, bool]]] = []
        for number, x in self._search(self.signed):
            if x is not None and not any(same(x, other, np.abs(self.guess)) for other, _ in found):
                fixed = not self._loose(x).any()
                found.append((x, (self._is_infected(x), fixed, fixed and self.stability(x).stable)))
            good = any(rank[1] and rank[2] and (rank[0] or not self.infected.any()) for _, rank in found)
            if good and (number >= further or (guided and number == 0)):
                break
        if not found:
            return split(self._with_signs(), self.shapes)
        best = [x for x, rank in found if rank == max(rank for _, rank in found)]
        if (loose := self._loose(best[0])).any():
            raise self._too_few(best[0], loose)
        if len(best) > 1 and not guided:
            raise self._several(best)
        return split(min(best, key=self._distance), self.shapes)

    def _search(self, signed: Mask, most: int = _MOST_STARTS) -> Iterator[tuple[int, Floats | None]]:
        draw, bare = np.random.default_rng(0), np.isnan(self.near)
        typical = typical_sizes(self.guess, self.shapes)
        for number in range(most // 4 if self.probe.is_costly else most):
            own = each_cell(self.shapes, lambda _: draw.uniform(-1, 1))
            spread = np.where(bare & ~self.is_size, 3, np.where(bare, 2, 1)) * min(1, number / 3)
            start = self.guess * 10 ** (spread * own + (number > 0) * bare * self.is_size * draw.uniform(-1, 2))
            repel = number % 4 != 3
            x, solved = newton(lambda x: self.linear(x, repel=repel), start, signed, typical)  # noqa: B023
            yield number, x if solved else None

    def _is_infected(self, x: Floats) -> bool:
        return bool(self.probe(x)[0].state[: self.count][self.infected].any())

    def _loose(self, x: Floats) -> Floats:
        return self.scaled(x, self.linear(x)).loose()

    def _distance(self, x: Floats) -> float:
        with np.errstate(all="ignore"):
            ratios = np.where(
                x * self.near > 0, np.log(np.abs(x / self.near)) ** 2, 1e3 + np.arcsinh(np.abs(x - self.near))
            )
        return float(np.nansum(ratios))

    def _with_signs(self) -> Floats:
        """A solution in which only states that are free of infection are negative; or else the reason for none."""
        x = next((x for _, x in self._search(np.ones_like(self.signed), 6) if x is not None), None)
        if x is None or self._loose(x).any():
            raise self._no_solution()
        model = self.model
        states = {name for name, one in model.variables.items() if not one.group and name not in model.infected}
        wrong = (x < 0) & ~self.signed & ~each_cell(self.shapes, lambda name: name in states)
        if not wrong.any():
            return x
        names = self._names(wrong)
        hint = "check the given sizes and rates; a parameter that may be negative is written `? near -1`"
        message = f"rest would need {self._shown(x, names)}, which is negative"
        raise error("E1104", message, self._span(names[0]), hint + compiler.steady.HOLD)

    def _names(self, cells: Mask) -> list[str]:
        return [
            name for name, count in by_cell(self.model, self.balance, cells.astype(float), self.shapes).items() if count
        ]

    def _span(self, name: str = "") -> Span:
        return (self.model.declared(name.partition("[")[0]) or next(iter(self.declared.values()))).span

    def _shown(self, x: Floats, names: Sequence[str]) -> str:
        return compiler.steady.assignments(self.model, by_cell(self.model, self.balance, x, self.shapes), names)

    def _too_few(self, x: Floats, loose: Floats) -> ModelError:
        names, count = self._names(np.abs(loose).max(1) > 1e-7), loose.shape[1]
        whole = list(dict.fromkeys(name.partition("[")[0] for name in names)) if len(names) > 8 else names
        needed = f"{count} more condition{'s are' if count > 1 else ' is'} needed"
        hint = "give one of them a value, or add a `given`"
        state = self.probe(x)[0].state
        moved = self.probe(x, None, self.probe.unknowns)[1].state @ (loose.T * self.scaled(x, self.linear(x)).columns).T
        for law in find_laws(self.probe, x, state):
            if np.any(np.abs(law @ moved) > 1e-6 * (np.abs(law) @ np.abs(moved))) and (
                group := self._group_of(law != 0)
            ):
                hint = f"`{group}` is conserved, so it needs a size: add `given {group} = ...`"
        message = f"rest does not fix {quoted_list(whole)}: {needed}"
        return error("E1102", message, self._span(names[0]), hint)

    def _group_of(self, cells: Mask) -> str | None:
        arrays = split(cells[: self.count], self.balance.variables)
        groups = {self.model.variables[self.balance.owners[name]].group for name, on in arrays.items() if on.any()}
        return groups.pop() if len(groups) == 1 else None

    def _several(self, points: Sequence[Floats]) -> ModelError:
        names = self._names(np.ptp(points, 0) > 1e-6 * np.max(np.abs(points), 0))
        options = "; ".join(f"({n}) {self._shown(x, names)}" for n, x in enumerate(points, 1))
        hint = f"pick one with a guess, as in `? near {self._shown(points[-1], names[:1]).partition(' = ')[2]}`"
        return error(
            "E1105", f"the unknowns have at least {len(points)} solutions: {options}", self._span(names[0]), hint
        )

    def _no_solution(self) -> ModelError:
        rest, hold = self.setting.rest(), compiler.steady.HOLD
        if drift := compiler.steady.explain_no_rest(rest, self.setting.settings):
            return ModelError(drift)
        shapes, typical = self.balance.shapes_of(self.balance.givens), typical_sizes(self.guess, self.shapes)
        owners = [self.model.variables[owner] for owner in self.balance.owners.values()]
        sources = {name: one.group or one.name for name, one in zip(self.balance.owners, owners, strict=True)}
        rows = each_cell({**self.balance.variables, **shapes}, lambda name: sources.get(name, name))

        def solves_without(source: str) -> bool:
            def system(x: Floats) -> Linear:
                return Linear(*(part[rows != source] for part in self.linear(x)[:3]))

            return newton(system, self.guess, self.signed, typical)[1]

        for name, given in reversed(list(zip(shapes, self.model.givens, strict=True))[-8:]):
            if solves_without(name):
                message = f"no state at rest was found in which `given {given.text}` holds with the other conditions"
                hint = "check its value, remove a condition, or guess the unknowns with `near`"
                return error("E1103", message, given.span, hint + hold)
        hint = "guess the unknowns with `? near VALUE`, or make one more rate or size a `?`" + hold
        message = "no values of the unknowns were found that put the model at rest"
        for name in list(dict.fromkeys(sources.values()))[:8]:
            if len(set(rows)) > 1 and solves_without(name):
                return error("E1103", f"{message}: `{name}` does not stay as it is", self._span(name), hint)
        return error("E1103", message, self._span(), hint)
