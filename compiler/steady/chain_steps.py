"""The solver's own formulas as steps, for a solution that has no shorter derivation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import sympy

from schisto.dsl import is_hidden, respelt

from ..symbols import Expr
from .algebra import Branch, Numbers, SolutionStep, coefficients, size, spelt_out
from .results import Derivation, Step


def chain_as_steps(
    chain: Branch,
    closed: Mapping[Expr, Expr],
    wanted: Mapping[Expr, Expr],
    numbers: Numbers,
    unlisted: Mapping[Expr, Expr],
) -> Derivation:
    """List a solution's `closed` formulas as steps; or its `chain` of substitutions, if that is fuller or far shorter.

    `wanted` gives the modeller's cells in the unknowns, whose values are among `numbers`. What is `unlisted` is no
    parameter, and gets a step of its own before it is read.
    """
    in_numbers = any(step.expr.has(sympy.Float) for step in chain.steps)
    steps = _chosen(chain, closed, wanted, in_numbers)
    read = sympy.Tuple(*(step.expr for step in steps)).free_symbols - {step.symbol for step in steps}
    if not read <= numbers.given.keys() | unlisted.keys() | wanted.keys():
        return Derivation()
    for x, meaning in (*chain.meanings.items(), *wanted.items()):
        numbers.assign(x, numbers(meaning))
    taken = {x.name for x in (*numbers.given, *unlisted)}

    def fresh(name: str) -> Expr:
        while name in taken:
            name += "_"
        taken.add(name)
        return sympy.Symbol(name)

    def value(x: Expr, expr: Expr) -> float:
        return float(numbers(x) if x in numbers.given else numbers.assign(x, numbers(expr)))

    # These come first, since a size at the start must be read before its name is given to the size at rest.
    found = [Step(x, expr, value(x, expr), role="let") for x, expr in unlisted.items() if x in read]
    found += [Step(x, sympy.Float(numbers(x), 15), float(numbers(x))) for x in chain.free if x in read]
    renamed = {step.symbol: fresh(respelt(step.symbol.name, "_")) for step in steps if is_hidden(step.symbol.name)}
    for step in steps:
        x, expr = step.symbol, spelt_out(step.expr)
        if step.kind == "polynomial" and not in_numbers:
            own = reversed([(n, c) for n, c in enumerate(coefficients(replace(step, expr=expr))) if c != 0])
            named = {n: Step(fresh(f"c_{n}"), c.xreplace(renamed), float(numbers(c)), role="part") for n, c in own}
            found, expr = [*found, *named.values()], sympy.Add(*(one.symbol * x**n for n, one in named.items()))
        role = "part" if x in renamed and x not in chain.meanings else "force" if x in renamed else "variable"
        found.append(Step(renamed.get(x, x), expr.xreplace(renamed), value(x, expr), step.kind, role))
    roots = {step.symbol for step in steps if step.kind != "formula"}
    return Derivation(tuple(found), {renamed[x]: spelt_out(e) for x, e in chain.meanings.items() if x in roots})


def _chosen(
    chain: Branch, closed: Mapping[Expr, Expr], wanted: Mapping[Expr, Expr], in_numbers: bool
) -> list[SolutionStep]:
    """Choose the steps to show. Of a chain `in_numbers`, only an equation in one unknown is worth it."""
    steps = [SolutionStep(x, expr) for x, expr in closed.items() if x not in chain.free]
    if in_numbers:
        roots = (step for step in chain.steps if step.kind != "formula" and step.symbol not in closed)
        return [*(step for step in roots if step.expr.free_symbols == {step.symbol}), *steps]
    sums = [SolutionStep(x, expr) for x, expr in wanted.items() if x != expr]
    whole = _needed([*chain.steps, *sums], wanted)
    is_long = sum(size(step.expr) for step in steps) > 3 * sum(size(step.expr) for step in whole) + 60
    return whole if is_long or closed.keys() < wanted.keys() else steps


def _needed(steps: Sequence[SolutionStep], wanted: Iterable[Expr]) -> list[SolutionStep]:
    """Keep the steps that lead to what is wanted, without those that only give a made-up symbol a second name."""
    aliases: dict[Expr, Expr] = {}
    for step in steps:
        if step.kind == "formula" and step.expr.is_Atom and is_hidden(step.symbol.name):
            aliases[step.symbol] = step.expr.xreplace(aliases)
    needed, kept = set(wanted), []
    for step in reversed(steps):
        if step.symbol in needed:
            kept.append(replace(step, expr=step.expr.xreplace(aliases)))
            needed |= kept[-1].expr.free_symbols
    return kept[::-1]
