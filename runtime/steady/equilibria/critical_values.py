"""Finds the value of a parameter at which R0 is 1."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` when it is first used

from schisto import compiler
from schisto.compiler import CellKey
from schisto.dsl import ModelError, ModelWarning, Span, error

from ...case import Case
from ..cells import in_own_unit
from ..steady_case import SteadyCase
from ..unknowns.solution import moving_cells, solution_of
from .formulas import equations_of_r0, formulas_of_unknowns
from .reproduction import reproduction_of
from .values import r0_value

_RATIOS = 2.0 ** np.array([1, 2, 3, 5, 7, 10, 14, 20, 30])  # by which the search moves away from the present value
_RETREATS = 5  # towards the last value that had an R0, from one that has none
_MISS = 1e-7


class CriticalValue(NamedTuple):
    """The value of a parameter, in the model's unit, at which R0 is 1; and whether R0 `rises` with it there."""

    value: float
    rises: bool
    derivation: compiler.steady.Derivation
    formula: compiler.Expr | None


def critical_value(
    case: Case, cells: CellKey, names: Sequence[str], present: float, ends: Sequence[float]
) -> CriticalValue:
    """Finds the value of some cells, with these `names`, that makes R0 1 and is nearest to their `present` one.

    The search also visits the `ends` of their range. It raises if it finds none.
    """

    def at(value: float) -> Case:
        return case.with_values({cells: np.array(value)})

    @cache
    def excess(value: float) -> float:
        """Computes R0 - 1, or NaN where R0 has no value or is no threshold, as when a share has passed 1."""
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                r0, doubts = r0_value(SteadyCase.of(at(value)), solution_of(at(value)).arrays, by_algebra=True)
        except ModelError:
            return np.nan
        return np.nan if any(one.code == "W1162" for one in doubts) and not unsure else r0 - 1

    def find() -> CriticalValue:
        tried: list[float] = []
        for low, high in _brackets(excess, present, ends, tried):
            value = scipy.optimize.brentq(lambda x: np.nan_to_num(excess(x)), low, high, xtol=1e-300, rtol=1e-14)
            if abs(excess(value)) < _MISS:  # and not a jump across 1
                return CriticalValue(float(value), excess(high) > excess(low), *_derived(at(value), cells, names))
        raise _never_one(case, cells, {value: excess(value) + 1 for value in tried if np.isfinite(excess(value))})

    unsure = any(one.code == "W1162" for one in reproduction_of(case).warnings)
    return SteadyCase.of(case).disk_cached("critical", find, case.hold, cells, present, tuple(ends))


def _brackets(
    excess: Callable[[float], float], present: float, ends: Sequence[float], tried: list[float]
) -> Iterator[tuple[float, float]]:
    """Walks outwards both ways in turn, and yields each pair of values between which `excess` changes sign."""
    away = np.sign(present or 1) * (
        abs(present) * np.r_[_RATIOS, 1 / _RATIOS] if present else 10.0 ** np.arange(-9, 10)
    )
    stops = {*away.tolist(), 0.0, *ends, *[1.0] * (present >= 0)}  # 1 is as far as a share can go

    def walk(values: Sequence[float]) -> Iterator[tuple[float, float] | None]:
        last = present
        for goal in values:
            value, beyond = goal, None
            for _ in range(_RETREATS + 1):
                if np.isfinite(excess(value)):
                    tried.append(value)
                    yield (min(last, value), max(last, value)) if excess(last) * excess(value) <= 0 else None
                    last = value
                else:
                    beyond = value
                if beyond is None:
                    break
                value = (last + beyond) / 2
            else:
                return

    tried.append(present)
    ways = sorted(x for x in stops if x > present), sorted((x for x in stops if x < present), reverse=True)
    return (pair for pairs in zip_longest(*map(walk, ways)) for pair in pairs if pair)


def _derived(
    case: Case, cells: CellKey, names: Sequence[str]
) -> tuple[compiler.steady.Derivation, compiler.Expr | None]:
    """Derives the critical value as a formula, in a case that has it."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        follows = formulas_of_unknowns(case) if moving_cells(case, [cells]) else {}
        equations = equations_of_r0(case)
    if follows is None:
        return compiler.steady.Derivation(), None
    return compiler.steady.derive_critical(equations, case.settings, solution_of(case).arrays, follows, names)


def _never_one(case: Case, cells: CellKey, seen: dict[float, float]) -> ModelError:
    """Makes the error that R0 is not 1 at any value, given its number at each that was tried."""
    model, name = case.model, cells[0]
    low, high = (f"{in_own_unit(model, name, extreme(seen))[0]:.3g}" for extreme in (min, max))
    least, most = min(seen.values()), max(seen.values())
    message = f"no value of `{name}` was found at which R0 is 1: "
    hint = "try another parameter, or change the others with `--set`"
    if most - least <= 1e-9 * most:
        message += f"it stays at {most:.6g}"
        hint = "the unknowns make up for it: `--hold` keeps them still" if moving_cells(case, [cells]) else hint
    else:
        how = "jumps across 1" if least < 1 < most else f"lies between {least:.4g} and {most:.4g}"
        message += f"from {low} to {high} it {how}" + f", and at 0 it is {seen.get(0.0, 0):.4g}" * (0.0 in seen)
    declared = model.parameters.get(name) or model.variables.get(name)
    return error("E1187", message, declared.span if declared else Span(model.file), hint)
