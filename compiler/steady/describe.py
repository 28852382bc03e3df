"""Formulas for solutions that were found as numbers, each checked against its number."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import sympy

from schisto.dsl import builtins

from ..cache import disk_cached
from ..symbols import ONE, ZERO, Expr, Op, choose, op, reads
from .algebra import (
    AlgebraicSystem,
    Branch,
    Numbers,
    Real,
    SolutionPoint,
    SolutionStep,
    closed_forms,
    coefficients,
    derive,
    size,
    spelt_out,
    substitute,
)
from .chain_steps import chain_as_steps
from .dynamics import Dynamics
from .results import Formulas

LONGEST = 1500  # names and numbers in a formula that is still of use to someone


def cached_derivation(key: str, compute: Callable[[], Any]) -> Any:
    """Give the result kept on disk under `key`, or else compute and keep it."""
    return disk_cached("algebra", [key], compute)


def known_sums(dynamics: Dynamics, sizes: Mapping[Expr, Expr], lets: bool) -> dict[Expr, Expr]:
    """Collect the groups, and perhaps the lets, whose names may shorten a formula, each with the sum that it is.

    The variables are taken to have these `sizes`.
    """
    expand, model, known = dynamics.expand, dynamics.steady.model, dict(sizes)
    found = dynamics.declared_cells(model.groups)
    for ((name, positions), baseline), expr in expand.definitions.items():
        if lets and name in model.lets and not baseline and expr.is_Add:
            found[expand.symbol(name, dict(zip(expand.dims(name), positions, strict=True)))] = expr
    given = expand.parameters.keys() | (expand.sizes.keys() if sizes else set())
    sums = {symbol: substitute(expr, known) for symbol, expr in found.items()}
    return {symbol: expr for symbol, expr in sums.items() if expr.is_Add and expr.free_symbols <= given}


def closed_formulas(
    branch: Branch, wanted: Mapping[Expr, Expr], names: Mapping[Expr, Expr], values: Mapping[Expr, Expr]
) -> dict[Expr, Expr]:
    """Write each of `wanted`, a branch's unknowns or sums of them, as one formula if it has a short one."""
    own = {step.symbol for step in branch.steps} | set(branch.free)
    steps = [replace(step, expr=_guarded(step.expr, values)) for step in branch.steps]
    steps += [SolutionStep(x, expr) for x, expr in wanted.items() if x not in own and expr != x]
    key = sympy.srepr(([(s.symbol, s.expr, s.kind) for s in steps], list(wanted), list(names.items())))
    found = cached_derivation(
        key, lambda: {x: e for x, e in closed_forms(steps, wanted, names).items() if size(e) <= LONGEST}
    )
    roots = {step.symbol for step in steps if step.kind != "formula"}
    kept = {x: x for x, expr in wanted.items() if expr == x and x not in own} | {x: x for x in branch.free} | found
    return {x: kept[x] for x in wanted if x in kept and not kept[x].free_symbols & roots}


def _guarded(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Guard each `(1 - exp(-h)) / h` whose h is 0 at these values, as where no one leaves a compartment: it is 1."""
    escapes = (x for x in expr.atoms(Op) if x.name == "escape" and x.free_symbols <= values.keys())
    idle = (x for x in escapes if Numbers(values)(x.operands[0]) == 0)
    return expr.xreplace({x: choose(op("==", x.operands[0], 0), ONE, spelt_out(x)) for x in idle})


def _indicator(comparison: str, a: Expr, b: Expr) -> Expr:
    return sympy.Piecewise((1, sympy.Rel(a, b, comparison)), (0, True))


def _by_record(name: builtins.Cellwise, *operands: Expr) -> Expr:
    xp = builtins.Namespace(partial(getattr, sympy), log1p=lambda x: sympy.log(1 + x), expm1=lambda x: sympy.exp(x) - 1)
    return builtins.BUILTINS[name].apply(xp, name, operands)


_NATIVE: dict[str, Callable[..., Expr]] = {
    **{name: partial(_by_record, name) for name, builtin in builtins.BUILTINS.items() if builtin.units == "pure"},
    "max": sympy.Max,
    "min": sympy.Min,
    "abs": sympy.Abs,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
    "mod": sympy.Mod,
    "gammaln": sympy.loggamma,
    "log": sympy.log,
    "^": sympy.Pow,
    "if": lambda condition, yes, no: sympy.Piecewise((yes, sympy.Ne(condition, 0)), (no, True)),
    **{name: partial(_indicator, name) for name in builtins.COMPARISONS},
}


def as_sympy(formula: Expr) -> Expr:
    """Rewrite a formula with sympy's own functions where it can, so that users can evaluate and differentiate it."""
    return formula.replace(lambda x: isinstance(x, Op) and x.name in _NATIVE, lambda x: _NATIVE[x.name](*x.operands))


def evaluates_to(formula: Expr, number: Real, values: Mapping[Expr, Expr], names: Mapping[Expr, Expr]) -> bool:
    """Tell whether a formula comes to `number` at these values. It may use `names`, which stand for expressions."""
    spelt = formula.xreplace({name: expr for name, expr in names.items() if name not in values})
    return reads(spelt) <= values.keys() and math.isclose(Numbers(values)(spelt), number, rel_tol=1e-7, abs_tol=1e-300)


def describe(
    system: AlgebraicSystem,
    points: Sequence[SolutionPoint],
    wanted: Mapping[Expr, Expr],
    names: tuple[Mapping[Expr, Expr], Mapping[Expr, Expr]],
    unlisted: Mapping[Expr, Expr],
    budget: float,
) -> list[Formulas]:
    """Derive the formulas of `wanted` at each solution.

    `names` are the known sums for pasting and for display. `unlisted` has the meaning of each symbol, such as a let,
    that is no parameter or size, and so needs a step before it is read.
    """
    branches = derive(system, points, budget, cached_derivation)[0]
    used = sympy.Tuple(*system.equations).free_symbols
    zeros = {symbol: ZERO for symbol, value in system.values.items() if value == 0 and symbol in used}
    known = dict(zeros)
    simple = replace(system, equations=tuple(substitute(e, known) for e in system.equations))
    plain = derive(simple, points, budget, cached_derivation)[0] if zeros else branches
    shown_names = {name: substitute(expr, known) for name, expr in names[1].items()}

    described = []
    for point, branch, display in zip(points, branches, plain, strict=True):
        exact = closed_formulas(branch, wanted, names[0], system.values) if branch else {}
        shown = closed_formulas(display, wanted, shown_names, system.values) if display else exact
        at_point = {**system.values, **point.values}
        numbers = {x: Numbers(at_point)(wanted[x]) for x in (*exact, *shown)}
        meanings = {**names[0], **names[1]}
        wrong = {
            x for x, expr in (*exact.items(), *shown.items()) if not evaluates_to(expr, numbers[x], at_point, meanings)
        }
        exact, shown = ({x: expr for x, expr in each.items() if x not in wrong} for each in (exact, shown))
        chain = display or branch or _rounded(point.branch)
        gone = zeros.keys() & sympy.Tuple(*exact.values()).free_symbols if exact else zeros
        plainly = {x: substitute(expr, known) for x, expr in unlisted.items()}
        sums = {x: Numbers(at_point)(expr) for x, expr in meanings.items() if x not in at_point}
        steps = chain_as_steps(chain, shown, wanted, Numbers(at_point | sums), plainly)
        described.append(
            Formulas(
                kind=chain.kind if display or branch or chain.kind != "formula" else "numbers",
                exact={x.name: expr for x, expr in exact.items()},
                derivation=replace(steps, dropped=tuple(sorted(map(str, gone))) if display else ()),
                conditions=tuple(x for x in (branch.conditions if branch else ()) if x.free_symbols <= used),
                withdrawn=tuple(x.name for x in wanted if x in wrong),
            )
        )
    return described


def _rounded(branch: Branch) -> Branch:
    """Make a branch with numerical coefficients fit to print: monic, and in ten digits where they are long."""
    steps = []
    for step in branch.steps:
        expr = step.expr
        if step.kind == "polynomial" and expr.free_symbols == {step.symbol}:
            expr = sympy.Add(*(c / coefficients(step)[-1] * step.symbol**n for n, c in enumerate(coefficients(step))))
        long = {x: sympy.Float(x, 10) for x in expr.atoms(sympy.Rational) if abs(x.p * x.q) > 10**6}
        steps.append(replace(step, expr=expr.xreplace(long)))
    return replace(branch, steps=tuple(steps))
