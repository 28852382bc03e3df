"""R0 as the spectral radius of the next-generation matrix: its number, and its formula where it has one."""

from __future__ import annotations

import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from schisto.dsl import Floats, Model, hidden_name

from ..symbols import ONE, ZERO, Expr, Op, op
from . import messages
from .algebra import (
    BUDGET,
    AlgebraicSystem,
    Numbers,
    SolutionPoint,
    close,
    derive,
    mp,
    parts,
    real,
    shorten,
    size,
    solve,
    substitute,
)
from .derivation.named import NamedModel
from .derivation.paper import NO_FORMULA, Paper
from .describe import LONGEST, cached_derivation, closed_formulas, evaluates_to
from .disease_free import DiseaseFreeSystem, is_same_state
from .expansion import NumbersOnly
from .formulation import NEW, Settings, SteadyEquations
from .next_generation import MOST_ROWS, block_radius, characteristic_orders, irreducible_blocks, linearised
from .results import Formulas, ReproductionNumber
from .stability import jacobian
from .states import EquilibriumSystem

_SCALE = sympy.Symbol(NEW)

Entries = dict[tuple[int, int], Expr]


def derive_r0(
    steady: SteadyEquations,
    settings: Settings,
    solved: Mapping[str, Floats],
    *,
    formulas: bool = True,
    budget: float = BUDGET,
) -> ReproductionNumber | None:
    """Find R0 of controlled equations `with_scaled_infection`, or give None if it is left to the numerical solver."""
    try:
        states = EquilibriumSystem(steady, settings, solved)
    except (NumbersOnly, RecursionError):
        return None
    dynamics, uninfected = states.dynamics, DiseaseFreeSystem(states, budget)
    if not uninfected.solutions.finished:
        return None
    if (point := uninfected.chosen) is None or (record := uninfected.record()) is None:
        raise messages.always_infected(steady.model, complete=uninfected.solutions.complete)

    values = {**uninfected.system.values, **states.state(point)}
    changes = [dynamics.changes[cell] for cell in dynamics.infected]
    whole, other = (jacobian(Numbers({**values, _SCALE: s}), changes, dynamics.infected) for s in (1, 0))
    if not np.all(np.isfinite(whole)):
        return None
    value = spectral_radius(whole - other, -other, steady.model)
    empty = [cell for cell in dynamics.cells if values[cell] == 0 and cell not in dynamics.infected]
    leads = np.nan_to_num(jacobian(Numbers(values), changes, empty)).T
    unlisted = tuple(dict.fromkeys(dynamics.owner(cell) for cell, lead in zip(empty, leads, strict=True) if lead.any()))
    result = ReproductionNumber(value, states.equilibrium(point, Formulas(), uninfected.laws), record, unlisted)
    if not formulas:
        return result
    (described,) = states.described(uninfected.system, [point], budget)
    result = replace(result, at=replace(result.at, formulas=described))
    with suppress(NumbersOnly):
        result = _with_formula(result, uninfected, point, budget)
    with suppress(*NO_FORMULA):
        return replace(result, derivation=Paper(NamedModel(steady, settings, solved), states, uninfected).r0(value))
    return result


def spectral_radius(new: Floats, transitions: Floats, model: Model) -> float:
    """Compute the spectral radius of F V^-1, from the matrices F and V. For a map, V is 1 - T."""
    rates = np.linalg.eigvals(transitions).real
    if rates.min() <= 1e-13 * np.abs(rates).max():
        raise messages.endless(model)
    new = np.where(np.abs(new) > 1e-14 * np.abs(new + transitions), new, 0)
    rows = np.flatnonzero(np.any(new != 0, axis=1))
    matrix = np.linalg.solve(transitions.T, new[rows].T).T[:, rows]
    return float(np.max(np.abs(np.linalg.eigvals(matrix)), initial=0))


def _disease_free_sizes(
    uninfected: DiseaseFreeSystem, point: SolutionPoint, budget: float
) -> tuple[dict[Expr, Expr], dict[Expr, Expr]]:
    """Give each cell's formula without infection. A variable's symbol in it is its initial size, as when pasted.

    A size that only incidental totals settle has no formula. It gets a symbol, and the values of those come second.
    """
    states, system, starts = uninfected.states, uninfected.system, dict[Expr, Expr]()
    dynamics, start = states.dynamics, Numbers(states.samples)
    if not is_same_state(point.values, states.samples) and point.branch.free:
        system, starts = uninfected.pinned()
        same = (x for x in solve(system, point.values, budget).points if is_same_state(x.values, point.values))
        point = next(same, point)
    (branch,), _ = derive(system, [point], budget, cached_derivation)
    sizes = closed_formulas(branch, {cell: cell for cell in dynamics.cells}, {}, system.values) if branch else {}
    if branch is None or len(sizes) < len(dynamics.cells) or not set(branch.free) <= point.values.keys():
        raise NumbersOnly
    unsettled = (x for x in branch.free if not close(real(point.values[x]), start(x)))
    moved = {x: sympy.Symbol(hidden_name("rest", of=x)) for x in unsettled}
    constant = {cell: states.start[cell] for cell in dynamics.cells if cell not in system.unknowns}
    known = {cell: states.put_back[cell] for cell in branch.free} | moved | constant | starts
    sizes = {cell: substitute(expr, known.copy()) for cell, expr in sizes.items()}
    return sizes, {symbol: point.values[cell] for cell, symbol in moved.items()}


def _with_formula(
    result: ReproductionNumber, uninfected: DiseaseFreeSystem, point: SolutionPoint, budget: float
) -> ReproductionNumber:
    """Add R0's formula, written out in full, to a result. Raises `NumbersOnly` if it cannot be derived."""
    states, system = uninfected.states, uninfected.system
    dynamics, (sizes, unnamed) = states.dynamics, _disease_free_sizes(uninfected, point, budget)
    values = {**system.values, **dynamics.expand.sizes, **unnamed}
    if not sympy.Tuple(*sizes.values()).free_symbols <= values.keys():
        raise NumbersOnly

    beside = Numbers({**system.values, **states.state(point)}).beside(dynamics.infected)
    linear = linearised([dynamics.changes[cell] for cell in dynamics.infected], dynamics.infected, sizes, beside)
    entries = _next_generation(linear, values, budget)
    if sympy.Tuple(*entries.values()).free_symbols & unnamed.keys():
        raise NumbersOnly
    symbols = {key: sympy.Symbol(hidden_name(key, of="K")) for key in entries}
    if (outline := _outline(entries, symbols, values)) is None:
        return result
    formula = _gathered(outline, {symbols[key]: expr for key, expr in entries.items()})
    if size(formula) > LONGEST:
        return result
    if not evaluates_to(formula, result.value, values, {}):
        withdrawn = (*result.at.formulas.withdrawn, "R0")
        return replace(result, at=replace(result.at, formulas=replace(result.at.formulas, withdrawn=withdrawn)))
    return replace(result, formula=formula)


def _next_generation(linear: list[list[Expr]], values: Mapping[Expr, Expr], budget: float) -> Entries:
    """Derive the entries of F V^-1 in the rows and columns where F has a row. Each row y solves y V = f."""
    whole, other = ([[substitute(x, {_SCALE: s}) for x in row] for row in linear] for s in (ONE, ZERO))
    new = [[a - b for a, b in zip(*pair, strict=True)] for pair in zip(whole, other, strict=True)]
    generic = _generic(values)
    rows = [i for i, row in enumerate(new) if any(map(generic, row))]
    if len(rows) > MOST_ROWS:
        raise NumbersOnly
    y = tuple(sympy.Symbol(hidden_name(j, of="y")) for j in range(len(linear)))
    entries: Entries = {}
    for i in rows:
        sums = (sympy.Add(new[i][j], *(y[k] * row[j] for k, row in enumerate(other))) for j in range(len(y)))
        system = AlgebraicSystem(tuple(sums), y, values)
        points = solve(system, budget=budget).points
        branch = derive(system, points, budget, cached_derivation)[0][0] if points else None
        found = closed_formulas(branch, {y[j]: y[j] for j in rows}, {}, values) if branch and not branch.free else {}
        if len(found) < len(rows):
            raise NumbersOnly
        entries |= {(i, j): found[y[j]] for j in rows if found[y[j]] != 0}
    return entries


def _generic(values: Mapping[Expr, Expr]) -> Numbers:
    """Pick random numbers near the values, at which nothing vanishes by chance."""
    draw = random.Random(0)
    return Numbers(
        {x: (values[x] or ONE / 1000) * draw.randrange(10**6, 10**6 + 9999) / 10**6 for x in sorted(values, key=str)}
    )


def _outline(entries: Entries, symbols: Entries, values: Mapping[Expr, Expr]) -> Expr | None:
    """Write the spectral radius in the entries' symbols, as the largest over the blocks that infect one another."""
    blocks = irreducible_blocks(sorted({index for key in entries for index in key}), entries)
    generic, radii = _generic(values), []
    for block in blocks:
        numbers = mp.matrix([[generic(entries.get((i, j), ZERO)) for j in block] for i in block])
        named = sympy.Matrix([[symbols[i, j] if (i, j) in entries else 0 for j in block] for i in block])
        radii.append(block_radius(named, characteristic_orders(numbers)))
    return None if None in radii else op("max", *radii) if len(radii) > 1 else radii[0] if radii else ZERO


def _gathered(outline: Expr, entries: Mapping[Expr, Expr]) -> Expr:
    """Put the entries into the outline, with each rational part of it in the shorter of its forms."""
    if outline.is_polynomial(*entries) and not outline.atoms(Op):
        return shorten(outline.xreplace(entries), {})
    name, operands = parts(outline)
    inner = [_gathered(operand, entries) for operand in operands]
    if outline.is_Pow and not inner[0].is_Number:
        return sympy.Pow(*inner, evaluate=False)  # or sympy would pull numbers out of a radical
    return op("max", *inner) if name == "max" else outline.func(*inner)
