"""Finds the totals that a model conserves, from its rates of change at random states."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ..core import model
from ..core.evaluation import Evaluator, align
from ..core.terms import Dims, Floats, Term
from .linear import names_read
from .rates import Rates

_ROUNDING = 1e-9


class Conservation:
    """The change of each variable, summed over its cells, at more states than there are variables.

    Parameters have the file's values, so births that happen to balance deaths conserve a total too.
    """

    def __init__(self, rates: Rates, formulas: Mapping[str, Term]) -> None:
        self.rates, checked = rates, rates.model
        self._random = np.random.default_rng(0)
        rules = {name: rule.value for name, rule in rates.rules.items() if rule.kind == "change"}
        names = [name for name, one in checked.variables.items() if one.group or name in rules]
        flows = {
            name: model.Let(name=name, dims=flow.dims, description="", span=flow.span, value=formulas[name])
            for name, flow in checked.flows.items()
            if name in formulas
        }
        self._view = replace(checked, lets={**checked.lets, **flows})
        unknowns = {name: self._draw(one.dims) for name, one in checked.unknowns.items()}
        samples = np.array([self._sample(names, rules, unknowns) for _ in range(len(names) + 3)])
        self._changes = {x: column for x, column in zip(names, samples.T, strict=True) if np.isfinite(column).all()}
        laws = [*rules.values(), *(flow.value for flow in checked.flows.values())]
        self._read = {name for law in laws for name in names_read(law, formulas)}

    def law(self, name: str, without: Collection[str]) -> dict[str, float]:
        """Find the weights of a smallest conserved total that holds this variable and none of `without`, if any."""
        others = [other for other in self._changes if other != name and other not in without]
        if name not in self._changes or self._weights(name, others) is None:
            return {}
        # A mere count, as of the cases so far, could stand in for a real member.
        latest_first = others[::-1]
        for other in sorted(latest_first, key=self._read.__contains__):
            if self._weights(name, fewer := [each for each in others if each != other]) is not None:
                others = fewer
        weights = {name: 1.0, **(self._weights(name, others) or {})}
        return weights if others and min(weights.values()) > 0 else {}

    def _weights(self, name: str, others: list[str]) -> dict[str, float] | None:
        """Find the multiples of the others' changes that cancel this variable's, or None if there are none."""
        wanted = -self._changes[name]
        columns = np.array([self._changes[other] for other in others]).reshape(len(others), len(wanted)).T
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        weights = np.linalg.lstsq(columns / sizes, wanted, rcond=1e-13)[0] / sizes
        cancels = np.linalg.norm(columns @ weights - wanted) <= _ROUNDING * np.linalg.norm(wanted)
        return dict(zip(others, weights.tolist(), strict=True)) if cancels else None

    def _draw(self, dims: Dims) -> Floats:
        size = 10 ** self._random.uniform(-2, 2)
        return np.asarray(self._random.uniform(size, 2 * size, self.rates.context.shape(dims)))

    def _sample(self, names: list[str], rules: Mapping[str, Term], unknowns: Mapping[str, Floats]) -> list[float]:
        rates, variables = self.rates, self.rates.model.variables
        evaluate = Evaluator(self._view, {**unknowns, **{name: self._draw(variables[name].dims) for name in names}})

        def total(term: Term, dims: Dims) -> float:
            return float(np.broadcast_to(align(evaluate(term), term.dims, dims), rates.context.shape(dims)).sum())

        changes = dict.fromkeys(names, 0.0) | {name: total(rule, variables[name].dims) for name, rule in rules.items()}
        for flow, route in rates.routes:
            if flow.kind == "after":  # its stages are unknown here, but its mean flux is enough
                flux = total(rates.call("/", rates.size(route.sources[0]), flow.value), flow.dims)
            else:
                flux = total(rates.plain_flux(flow, route), flow.dims)
            flux = flux if np.isfinite(flux) else self._random.uniform()
            for side, sign in ((route.sources, -1), (route.targets, 1)):
                for place in side:
                    changes[place.name] += sign * float(place.count) * flux
        return list(changes.values())
