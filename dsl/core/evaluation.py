"""The value of a term in numpy, at the start and without solving anything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, assert_never

import numpy as np

from .. import rounding
from ..builtins import BUILTINS
from ..distributions import FAMILIES
from ..hidden_names import visible_part
from ..in_numpy import NUMPY, probability
from . import terms
from .graph import Definitions, operands, walk
from .model import Unknown
from .terms import Dims, Floats, Term

_REDUCERS = {"sum": np.add, "largest": np.maximum, "smallest": np.minimum}


def evaluate(model: Definitions, term: Term, settings: Mapping[str, Floats] | None = None) -> Floats:
    """Evaluate a term that depends on parameters alone, with an axis for each of `term.dims`.

    `settings` gives, by public name, values in the model's unit with axes as declared, and NaN in cells left alone.
    A draw is its mean, a `?` is NaN, and a variable is its initial value.
    """
    return np.array(Evaluator(model, settings or {})(term))


def align(values: Floats, have: Dims, want: Dims) -> Floats:
    """Put an array's axes in the order of `want`, with an axis of length 1 for each dimension that it lacks."""
    if have == want:
        return values
    ordered = np.transpose(values, [have.index(dim) for dim in want if dim in have])
    return np.expand_dims(ordered, [axis for axis, dim in enumerate(want) if dim not in have])


class Evaluator:
    """A function from terms to their values in NumPy, which remembers each one."""

    def __init__(self, model: Definitions, settings: Mapping[str, Floats]) -> None:
        self.model, self.settings = model, settings
        self._values: dict[Term, Floats] = {}
        self._unknowns: dict[str, Floats] = {}

    def __call__(self, term: Term) -> Floats:
        with np.errstate(all="ignore"):
            for part in walk(term, self._parts, self._values):
                value = np.asarray(self._compute(part), float)
                shape = self._shape(part.dims)
                self._values[part] = value if value.shape == shape else np.broadcast_to(value, shape)
        return self._values[term]

    def _shape(self, dims: Dims) -> tuple[int, ...]:
        return tuple([len(self.model.dims[dim].coordinates) for dim in dims])

    def _parts(self, term: Term) -> Sequence[Term]:
        model = self.model
        match term:
            case terms.Name(name):
                names = model.groups[name].members if name in model.groups else (name,)
                found = [model.parameters.get(n) or model.variables.get(n) or model.lets.get(n) for n in names]
                return [each.value for each in found if each and not isinstance(each.value, Unknown)]
            case terms.Root():
                return (term.low, term.high)
            case terms.Past():
                return (term.before or term.value, term.length)
            case terms.Tally() | terms.Extra():
                return ()
        return operands(term)

    def _over(self, term: Term, dims: Dims) -> Floats:
        # A part is absent only in a cycle of definitions, which is reported by itself.
        return align(self._values[term], term.dims, dims) if term in self._values else np.array(np.nan)

    def _compute(self, term: Term) -> Any:
        dims = term.dims
        match term:
            case terms.Number(value):
                return float(value)
            case terms.Cells(values):
                return values
            case terms.Name(name):
                return self._named(name, dims)
            case terms.Call(op, args, family):
                inner = [self._over(arg, dims) for arg in args]
                if op in ("pdf", "cdf", "quantile"):
                    return probability(family, op, *inner)
                return BUILTINS[op].apply(NUMPY, op, inner, self.model.time.rounding)
            case terms.Reduction(reduced, over, reducer):
                spread = np.broadcast_to(self._over(reduced, dims + over), self._shape(dims + over))
                return _REDUCERS[reducer].reduce(spread, tuple(range(len(dims), len(dims + over))))
            case terms.Stack(items, dim):
                rest = tuple(other for other in dims if other != dim)
                layers = [np.broadcast_to(self._over(item, rest), self._shape(rest)) for item in items]
                return np.stack(layers, dims.index(dim))
            case terms.Take():
                return self._take(term)
            case terms.Rank(ranked, bounds):
                point = self._over(ranked, dims)
                return np.where(np.isnan(point), np.nan, np.searchsorted(bounds, point, "right"))
            case terms.Missing():
                return np.nan
            case terms.Shown(shown):
                return self._over(shown, dims)
            case terms.Root():
                return self._root(term)
            case terms.Draw(family, args):
                return FAMILIES[family].mean(NUMPY, *(self._over(arg, dims) for arg in args))
            case terms.Past():
                before = self._over(term.before or term.value, dims)
                return before if term.kind == "delay" else before * self._over(term.length, dims)
            case terms.Tally() | terms.Extra():
                return 0.0
            case _:
                assert_never(term)

    def _named(self, name: str, dims: Dims) -> Any:
        model = self.model
        if name in model.groups:
            return sum(self._named(member, dims) for member in model.groups[name].members)
        declared = model.parameters.get(name) or model.variables.get(name) or model.lets.get(name)
        if declared is None:
            times = {"t": model.time.start, "dt": model.time.step}
            return (
                self._unknowns[name] if name in self._unknowns else np.nan if times.get(name) is None else times[name]
            )
        value = np.nan if isinstance(declared.value, Unknown) else self._over(declared.value, dims)
        if (setting := self.settings.get(visible_part(name))) is None:
            return value
        setting = align(np.broadcast_to(setting, self._shape(declared.dims)), declared.dims, dims)
        return np.where(np.isnan(setting), value, setting)

    def _take(self, term: terms.Take) -> Floats:
        positions = {pick.dim: pick.position for pick in term.picks}
        index, gaps = [], []
        for dim, size in zip(term.value.dims, self._shape(term.value.dims), strict=True):
            if dim in positions:
                position = self._over(positions[dim], term.dims)
                position = np.where(np.abs(position - np.round(position)) < rounding.OF_INDEX, np.round(position), -1)
                inside = (position >= 0) & (position < size)
                gaps.append((inside, 0.0 if isinstance(positions[dim], terms.Number | terms.Cells) else np.nan))
                index.append(np.where(inside, position, 0).astype(np.intp))
            else:
                index.append(align(np.arange(size, dtype=float), (dim,), term.dims).astype(np.intp))
        taken: Floats = self._values[term.value][tuple(index)]
        for inside, filler in gaps:
            taken = np.where(inside, taken, filler)
        return taken

    def _root(self, term: terms.Root) -> Floats:
        shape = self._shape(term.dims)
        low, high = (np.broadcast_to(self._over(end, term.dims), shape) for end in (term.low, term.high))
        for part in walk(term.residual):
            if isinstance(part, terms.Name):
                self(part)

        def sign(guess: Floats) -> Floats:
            self._unknowns[term.unknown] = guess
            for part in walk(term.residual):
                self._values.pop(part, None)
            return np.sign(align(self(term.residual), term.residual.dims, term.dims))

        below, above = sign(low), sign(high)
        for _ in range(2200):  # enough halvings to reach any double
            middle = low / 2 + high / 2
            if not np.any((middle > low) & (middle < high) & (below * above < 0)):
                break
            same = sign(middle) == below
            low, high = np.where(same | (above == 0), middle, low), np.where(same | (above == 0), high, middle)
            low = np.where(below == 0, self._over(term.low, term.dims), low)
        return np.where(below == 0, low, np.where(below * above <= 0, high, np.nan))
