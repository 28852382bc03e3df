"""The positions of NUTS, in which a hierarchical model has no funnel.

A parameter is *pooled* if its prior reads other estimated ones. Its range is mapped onto the whole line, where that
prior is roughly normal, and so is what the data say of each cell. Their product gives the cell a mean and a deviation
that follow the other parameters, and the sampler moves the cell's standard score. With no data that is the non-centred
form, and with many the centred one. It is a change of variables, so a poor approximation costs only speed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats, depends_on
from schisto.dsl import model as checked

from ...tracing import jnp
from ..coordinates import Coordinates
from ..data.likelihood import LogLikelihood
from ..objective import Objective

# Roughly the centre and the spread of a value, or for the second table of its logarithm.
_PLAIN: Mapping[str, Callable[..., tuple[Array, Array]]] = {
    "normal": lambda mean, sd: (mean, sd),
    "student": lambda df, mean, scale: (mean, scale),
    "beta": lambda a, b: (a / (a + b), jnp.sqrt(a * b / (a + b + 1)) / (a + b)),
}
_LOGARITHMIC: Mapping[str, Callable[..., tuple[Array, Array]]] = {
    "lognormal": lambda median, sd: (jnp.log(median), sd),
    "gamma": lambda shape, scale: (jnp.log(shape * scale), jnp.sqrt(1 + 1 / shape) / jnp.sqrt(shape)),
    "exponential": lambda mean: (jnp.log(mean), jnp.ones_like(mean)),
    "weibull": lambda shape, scale: (jnp.log(scale), 1 / shape),
}


class Evidence(NamedTuple):
    """What the data say of each pooled cell on the line: a normal's precision, and its mean times that. Else 0."""

    precision: Array
    pull: Array


class Placed(NamedTuple):
    """The values at a position, and each cell's place on the line with its prior's centre and spread there.

    A cell that is not pooled has the centre 0 and the spread 1, so that its place is its position.
    """

    values: Array
    line: Array
    centre: Array
    spread: Array

    def normal(self, evidence: Evidence) -> tuple[Array, Array]:
        """Gives each cell's mean and deviation on the line, from its prior and the evidence."""
        share = 1 / (1 + evidence.precision * self.spread**2)
        return share * (self.centre + evidence.pull * self.spread**2), self.spread * share**0.5

    def position(self, evidence: Evidence) -> Array:
        """Gives the position that stands for these values under this evidence."""
        mean, deviation = self.normal(evidence)
        return (self.line - mean) / deviation


class _Link(NamedTuple):
    """The map of a pooled parameter's range onto the line: of its logarithm if that suits, by a logit or logarithm."""

    family: str
    has_low: bool
    has_high: bool

    def ends(self, least: Array, most: Array, xp: Any) -> tuple[Array, Array]:
        """Gives the ends of the range, as logarithms if the family asks for those."""
        return (xp.log(least), xp.log(most)) if self.family in _LOGARITHMIC else (least, most)

    def line(self, values: Floats, least: Floats, most: Floats) -> Floats:
        """Gives the places of values on the line, first moving them off the ends of their ranges."""
        margin = 1e-3 * np.minimum(most - least, np.where(values != 0, np.abs(values), 1.0))
        x = np.clip(values, least + margin, most - margin)
        with np.errstate(divide="ignore"):
            x, (low, high) = np.log(x) if self.family in _LOGARITHMIC else x, self.ends(least, most, np)
        if not (self.has_low or self.has_high):
            return x
        return np.asarray((np.log(x - low) if self.has_low else 0) - (np.log(high - x) if self.has_high else 0))

    def values(self, line: Array, least: Array, most: Array) -> tuple[Array, Array]:
        """Gives the values at places on the line, and the log of their slopes up to a constant."""
        (low, high), x, log_slope = self.ends(least, most, jnp), line, 0 * line
        if self.has_low and self.has_high:
            log_share = -jnp.logaddexp(0.0, -line)
            x, log_slope = low + (high - low) * jnp.exp(log_share), 2 * log_share - line
        elif self.has_low or self.has_high:
            x, log_slope = (low + jnp.exp(line), line) if self.has_low else (high - jnp.exp(-line), -line)
        return (jnp.exp(x), log_slope + x) if self.family in _LOGARITHMIC else (x, log_slope)

    def prior(self, arguments: list[Array], least: Array, most: Array) -> tuple[Array, Array]:
        """Gives roughly the centre and the spread on the line of the prior, cut to the range."""
        centre, spread = {**_PLAIN, **_LOGARITHMIC}[self.family](*arguments)
        if not (self.has_low or self.has_high):
            return centre, spread
        middle, width = 0 * centre, 0 * spread
        for way, end, is_cut in zip((1, -1), self.ends(least, most, jnp), self[1:], strict=True):
            if is_cut:
                # The mean distance from the end, in spreads: `inside` if that is large, and its inverse far outside.
                inside = way * (centre - end) / spread
                distance = (inside + jnp.sqrt(inside**2 + 4)) / 2
                middle, width = middle + way * jnp.log(distance * spread), width + 1 / jnp.sqrt(1 + distance**2)
        return middle, width


@dataclass(frozen=True, eq=False)
class Pooling:
    """The map from a sampler's position to the values of a fit's parameters."""

    objective: Objective
    levels: tuple[Mapping[int, _Link], ...]  # of pooled parameters by number; a prior reads only earlier levels

    @classmethod
    def of(cls, objective: Objective) -> Pooling:
        """Finds the pooled parameters. One whose prior reads a `?`, or in any way itself, is sampled as written."""
        model, names = objective.data.case.model, [one.cells[0] for one in objective.estimated]
        unknowns = {name for name, one in model.parameters.items() if isinstance(one.value, checked.Unknown)}
        waiting, levels = {}, []
        for number, one in enumerate(objective.estimated):
            law = getattr(model.parameters.get(names[number]), "prior", None)
            if law and law.family in (*_PLAIN, *_LOGARITHMIC):
                read = depends_on(model, *law.args)
                ends = one.low > (0 if law.family in _LOGARITHMIC else -np.inf), one.high < np.inf
                if read & set(names) and not read & unknowns and all(end.all() == end.any() for end in ends):
                    waiting[number] = read, _Link(law.family, bool(ends[0].all()), bool(ends[1].all()))
        while ready := [n for n, (read, _) in waiting.items() if read.isdisjoint(names[other] for other in waiting)]:
            levels.append({number: waiting.pop(number)[1] for number in ready})
        return cls(objective, tuple(levels))

    def line(self, values: Floats) -> Floats:
        """Gives each cell's place on the line at these values."""
        box = self.objective.coordinates
        line = box.unbounded(box.at(values))
        for level in self.levels:
            for number, link in level.items():
                own = self._cells(number)
                line[own] = link.line(values[own], box.least[own], box.most[own])
        return line

    def place(
        self, likelihood: LogLikelihood, arguments: tuple[Any, Coordinates], evidence: Evidence, position: Array
    ) -> tuple[Placed, Array]:
        """Maps a position to values in compiled code, and gives the log Jacobian of that map, up to a constant."""
        ((shared, _), box), priors, log_jacobian = arguments, self.objective.priors, 0.0
        parts = []
        for number in range(len(priors.entries)):
            own = self._cells(number)
            part, u = Coordinates(*(array[own] for array in box)), position[own]
            if any(number in level for level in self.levels):
                parts.append(Placed(part.size, u, u, u))  # until its level is reached, when nothing has read it
            else:
                parts.append(Placed(part.values(part.bounded(u, jnp), jnp), u, jnp.zeros_like(u), jnp.ones_like(u)))
                log_jacobian += part.log_jacobian(u, jnp)
        for level in self.levels:
            lanes = priors.lanes(jnp.concatenate([part.values for part in parts])[:, None])
            laws = priors.arguments(likelihood.simulation.stepper(shared, lanes)[0], likelihood.observed)
            for number, link in level.items():
                own, shape = self._cells(number), (*priors.entries[number].shape, 1)
                given = [jnp.broadcast_to(argument, shape).ravel() for argument in laws[number]]
                prior = Placed(None, None, *link.prior(given, box.least[own], box.most[own]))
                mean, deviation = prior.normal(Evidence(*(array[own] for array in evidence)))
                line = mean + deviation * position[own]
                values, log_slope = link.values(line, box.least[own], box.most[own])
                parts[number] = prior._replace(values=values, line=line)
                log_jacobian += (log_slope + jnp.log(deviation)).sum()
        return Placed(*map(jnp.concatenate, zip(*parts, strict=True))), log_jacobian

    def learnt(self, evidence: Evidence, placed: Placed, gradients: Floats) -> Evidence:
        """Estimates the evidence anew, from draws by chain, draw and cell, and the gradients at their positions.

        The slope that the prior does not account for is regressed on the place. With these weights, that brings the
        gradients nearest to those of a standard normal.
        """
        deviation = placed.normal(evidence)[1]
        slopes = gradients / deviation - (placed.line - placed.centre) / placed.spread**2
        is_pooled = np.zeros(self.objective.size, bool)
        for number in (number for level in self.levels for number in level):
            is_pooled[self._cells(number)] = True

        def mean(array: Floats) -> Floats:
            return np.asarray((deviation**2 * array).sum((0, 1)) / (deviation**2).sum((0, 1)))

        with np.errstate(all="ignore"):
            offsets = placed.line - mean(placed.line)
            precision = np.maximum(mean(offsets * slopes) / mean(offsets**2), 0)
            pull = precision * mean(placed.line) - mean(slopes)
        known = is_pooled & np.isfinite(pull)
        return Evidence(np.where(known, precision, evidence.precision), np.where(known, pull, evidence.pull))

    def _cells(self, number: int) -> slice:
        sizes = [one.value.size for one in self.objective.estimated]
        return slice(sum(sizes[:number]), sum(sizes[: number + 1]))
