"""The conditions on the unknowns, as a system for Newton's method."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from schisto import compiler
from schisto.compiler import CellKey, split
from schisto.dsl import Floats, Term, error, evaluate, limits
from schisto.dsl import model as checked

from ..cells import by_cell, each_cell, flatten, typical_sizes
from ..numerical.linearisation import Linearisation
from ..numerical.newton import LinearSystem, Mask, ScaledMatrix, deflation, sizes_at
from ..numerical.stability import conservation_laws, spectrum, stability_from
from ..residual import size_of
from ..steady_case import SteadyCase


class InverseProblem:
    """The conditions on the unknowns: each cell's change from the start is 0, and each `given` holds."""

    def __init__(self, steady_case: SteadyCase, perturbed: Collection[CellKey] = ()) -> None:
        self.steady_case, self.model, self.residual = (
            steady_case,
            steady_case.model,
            (residual := steady_case.residual()),
        )
        self.linearisation = Linearisation(steady_case, perturbed, mapped=residual.kind != "point")
        self.shapes, self.count = residual.unknowns, size_of(residual.variables)
        if residual.given_r0 and self.count > limits.MAX_GENERATION:
            message = f"`given r0` needs matrices over {self.count:,} cells, counting stages"
            hint = f"the limit is {limits.MAX_GENERATION:,}: use fewer strata, or scale by what `schisto r0` gives"
            raise error("E1165", message, compiler.steady.messages.span_of(self.model), hint)
        self.declared = {name: self.model.unknowns[name] for name in self.shapes}
        self.is_size = each_cell(self.shapes, lambda name: name in self.model.variables)
        self._stabilities: dict[bytes, compiler.steady.Stability] = {}
        self.near = flatten({name: self._near(name) for name in self.shapes}, self.shapes)
        self.signed = (self.near < 0) | (flatten({name: self._least(name) for name in self.shapes}, self.shapes) < 0)

    def _on_axes(self, name: str, term: Term) -> Floats:
        have = self.residual.axes[name]
        value = evaluate(self.model, term, self.steady_case.settings)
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
        """Makes the first guess: any `near`; or else a size like the given ones, or a small rate."""
        known = self.linearisation(np.where(np.isnan(self.near), np.where(self.is_size, 0.0, 0.01), self.near))[0].start
        known = np.abs(known[: self.count][np.isfinite(known[: self.count]) & (known[: self.count] != 0)])
        size = np.exp(np.mean(np.log(known))) if len(known) else 1.0
        bare = flatten({name: np.array(size / np.prod(shape[:1])) for name, shape in self.shapes.items()}, self.shapes)
        return np.where(np.isnan(self.near), np.where(self.is_size, bare, 0.01), self.near)

    def linear_system(
        self,
        x: Floats,
        settings: Mapping[str, Floats] | None = None,
        *,
        perturbations: bool = False,
        deflate: bool = False,
    ) -> LinearSystem:
        """Computes the conditions and their Jacobian at `x`. With `perturbations`, it has their columns too."""
        linearisation, count = self.linearisation, self.count
        where = x, None, [*linearisation.unknowns, *(linearisation.perturbations if perturbations else ())], settings
        (values, derivatives), (misses, miss_derivatives) = (
            linearisation(*where),
            linearisation.read(self.residual.givens, *where),
        )
        drifts, slopes = (np.where(self.residual.starts_at_rest, x.change[:count], 0.0) for x in (values, derivatives))
        residual, none = np.concatenate([drifts, misses]), np.zeros(len(misses))
        rows = np.concatenate([linearisation.infected[:count], none > 0])
        total, moves = values.state[linearisation.infected].sum(), derivatives.state[linearisation.infected].sum(0)
        return LinearSystem(
            residual,
            np.vstack([slopes, miss_derivatives]),
            np.concatenate([values.floor[:count], none]),
            deflation(residual, rows, total, moves) if deflate else 0.0,
        )

    def scaled(self, x: Floats, here: LinearSystem) -> ScaledMatrix:
        """Scales the Jacobian for the unknowns, so that it can be solved and its rank read."""
        return ScaledMatrix(here.matrix[:, : len(x)], sizes_at(x, typical_sizes(x, self.shapes)), here.floor)

    @property
    def is_square(self) -> bool:
        """Says whether there are as many conditions as unknowns, so that a solution survives any small change."""
        return self.count + size_of(self.residual.shapes_of(self.residual.givens)) == size_of(self.shapes)

    def derivatives(self, arrays: Mapping[str, Floats]) -> tuple[Floats, set[CellKey]]:
        """Differentiates the unknowns for the perturbed inputs, and names those that alone would leave no solution."""
        x = flatten(arrays, self.shapes)
        here = self.linear_system(x, perturbations=True)
        scaled, pushes = self.scaled(x, here), np.nan_to_num(here.matrix[:, len(x) :])
        derivatives = scaled.solve(-pushes)
        missed = np.max(np.abs(here.matrix[:, : len(x)] @ derivatives + pushes) / scaled.rows[:, None], 0, initial=0)
        broken = missed > 1e-6 * np.max(np.abs(pushes) / scaled.rows[:, None], 0, initial=0)
        return derivatives, {cells for cells, each in split(broken, self.linearisation.perturbed).items() if each.any()}

    def stability(self, x: Floats) -> compiler.steady.Stability:
        """Classifies the start that these values of the unknowns give."""
        if x.tobytes() not in self._stabilities:
            self._stabilities[x.tobytes()] = self._stability(x)
        return self._stabilities[x.tobytes()]

    def _stability(self, x: Floats) -> compiler.steady.Stability:
        linearisation = (
            self.linearisation
            if self.linearisation.mapped or not self.residual.period
            else Linearisation(self.steady_case)
        )
        state = self.linearisation(x)[0].state
        typical = typical_sizes(state, self.residual.shapes)
        return stability_from(
            self.residual, spectrum(linearisation, x, state, conservation_laws(linearisation, x, state), typical)
        )

    def is_infected(self, x: Floats) -> bool:
        """Says whether the start has infection with these values of the unknowns."""
        return bool(self.linearisation(x)[0].state[self.linearisation.infected].any())

    def null_space(self, x: Floats) -> Floats:
        """Gives the directions in which the unknowns can move and still be a solution."""
        return self.scaled(x, self.linear_system(x)).null_space()

    def values(self, x: Floats) -> dict[str, float]:
        """Gives the unknowns by the modeller's cell names."""
        return by_cell(self.model, self.residual, x, self.shapes)

    def names(self, cells: Mask) -> list[str]:
        """Names the modeller's cells that a mask over the unknowns picks."""
        return [name for name, count in self.values(cells.astype(float)).items() if count]
